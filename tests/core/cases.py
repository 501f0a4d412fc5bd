"""Seeded phantoms of the kinds on which a bound fails first, and how one scan of each fared."""

from dataclasses import dataclass, field, replace

import numpy as np

from bluesky_cur import simulate
from sim_devices import PhotonSource, SimSource, phantom
from tests.sim_devices.scoring import registered_error

SLOW = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 10.0}
EDGE = {"kind": "edge", "pre": [7000, 7105], "edge": [7112, 7130], "post": [7160, 7400]}
MOVING = {"runout": (3, -2), "creep": (0.2, 0.1), "jitter": 0.3}
DWELL = {"full": 0.01, "min": 1e-4, "max": 0.1}
_MARGIN = 6


@dataclass(frozen=True)
class Case:
    sample: dict
    #: The threshold, or the tolerance of `target`.
    limit: float
    settings: dict = field(default_factory=dict)
    target: dict | None = None
    microscope: dict | None = None
    #: How many grains of another species there are, each of one or two pixels.
    specks: int = 0
    #: A small field has a least number of units, so some must be large.
    shape: tuple = (80, 36, 36)


_FREE, _UNEVEN = {"dwell": DWELL}, {"energies": "uneven"}

CASES = {
    "film": Case({}, 0.02, shape=(60, 64, 64)),
    "uneven grid": Case({"energies": "uneven", "species": 5}, 0.025),
    "layers": Case({"layers": 3, "energies": "uneven"}, 0.03),
    "rare grains": Case({"grains": 25, "rare_grains": 2}, 0.03),
    "inclusions": Case({"rare_grains": 3}, 0.02),
    "particles": Case({"particles": 5, "transmission": True}, 0.07),
    "low counts": Case({"counts": 300}, 0.08),
    "narrow peak": Case({"peak": 0.6, "energies": "uneven"}, 0.03, {"costs": SLOW}),
    "moving, followed": Case({}, 0.025, {"drift": "follow"}, microscope=MOVING),
    "moving, registered": Case({"fill": 0.6}, 0.035, microscope=MOVING),
    "moving grains, followed": Case({"grains": 40}, 0.08, {"drift": "follow"}, microscope=MOVING),
    "edge map": Case({"energies": "uneven"}, 0.12, target=EDGE),
    "edge map, grains": Case({"energies": "uneven", "grains": 40, "rare_grains": 2}, 0.15, target=EDGE),
    "edge map, layers": Case({"energies": "uneven", "layers": 3}, 0.15, target=EDGE),
    "free: film": Case({"counts": 1000}, 0.015, _FREE, shape=(60, 64, 64)),
    "free: particles": Case({"particles": 5, "transmission": True}, 0.04, _FREE),
    "free: layers, peak dose": Case({"layers": 2, "counts": 2000}, 0.025, _FREE | {"max_dose": 0.25}),
    "free: specks": Case({"counts": 1000}, 0.02, _FREE, specks=12),
    "free: moving": Case({}, 0.025, _FREE | {"drift": "follow"}, microscope=MOVING),
    "free: edge map": Case(_UNEVEN | {"counts": 1000}, 0.15, _FREE, EDGE),
    "free: edge map, specks": Case(_UNEVEN | {"counts": 1000}, 0.2, _FREE, EDGE, specks=12),
    "free: slow moves": Case(_UNEVEN | {"counts": 1000}, 0.025, _FREE | {"costs": SLOW}),
}


@dataclass(frozen=True)
class Trial:
    dose: float
    error: float
    estimate: float
    bound: float
    certified: bool
    limit: float
    #: The share of a map's pixels that lie within their intervals.
    covered: float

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


def with_specks(cube, count, seed):
    """In each speck, the edge lies a twentieth of the energies lower."""
    cube, rng, steps = cube.copy(), np.random.default_rng([seed, 1]), np.arange(len(cube))
    for speck in range(count):
        y, x = rng.integers(np.array(cube.shape[1:]) - 1)
        spectrum = np.interp(steps + len(cube) / 20, steps, cube[:, y, x])
        cube[:, y, x : x + 1 + speck % 2] = spectrum[:, None]
    return cube


def _set_up(case, seed, shape):
    """A phantom, a source of it, and the cube that the errors are against."""
    free, margin = "dwell" in case.settings, _MARGIN * bool(case.microscope)
    sample = phantom((shape[0], *(size + 2 * margin for size in shape[1:])), seed=seed, **case.sample)
    if not (free or margin):
        return sample, sample.cube, sample.cube
    clean, conditions = with_specks(sample.clean, case.specks, seed), {"seed": seed, "margin": margin}
    conditions |= case.microscope or {}
    if not free:
        return sample, SimSource(clean, sample.energies, counts=1e4, **conditions), clean
    counting = {"photons": PhotonSource(sample).photons, "transmission": sample.transmission}
    return sample, PhotonSource(clean, sample.energies, components=None, **counting, **conditions), clean


def trial(name, unit, seed, shape=None, limit=None):
    """Scan a new phantom of one kind."""
    case = replace(CASES[name], limit=limit or CASES[name].limit)
    sample, source, truth = _set_up(case, seed, shape or case.shape)
    goal = {"targets": case.target | {"tolerance": case.limit}} if case.target else {"threshold": case.limit}
    result = simulate(source, sample.energies, unit=unit, seed=seed, **goal, **case.settings)
    estimate, bound, covered = result.estimate, result.upper, np.nan
    if case.target:
        found, truth = result.map(), edge_map(truth, sample.energies, case.target)
        error, estimate, bound = np.sqrt(np.nanmean((found.value - truth) ** 2)), found.estimate, found.bound
        covered = np.mean((np.abs(found.value - truth) <= found.upper - found.value)[found.value + truth > 0])
    elif case.microscope:
        error = registered_error(result.cube, truth, _MARGIN)[0]
    else:
        error = np.linalg.norm(result.cube - truth) / np.linalg.norm(truth)
    certified = result.stop_reason == "threshold"
    return Trial(result.fraction, error, estimate, bound, certified, case.limit, covered)
