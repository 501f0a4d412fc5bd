"""The largest scan, each time in a new process so that its peak memory is its own. Linux only."""

import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from bluesky_cur import simulate
from sim_devices import phantom

from .measuring import OPTIONS, UNITS, Row, spelled


def _in_new_process(function, *args):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _peak():
    """Resident megabytes. `ru_maxrss` would include the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024e-6


def _memory_row(what, result):
    values = 8e-6 * result.fraction * result.shape[0] * result.shape[1] * result.shape[2]
    return Row(
        f"Peak memory, {what}", _peak(), f"2 x {values:.0f} MB of values + 300", 2 * values + 300, "MB"
    )


def _phantom_alone(shape):
    phantom(shape, lazy=True).cube[0]
    return _peak()


def _simulated(shape, unit):
    sample = phantom(shape, lazy=True)
    result = simulate(sample.cube, sample.energies, unit=unit, **OPTIONS)
    rows = [_memory_row(f"{spelled(shape)}, {unit}s", result)]
    result.image(1), result.spectrum(1, 1)
    with tempfile.TemporaryDirectory() as folder:
        result.export(Path(folder, "cube.hdf5"))
    return [*rows, _memory_row("then sliced and exported", result)]


def _flown(shape):
    from .scans import Bench, tenths  # Bluesky stays out of the processes that only simulate.

    bench = Bench(phantom(shape, lazy=True), flown=True)
    subscriber, marks = bench.progress()
    longest, previous = 0.0, None

    def on_message(_):
        nonlocal longest, previous
        now = time.process_time()
        longest, previous = max(longest, now - (previous or now)), now

    bench.RE.msg_hook = on_message  # A pause takes effect between two messages.
    result, name = bench.scan(subscriber), spelled(shape)
    first, last = (1e3 * shape[2] * each for each in tenths(marks))
    return [
        _memory_row(f"{name}, flown by a RunEngine", result),
        Row(f"Longest wait for a pause, {name}", longest, "goal", 1, "s"),
        Row(f"Flown line in the last tenth, {name}", last, "first tenth", first, "ms"),
    ]


def large(sizes):
    alone = _in_new_process(_phantom_alone, sizes.large)
    yield f"(Peaks include Python and the phantom, which alone take {alone:.0f} MB to give one image.)"
    for unit in UNITS:
        yield from _in_new_process(_simulated, sizes.large, unit)
    yield from _in_new_process(_flown, sizes.large)
