"""How the scan's own computing grows with the cube."""

from functools import partial
from math import sqrt

from sim_devices import phantom

from .. import UNITS
from .measuring import DWELL, Row, interleaved, spelled, timed_scan

#: CURISS runs in one round, as published, and in rounds up to the threshold, within the same budget.
METHODS = {
    **{f"{unit}s": {"unit": unit} for unit in UNITS},
    "free dwell": {"dwell": DWELL},
    "CURISS at 20%": {"strategy": "curiss", "threshold": None, "max_fraction": 0.2},
    "CURISS in rounds": {"strategy": "curiss", "max_fraction": 0.2},
}


def _computing(samples, options):
    return timed_scan(*samples, **options)[1].sum()


def scaling(sizes):
    energies, ny, nx = sizes.typical
    larger = {
        "pixels": (energies, round(ny * sqrt(10)), round(nx * sqrt(10))),
        "energies": (10 * energies, ny, nx),
    }
    samples = [[phantom(shape, lazy=True)] for shape in (sizes.typical, *larger.values())]
    samples.append([phantom(sizes.typical, seed=seed, lazy=True) for seed in range(10)])
    for name, options in METHODS.items():
        base, *others = interleaved(sizes.repeats, *(partial(_computing, each, options) for each in samples))
        for axis, spent in zip([*larger, "signals"], others, strict=True):
            yield Row(f"Ten times the {axis}, {name}", spent, spelled(sizes.typical), base, "s", 12)
