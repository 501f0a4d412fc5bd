"""The true error, which only a replay can know."""

from collections.abc import Iterable
from functools import cached_property
from math import nan, sqrt

import numpy as np
from scipy import ndimage, optimize

from .._result import CURResult
from ..core._arrays import Bools, Floats, Ints
from ..core.targets import Spec, measure_of
from ._align import straightened

_FITTED_IMAGES = 8
#: The values of a map on which an energy list is chosen.
_MOST_VALUES = 1000


def squared_norms(cube: Floats, kept: np.ndarray | bool = True) -> dict[str, float]:
    """Return the squared norm that each metric divides by, over the finite entries of the kept pixels."""
    sums, counts = np.zeros(cube.shape[1:]), np.zeros(cube.shape[1:])
    for image in cube:
        sums += np.where(np.isfinite(image), image, 0)
        counts += np.isfinite(image)
    centres = {"total": 0.0, "contrast": sums / np.maximum(counts, 1)}
    return {
        metric: sum(float(np.sum((image - centre) ** 2, where=np.isfinite(image) & kept)) for image in cube)
        for metric, centre in centres.items()
    }


def relative_error(
    images: Iterable[Floats], truth: Floats, metric: str, kept: np.ndarray | bool = True
) -> float:
    """Compare a cube with the full scan, image by image. NaN if it has no value for some kept pixel."""
    squared = sum(
        float(np.sum((image - true) ** 2, where=np.isfinite(true) & kept))
        for image, true in zip(images, truth, strict=True)
    )
    norm = squared_norms(truth, kept)[metric]
    if norm > 0:
        return sqrt(squared / norm)
    return 0.0 if squared == 0 and np.any(kept) else nan


