"""How long it takes to start, or to be refused."""

import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

from bluesky_cur import adaptive_cur_scan, simulate
from bluesky_cur.core._checks import MAX_ENERGIES, MAX_PIXELS, MAX_REFERENCES
from sim_devices import SimBeamline, phantom

from .measuring import Row, interleaved, seconds


def _children():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _python(*args, clock=_children):
    run = partial(subprocess.run, [sys.executable, *args], check=True, stdout=subprocess.DEVNULL)
    return seconds(run, clock)


def imports(sizes):
    statements = ["import bluesky_cur", "from bluesky_cur import adaptive_cur_scan"]
    *ours, baseline, usage = interleaved(
        2 * sizes.repeats - 1,
        *(partial(_python, "-c", code) for code in [*statements, "import bluesky.plans, scipy.linalg"]),
        partial(_python, "-m", "bluesky_cur", "--help"),
    )
    for statement, spent in zip(statements, ours, strict=True):
        yield Row(statement, spent, "bluesky.plans, scipy.linalg", baseline, "s", 1.2)
    yield Row("bluesky-cur --help", usage, "goal", 1, "s")


def demo(sizes):
    with tempfile.TemporaryDirectory() as folder:
        before = _children()
        wall = _python("-m", "bluesky_cur", "demo", "--catalog", folder, clock=time.perf_counter)
        yield Row("bluesky-cur demo, CPU time", _children() - before, "goal", 30, "s")
        yield Row("bluesky-cur demo, wall time", wall, "goal", 30, "s")


def limits(sizes):
    """Requests just past each limit, and far past it."""
    sample = phantom((4, 2, 2))
    detectors, mono, _, y, _, _, _, x, *_ = SimBeamline(sample.cube, sample.energies).scan_args

    def planned(energies, ny, nx, references):
        grid = (y, 0, 1, ny, x, 0, 1, nx)
        next(adaptive_cur_scan(detectors, mono, energies, *grid, references=references))  # its first message

    def simulated(energies, ny, nx, references):
        simulate(np.broadcast_to(0.0, (len(energies), ny, nx)), energies, references=references)

    requests = [
        (range(MAX_ENERGIES + 1), 2, 2, None),
        (range(10**10), 2, 2, None),
        (range(4), MAX_PIXELS // 2 + 1, 2, None),
        (range(4), 10**8, 10**8, None),
        (range(4), 2, 2, np.ones((4, MAX_REFERENCES + 1))),
    ]
    slowest = max(_refusal(scan, request) for scan in (planned, simulated) for request in requests)
    yield Row("Slowest refusal past a limit", 1e3 * slowest, "goal", 100, "ms")


def _refusal(scan, request):
    start = time.process_time()
    try:
        scan(*request)
    except ValueError as error:
        if "more than the limit" not in str(error):
            raise
        return time.process_time() - start
    raise AssertionError(f"A request past the limits was accepted: {request}")
