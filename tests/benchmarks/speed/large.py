"""The largest scan, each time in a new process so that its peak memory is its own. Linux only."""

import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from math import prod
from multiprocessing import get_context
from pathlib import Path

from sim_devices import phantom

from .. import UNITS
from .measuring import DWELL, Row, seconds, spelled, timed_scan


def _in_new_process(function, *args):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _memory_row(what, shape):
    """It counts Python and the phantom too. `ru_maxrss` would add the parent's peak."""
    peak = int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024e-6
    return Row(f"Peak memory, {what}", peak, "the dense cube", 8e-6 * prod(shape), "MB", 0.4)


def _simulated(shape, kind, options):
    result, waits = timed_scan(phantom(shape, lazy=True), **options)
    name = f"{spelled(shape)}, {kind}"
    rows = [
        _memory_row(name, shape),
        Row(f"Longest decision, {name}", waits.max(), "all computing", waits.sum(), "s", None),
        Row(f"Edge map with intervals, {name}", seconds(lambda: result.map("edge")), "goal", 10, "s"),
    ]
    result.image(1), result.spectrum(1, 1)
    with tempfile.TemporaryDirectory() as folder:
        result.export(Path(folder, "cube.hdf5"))
    return [*rows, _memory_row("then mapped, sliced and exported", shape)]


def _flown(shape):
    from .scans import Bench  # Bluesky stays out of the processes that only simulate.

    Bench(phantom(shape, lazy=True), flown=True).scan()
    return _memory_row(f"{spelled(shape)}, flown by a RunEngine", shape)


def large(sizes):
    for unit in UNITS:
        yield from _in_new_process(_simulated, sizes.large, f"{unit}s", {"unit": unit})
    yield from _in_new_process(_simulated, sizes.large, "free dwell", {"dwell": DWELL})


def large_flown(sizes):
    yield _in_new_process(_flown, sizes.large)