class TrueMap:
    """A full scan's own map, where it holds enough of the element. Windows are filled in from it."""

    def __init__(self, cube: Floats, energies: Floats, target: Spec) -> None:
        known = np.isfinite(cube)
        mean = np.sum(cube, axis=(1, 2), where=known) / known.sum(axis=(1, 2)).clip(1)
        self._measure = measure_of(target, energies, mean)
        linear = self._linear(cube)
        present = self._measure.present(self._measure.amount(linear))
        self._values = np.where(present, self._measure.combine(linear), nan)

    def linearised(self, cube: Floats) -> tuple[Ints, Floats]:
        """Some of the mapped pixels, and the map's slopes there, (energy, component, pixel)."""
        mapped = np.flatnonzero(np.isfinite(self._values).all(axis=0) & np.isfinite(cube).all(axis=0).ravel())
        some = mapped[:: 1 + mapped.size * len(self._values) // _MOST_VALUES]
        slopes = [self._slopes(spectrum).T for spectrum in cube.reshape(len(cube), -1)[:, some].T]
        return some, np.moveaxis(np.reshape(slopes, (some.size, len(cube), len(self._values))), 0, 2)

    def error(self, values: Floats) -> float:
        """The root-mean-square error of another map, where both have a value."""
        errors = values.reshape(self._values.shape) - self._values
        errors = errors[np.isfinite(errors)]
        return sqrt(np.mean(errors**2)) if errors.size else nan

    def error_of_cube(self, cube: Floats) -> float:
        return self.error(self._measure.combine(self._linear(cube)))

    def _slopes(self, spectrum: Floats) -> Floats:
        """The map's derivative with respect to one spectrum, (component, energy), by finite differences."""
        functionals = self._measure.functionals
        steps = 1e-3 * np.abs(functionals).sum(axis=1) * (np.ptp(spectrum) or 1.0)
        moved = np.column_stack([np.zeros(steps.size), np.diag(steps)])
        values = self._measure.combine((functionals @ spectrum)[:, None] + moved)
        return np.nan_to_num((values[:, 1:] - values[:, :1]) / steps, posinf=0, neginf=0) @ functionals

    def _linear(self, cube: Floats) -> Floats:
        used = self._measure.functionals.any(axis=0)
        return self._measure.functionals[:, used] @ cube[used].reshape(used.sum(), -1)


class FullScan:
    """The cube that is replayed."""

    def __init__(self, cube: Floats) -> None:
        self.cube = cube

    @cached_property
    def still(self) -> Floats:
        """Even a stack that was published as aligned holds small shifts, which a registered scan lacks."""
        return straightened(self.cube)


class Truth:
    """A result beside what a reading gives on average: the replayed cube, aligned if the result is.

    No scan can know where a moving sample really is, nor how bright an unsteady beam. So if the microscope
    was not `steady`, or the result is registered, the full scan is given the one shift, shear and gain,
    common to all energies, that suit the result best. A full scan that is aligned afterwards has those too.
    """

    def __init__(self, result: CURResult, full: FullScan, steady: bool = True) -> None:
        cube = full.still if result.registered else full.cube
        self._result = result
        #: The pixels that are scored: not excluded, and in a registered cube those that stayed in the field.
        self.kept = ~result.excluded
        if result.registered:
            self.kept &= np.isfinite(result.cube).any(axis=0)
        self.matched = (result.registered or not steady) and bool(result.imaged.size and self.kept.any())
        self._cube = _matched(cube, result.cube, self.kept) if self.matched else cube

    @cached_property
    def error(self) -> float:
        images = map(self._result.image, range(len(self._cube)))
        return relative_error(images, self._cube, self._result.metric, self.kept)

    def map_error(self, name: str) -> float:
        if not self._result.imaged.size:
            return nan
        found = self._result._map(name)
        return TrueMap(self._cube, self._result.energies, found.target).error(found.value)


def _matched(still: Floats, cube: Floats, kept: Bools) -> Floats:
    (n_energies, ny, nx), gaps = still.shape, ~np.isfinite(still)
    y, x = np.indices((ny, nx))
    slow = y / max(ny - 1, 1) - 0.5

    def spline(energy: int) -> Floats:
        image = np.where(gaps[energy], 0.0, still[energy])
        image[gaps[energy]] = image.mean()
        return ndimage.spline_filter(image, mode="mirror")

    def places(motion: Floats) -> list[Floats]:
        """Beyond its edge the sample goes on as its edge, as the simulators have it."""
        dy, dx, stretch, shear = motion
        return [(y + dy + stretch * slow).clip(0, ny - 1), (x + dx + shear * slow).clip(0, nx - 1)]

    def warped(splines: Iterable[Floats], motion: Floats) -> Floats:
        at = places(motion)
        return np.array(
            [ndimage.map_coordinates(each, at, mode="mirror", prefilter=False) for each in splines]
        )

    few = np.unique(np.linspace(0, n_energies - 1, _FITTED_IMAGES).astype(int))
    splines, use = [spline(energy) for energy in few], kept & np.isfinite(cube[few])
    found = cube[few][use]

    def gain(expected: Floats) -> float:
        return float(found @ expected / (expected @ expected or 1.0))

    def misfit(motion: Floats) -> Floats:
        expected = warped(splines, motion)[use]
        return (found - gain(expected) * expected) / (np.linalg.norm(found) or 1.0)

    guesses = np.zeros(4), np.append(_whole_shift(still[few], cube[few]), [0, 0])
    start = min(guesses, key=lambda motion: np.sum(misfit(motion) ** 2))
    motion = optimize.least_squares(misfit, start + 0.01, diff_step=1e-3, max_nfev=20).x
    matched = gain(warped(splines, motion)[use]) * warped(map(spline, range(n_energies)), motion)
    rows, columns = np.rint(places(motion)).astype(np.intp)
    matched[gaps[:, rows, columns]] = nan
    return matched


def _whole_shift(still: Floats, cube: Floats) -> Floats:
    """Where the cube's pixels are in the still sample, to a pixel, by cross-correlation."""
    size = 2 * np.array(still.shape[1:])

    def transform(images: Floats) -> np.ndarray:
        masked = np.ma.masked_invalid(images)
        return np.fft.rfft2((masked - masked.mean(axis=(1, 2), keepdims=True)).filled(0), size)

    match = np.fft.irfft2(np.sum(transform(still) * transform(cube).conj(), axis=0), size)
    return (np.unravel_index(match.argmax(), match.shape) + size // 2) % size - size // 2.0
