"""Register a full stack as it came from the microscope, with the scan's own registration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, optimize

from ..core._arrays import Floats
from ..core.instrument import Pyramid, Sighting, filled, resampled, sight

_LEFT_ALONE = 0.25  # pixels; stacks that are published as aligned still hold shifts nearly this large
_SIGMAS = 5.0  # standard deviations by which a correlation must stand out
_FLAT = 0.01  # a direction with less than this share of the other's information lies along stripes
_SPIKE = 5.0  # times the range of an image's local medians
_EXACT = 0.01  # pixels; no shift is known better, and no sample is stiller
_MAX_IMAGES = 3000
_FITTED_IMAGES = 8


@dataclass(frozen=True)
class Alignment:
    #: The part of the sample that every image saw. If `shifts` are all zero it is the stack itself.
    cube: NDArray[Any]
    #: The (dy, dx) in pixels by which the sample was displaced in each image, about its mean position.
    shifts: Floats
    #: Where `cube` lies on the stack's y and x axes.
    field: tuple[slice, slice]


def align_stack(stack: ArrayLike) -> Alignment:
    """Find each image's shift, and resample the stack with cubic splines if the shifts matter.

    `stack` is (energy, y, x), in the order of its energies, with at most 3000 images. The sample may move by
    up to a third of the field from one image to the next. A stack is left as it is if its shifts are under a
    quarter of a pixel (root mean square, weighted by signal), or if it shows nothing.

    Neighbouring images must have something in common. If a few grains vanish from one image to the next and
    others appear, one can be taken for another.
    """
    stack = np.asarray(stack)
    if stack.ndim != 3 or not stack.size:
        raise ValueError(f"a stack must be a non-empty (energy, y, x) array, not one of shape {stack.shape}")
    if len(stack) > _MAX_IMAGES:
        raise ValueError(f"at most {_MAX_IMAGES} images can be aligned, not {len(stack)}")
    n, ny, nx = stack.shape
    shifts, size = _shifts(stack)
    if size < _LEFT_ALONE:
        return Alignment(stack, np.zeros((n, 2)), (slice(0, ny), slice(0, nx)))
    first, end = np.ceil(-shifts.min(axis=0)).astype(int), np.floor((ny, nx) - shifts.max(axis=0)).astype(int)
    if (end - first).min() < 4:
        raise ValueError("the images share too little of the sample to be aligned")
    field = slice(first[0], end[0]), slice(first[1], end[1])
    return Alignment(_resampled(stack, shifts, field), shifts, field)


def straightened(stack: NDArray[Any]) -> NDArray[Any]:
    """The whole field with even the smallest shifts taken out. Too long a stack is returned as it is."""
    shifts, size = _shifts(stack)
    return _resampled(stack, shifts, (slice(None), slice(None))) if size else stack


def moved_onto(stack: NDArray[Any], other: Floats) -> Floats:
    """A stack under the one shift that brings it nearest to `other`. Its edges go on beyond the field."""
    few = slice(None, None, -(-len(stack) // _FITTED_IMAGES))

    def moved(images: NDArray[Any], shift: Floats) -> Floats:
        places = (np.indices(images.shape[1:]).T + shift).clip(0, np.subtract(images.shape[1:], 1)).T
        return np.array([ndimage.map_coordinates(filled(each), places, mode="mirror") for each in images])

    def misfit(shift: Floats) -> Floats:
        return np.nan_to_num((moved(stack[few], shift) - other[few]) / np.nanstd(stack[few])).ravel()

    peaks = (
        _peak(_detail(theirs), _detail(ours)) for ours, theirs in zip(stack[few], other[few], strict=True)
    )
    guesses = [np.zeros(2), *(peak for peak in peaks if peak is not None)]
    start = min(guesses, key=lambda shift: np.sum(misfit(shift) ** 2))
    return moved(stack, optimize.least_squares(misfit, start + 0.01, diff_step=1e-3).x)


def _shifts(stack: NDArray[Any]) -> tuple[Floats, float]:
    """Each image's shift, and their root mean square, weighted by how well each is known."""
    count = len(stack)
    if not 1 < count <= _MAX_IMAGES:
        return np.zeros((count, 2)), 0.0
    clarity = [np.var(image := _cleaned(each)) - Pyramid(image).noise for each in stack]
    start = int(np.argmax(clarity))
    motions, information, score = np.zeros((count, 2)), np.zeros((count, 2, count, 2)), np.zeros((count, 2))
    for onward in range(start + 1, count), range(start - 1, -1, -1):
        # The references are the last image that matched, and the first. Where the contrast changes
        # altogether, an image that matched none leads on.
        rows, pyramids = [start], {start: _detail(stack[start])}
        for e in onward:
            pyramids = {row: pyramids[row] for row in rows} | {e: _detail(stack[e])}
            peaks = ((row, _peak(pyramids[e], pyramids[row])) for row in rows)
            row, peak = next(((row, peak) for row, peak in peaks if peak is not None), (rows[0], None))
            motions[e] = motions[row]
            if peak is None:
                rows = [*dict.fromkeys([rows[0], start, e])]
                continue
            rows = [*dict.fromkeys([row, start])]
            motions[e], (observed, axes, shares) = _located(
                pyramids[e], [pyramids[each] for each in rows], motions[rows], motions[row] + peak
            )
            design = np.einsum("pr,pqa->pqra", np.column_stack([np.ones(len(shares)), -shares]), axes)
            information[np.ix_([e, *rows], [0, 1], [e, *rows], [0, 1])] += np.einsum(
                "pqra,pqsb->rasb", design, design
            )
            score[[e, *rows]] += np.einsum("pqra,pq->ra", design, observed)
            rows = [e, start]

    # A random walk, whose stride is learned, carries the shifts across images that show little or nothing.
    weights = np.einsum("eaea->e", information)
    flat, walk = information.reshape(2 * count, -1), np.kron(np.diff(np.eye(count), axis=0), np.eye(2))
    stride = np.mean(np.diff(motions, axis=0) ** 2) + _EXACT**2
    shifts = -np.linalg.solve(
        flat + walk.T @ walk / stride + 1e-6 * np.eye(2 * count), score.ravel()
    ).reshape(-1, 2)
    if not weights.any():
        return np.zeros((count, 2)), 0.0
    known, axes = np.linalg.eigh(np.einsum("eaeb->ab", information))
    shifts = shifts @ (axes * (known > _FLAT * known[-1])) @ axes.T
    shifts -= np.average(shifts, axis=0, weights=weights)
    return shifts, float(np.sqrt(np.average(np.sum(shifts**2, axis=1), weights=weights)))


