"""Running the command in this process."""

import contextlib
import io
import re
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
        """The first percentage there."""
        return float(re.search(r"([\d.]+)%", self.field(name))[1]) / 100

    def row(self, name):
        """The cells after a row's label in a preview, as seconds, shares or numbers where they are such."""
        line = next(line for line in self.out.splitlines() if line.startswith(name))
        heads, rule = self.out.partition("\n\n")[2].splitlines()[:2]
        spans = [slice(*each.span()) for each in re.finditer("-+", rule)]
        return {heads[span].strip(): _value(line[span].strip()) for span in spans}

    def refused(self, words):
        return self.status != 0 and len(self.err.splitlines()) == 1 and words in self.err


def _value(cell):
    scales = {"%": 0.01, " s": 1, " min": 60, " eV": 1, "": 1}
    if found := re.fullmatch(r"(\d+) h (\d+) min", cell):
        return 3600 * int(found[1]) + 60 * int(found[2])
    found = re.fullmatch(r"([\d.]+)(%| s| min| eV|)", cell)
    return float(found[1]) * scales[found[2]] if found else cell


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
