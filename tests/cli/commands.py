"""Running the command in this process."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid

from bluesky_cur._cli import main
from sim_devices import phantom

SAMPLE = phantom((12, 10, 8), species=2, seed=3)
QUICK = ["--fly", "--unit", "line", "--max-fraction", "0.9"]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def field(self, name):
        """The text after a label in the summary."""
        return next(line for line in self.out.splitlines() if line.startswith(name))[len(name) :].strip()

    def share(self, name):
        return float(self.field(name).partition("%")[0]) / 100

    def refused(self, words):
        return self.status != 0 and len(self.err.splitlines()) == 1 and words in self.err


def command(*argv):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in argv])
    return Outcome(status, out.getvalue(), err.getvalue())


def edge_map(cube, energies, target):
    """The edge's position by the integral method."""
    pre, post, edge = (
        (energies >= target[key][0]) & (energies <= target[key][1]) for key in ("pre", "post", "edge")
    )
    low, high = cube[pre].mean(axis=0), cube[post].mean(axis=0)
    return energies[edge][-1] - trapezoid((cube[edge] - low) / (high - low), energies[edge], axis=0)


def write_stack(path, cube=SAMPLE.cube, energies=SAMPLE.energies, **more):
    np.savez(path, cube=cube, energies=energies, **more)
    return path