def _detail(image: NDArray[Any]) -> Pyramid:
    """Chemistry is mostly smooth, so the fine detail shows position best."""
    image = _cleaned(image)
    return Pyramid(image - ndimage.gaussian_filter(image, 1.0))


def _peak(image: Pyramid, reference: Pyramid) -> Floats | None:
    """The whole-pixel shift at which two images' details correlate best, if that is beyond chance."""
    ours, theirs = (ndimage.gaussian_filter(each, 0.6) for each in (image.levels[0], reference.levels[0]))
    size = 2 * np.array(ours.shape) - 1
    correlation = fft.irfft2(fft.rfft2(theirs, size) * fft.rfft2(ours[::-1, ::-1], size), size)
    match = correlation**2 / (np.sum(ours**2) * np.sum(theirs**2) or np.inf)
    # The sum of the squared correlations at all shifts is about the variance of one, times the pixels.
    if not match.max() > -np.expm1(-(_SIGMAS**2) * match.sum() / ours.size) > 0:
        return None
    return np.unravel_index(match.argmax(), match.shape) - np.array(ours.shape) + 1.0


def _located(
    image: Pyramid, references: list[Pyramid], motions: Floats, motion: Floats
) -> tuple[Floats, Sighting]:
    """Refine an image's motion by Gauss-Newton, against references with these `motions`."""
    patches, start = image.patches(), motion
    for _ in range(4):
        sighting = sight(patches, references, np.ravel(motion - motions))
        motion = np.clip(motion + sighting.step(motion - motions), start - 0.75, start + 0.75)
    return motion, sighting


def _moved_back(image: Floats, shift: Floats) -> Floats:
    return resampled(image, np.append(-shift, [0.0, 0.0]))


def _resampled(stack: NDArray[Any], shifts: Floats, field: tuple[slice, slice]) -> NDArray[Any]:
    cube = np.empty(stack[:, *field].shape, dtype=np.result_type(stack, np.float32))
    pad = int(np.abs(shifts).max()) + 4
    for e, shift in enumerate(shifts):
        # A spline would ring far around a spike, so spikes and gaps move by whole pixels.
        cleaned = _cleaned(stack[e])
        flaws = ndimage.shift(stack[e] - cleaned, -shift, order=0, mode="nearest")
        cube[e] = (_moved_back(np.pad(cleaned, pad, "reflect"), shift)[pad:-pad, pad:-pad] + flaws)[field]
    return cube


def _cleaned(image: NDArray[Any]) -> Floats:
    """The image with its neighbours' values in place of spikes, and of what is not finite."""
    image = filled(image.astype(float))
    usual = ndimage.median_filter(image, 3, mode="mirror")
    return np.where(np.abs(image - usual) > _SPIKE * np.ptp(usual), usual, image)
