"""The policy's own time and memory, through `simulate`."""

import time
import tracemalloc
from math import sqrt
from unittest.mock import patch

import numpy as np

from bluesky_cur import simulate
from bluesky_cur.core._policy import Policy
from bluesky_cur.core._survey import Survey
from sim_devices import phantom

from .measuring import OPTIONS, UNITS, Row, seconds, spelled


def timed_scan(sample, unit):
    """Return the result, and the seconds of `report` and the next `ask` after each step."""
    times, ask, report = [], Policy.ask, Policy.report

    def timed_report(policy):
        start = time.process_time()
        outcome = report(policy)
        ask(policy)  # The answer is kept for the loop's own call.
        times.append(time.process_time() - start)
        return outcome

    with patch.object(Policy, "report", timed_report):
        return simulate(sample.cube, sample.energies, unit=unit, **OPTIONS), times


def dense_rebuild(result):
    """Seconds to form C pinv(U) R from a scan's images and spectra, with no estimate and no choice."""
    survey = Survey(result._ledger)
    spectra, images = survey.spectra.values, np.array(survey.images)
    return seconds(lambda: spectra @ np.linalg.pinv(spectra[survey.energies]) @ images)


def decisions(sizes):
    for shape, goal, repeats in (sizes.typical, 20, 3 * sizes.repeats), (sizes.large, 1000, sizes.repeats):
        sample = phantom(shape, lazy=True)
        for unit in UNITS:
            scans, rebuilds = [], []
            for _ in range(repeats):
                result, times = timed_scan(sample, unit)
                scans.append(times)
                rebuilds.append(dense_rebuild(result))
            times, what = 1e3 * np.median(scans, axis=0), f"decision, {spelled(shape)}, {unit}s"
            yield Row(
                f"Median {what}", np.median(times), "dense rebuild", 1e3 * np.median(rebuilds), "ms", 0.2
            )
            yield Row(f"Median {what}", np.median(times), "goal", goal, "ms")
            yield Row(f"Worst {what}", times.max(), "goal", goal, "ms")


def _needs(shape, unit, repeats):
    """A scan's values, the seconds of all its decisions, and its peak of traced memory."""
    sample = phantom(shape)
    spent = np.median([sum(timed_scan(sample, unit)[1]) for _ in range(repeats)])
    tracemalloc.start()
    try:
        result = simulate(sample.cube, sample.energies, unit=unit, **OPTIONS)
        return np.array([result.fraction * sample.cube.size, spent, tracemalloc.get_traced_memory()[1]])
    finally:
        tracemalloc.stop()


def scaling(sizes):
    energies, ny, nx = sizes.typical
    larger = {
        "pixels": (energies, round(ny * sqrt(10)), round(nx * sqrt(10))),
        "energies": (10 * energies, ny, nx),
    }
    for unit in UNITS:
        base = _needs(sizes.typical, unit, sizes.repeats)
        for axis, shape in larger.items():
            values, *growths = _needs(shape, unit, sizes.repeats) / base
            for name, growth in zip(("decision time", "memory"), growths, strict=True):
                yield Row(f"Ten times the {axis}, by {unit}: {name}", growth, "values measured", values, "x")
