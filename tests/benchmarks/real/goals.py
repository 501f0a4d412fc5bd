"""What each scan is for, and how far it is from the truth."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from bluesky_cur import simulate
from bluesky_cur.core.targets import measure_of

from ..trials import judged, true_error
from . import samples
from .beamline import DWELL, NANOPROBE, Beamline

EDGE = {"pre": [6990, 7105], "edge": [7115, 7137], "post": [7200, 7310]}
SHARE = {"pre": [700, 704], "rest": [707.4, 708.5], "part": [709.2, 710.3]}
WHITE_LINE = {"pre": [6990, 7105], "peak": [7130, 7142], "post": [7200, 7310]}
CHROMIUM = {"pre": [5971, 5980], "fit": [5984, 6014], "post": [6024, 6069]}


@dataclass(frozen=True, eq=False)
class Goal:
    """A sample's whole cube, or a map of it, to within `limit` of what it is without noise."""

    name: str
    sample: object
    limit: float
    target: dict | None = None
    #: The ranges of energy that a map uses.
    windows: dict = field(default_factory=dict)

    @cached_property
    def spectra(self):
        return self.sample.cube.reshape(len(self.sample.cube), -1)

    @cached_property
    def measure(self):
        return measure_of(self.target, self.sample.energies, self.spectra.mean(axis=1))

    @cached_property
    def amount(self):
        return self.measure.amount(self.measure.functionals @ self.spectra)

    @cached_property
    def present(self):
        return self.measure.present(self.amount)

    @cached_property
    def truth(self):
        """The map, (component, pixel), at the pixels that have the element."""
        return self.mapped(self.spectra[:, self.present])

    def mapped(self, spectra):
        return self.measure.combine(self.measure.functionals @ spectra)

    def error(self, spectra):
        """That of an estimate of the cube, (energy, pixel)."""
        if not self.target:
            return np.linalg.norm(spectra - self.spectra) / np.linalg.norm(self.spectra)
        return np.sqrt(np.mean((self.mapped(spectra[:, self.present]) - self.truth) ** 2))

    def written(self, error):
        return f"{error:#.2g}" if self.target else f"{error:.2%}"

    def scan(self, seed, beamline=NANOPROBE, **options):
        """A result and its figures. By default the scan is told the costs, and chooses its dwell."""
        source = Beamline(self.sample, beamline, seed)
        aim = (
            {"targets": self.target | {"tolerance": self.limit}} if self.target else {"threshold": self.limit}
        )
        options = {"costs": beamline, "dwell": DWELL} | aim | options
        result = simulate(source, self.sample.energies, seed=seed, **options)
        if self.target:
            return result, self._judged_map(result) | source.spent
        return result, judged(
            result, true_error(result, self.sample.cube), result.upper, self.limit
        ) | source.spent

    def _judged_map(self, result):
        """The unusual values are the 5% furthest from the map's median."""
        found = result.map()
        value, lower, upper = (
            each.reshape(len(self.truth), -1)[:, self.present]
            for each in (found.value, found.lower, found.upper)
        )
        known = np.isfinite(value)
        error = np.sqrt(np.mean((value - self.truth)[known] ** 2))
        covered = ((lower <= self.truth + 1e-9) & (self.truth - 1e-9 <= upper))[known]
        distance = np.abs(self.truth - np.median(self.truth, axis=1, keepdims=True))[known]
        return judged(result, error, found.bound, self.limit) | {
            "covered": covered.mean(),
            "unusual": covered[distance >= np.quantile(distance, 0.95)].mean(),
        }


@cache
def edge():
    return Goal("DS4, edge to 0.15 eV", samples.noiseless("DS4"), 0.15, {"kind": "edge", **EDGE}, EDGE)


@cache
def share():
    return Goal(
        "ALS, Fe(III) share to 0.02", samples.noiseless("ALS"), 0.02, {"kind": "share", **SHARE}, SHARE
    )


@cache
def fractions():
    energies, spectra = samples.standards("Cr")
    target = {"kind": "fractions", "references": spectra, **CHROMIUM}
    return Goal("Cr, three fractions to 0.03", samples.mixture(energies, spectra), 0.03, target, CHROMIUM)


@cache
def function():
    sample = samples.noiseless("DS4")
    inside = np.array(
        [(low <= sample.energies) & (sample.energies <= high) for low, high in WHITE_LINE.values()]
    )
    means = inside / inside.sum(axis=1, keepdims=True)

    def white_line(spectrum):
        pre, peak, post = means @ spectrum
        return (peak - pre) / (post - pre)

    target = {"kind": "function", "function": white_line}
    return Goal("DS4, a function (white line's height) to 0.02", sample, 0.02, target, WHITE_LINE)


def maps():
    return [edge(), share(), fractions(), function()]


@cache
def cubes():
    """The last two thresholds are about the noise of each cube's own full scan."""
    limits = ("DS4", 0.025), ("DS4", 0.014), ("ALS", 0.043)
    return [Goal(f"{name}, cube to {limit:.1%}", samples.noiseless(name), limit) for name, limit in limits]
