"""Seeded phantoms of the kinds on which a bound fails first, and how one scan of each fared."""

from dataclasses import dataclass, field

import numpy as np

from bluesky_cur import simulate
from sim_devices import SimSource, phantom
from tests.sim_devices.scoring import registered_error

SLOW = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 10.0}
EDGE = {"kind": "edge", "pre": [7000, 7105], "edge": [7112, 7130], "post": [7160, 7400]}
MOVING = {"runout": (3, -2), "creep": (0.2, 0.1), "jitter": 0.3}
_MARGIN = 6


@dataclass(frozen=True)
class Case:
    sample: dict
    #: The threshold, or the tolerance of `target`.
    limit: float
    settings: dict = field(default_factory=dict)
    target: dict | None = None
    microscope: dict | None = None


CASES = {
    "film": Case({}, 0.02),
    "uneven grid": Case({"energies": "uneven", "species": 5}, 0.025),
    "layers": Case({"layers": 3, "energies": "uneven"}, 0.03),
    "rare grains": Case({"grains": 25, "rare_grains": 2}, 0.03),
    "inclusions": Case({"rare_grains": 3}, 0.02),
    "particles": Case({"particles": 5, "transmission": True}, 0.07),
    "low counts": Case({"counts": 300}, 0.08),
    "narrow peak, skipping": Case({"peak": 0.6, "energies": "uneven"}, 0.03, {"costs": SLOW}),
    "moving, followed": Case({}, 0.025, {"drift": "follow"}, microscope=MOVING),
    "moving, registered": Case({"fill": 0.6}, 0.035, microscope=MOVING),
    "moving grains, followed": Case({"grains": 40}, 0.08, {"drift": "follow"}, microscope=MOVING),
    "edge map": Case({"energies": "uneven"}, 0.12, target=EDGE),
    "edge map, grains": Case({"energies": "uneven", "grains": 40, "rare_grains": 2}, 0.15, target=EDGE),
    "edge map, layers": Case({"energies": "uneven", "layers": 3}, 0.15, target=EDGE),
}


@dataclass(frozen=True)
class Trial:
    dose: float
    error: float
    estimate: float
    bound: float
    certified: bool
    limit: float

    @property
    def above_bound(self):
        return self.error > self.bound

    @property
    def false_stop(self):
        return self.certified and self.error > self.limit


def edge_map(cube, energies, target):
    """The edge's position where the element is, worked out apart from the package."""

    def inside(name):
        return (energies >= target[name][0]) & (energies <= target[name][1])

    above = cube - cube[inside("pre")].mean(axis=0)
    step, axis, rise = above[inside("post")].mean(axis=0), energies[inside("edge")], above[inside("edge")]
    area = np.tensordot(np.diff(axis), (rise[1:] + rise[:-1]) / 2, 1)
    present = step >= 0.2 * np.percentile(step, 99)
    return np.where(present, axis[-1] - area / np.where(present, step, 1), np.nan)


def trial(name, unit, seed, shape=(80, 36, 36)):
    """Scan a new phantom of one kind."""
    case, settings = CASES[name], {"unit": unit, "seed": seed} | CASES[name].settings
    if case.microscope:
        sample = phantom((shape[0], *(size + 2 * _MARGIN for size in shape[1:])), seed=seed, **case.sample)
        source = SimSource(
            sample.clean, sample.energies, counts=1e4, margin=_MARGIN, seed=seed, **case.microscope
        )
        result = simulate(source, sample.energies, threshold=case.limit, **settings)
        # The bound is against a full scan, which has its own noise.
        inside = np.isfinite(result.cube[0])
        still = sample.clean[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN][:, inside]
        noise = np.sqrt(still.sum() / 1e4) / np.linalg.norm(still)
        figures = (
            np.hypot(registered_error(result.cube, sample.clean, _MARGIN)[0], noise),
            result.estimate,
            result.upper,
        )
    elif case.target:
        sample = phantom(shape, seed=seed, **case.sample)
        result = simulate(
            sample.cube, sample.energies, targets=case.target | {"tolerance": case.limit}, **settings
        )
        found = result.map()
        error = np.sqrt(np.nanmean((found.value - edge_map(sample.cube, sample.energies, case.target)) ** 2))
        figures = error, found.estimate, found.bound
    else:
        sample = phantom(shape, seed=seed, **case.sample)
        result = simulate(sample.cube, sample.energies, threshold=case.limit, **settings)
        figures = (
            np.linalg.norm(result.cube - sample.cube) / np.linalg.norm(sample.cube),
            result.estimate,
            result.upper,
        )
    return Trial(result.fraction, *figures, result.stop_reason == "threshold", case.limit)
