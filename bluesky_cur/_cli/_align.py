"""Register a full stack as it came from the microscope, with the scan's own registration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ..core._arrays import Floats
from ..core.instrument import LEFT_ALONE, SMALLEST_FIELD, detail, filled, finest_scale, register, resampled

_WIDTHS = (0.8, 1.5)  # pixels; wider than the scan's, since many images of a stack are faint
_SPIKE = 5.0  # times the range of an image's local medians
_MEMORY = 0.95  # how much of the template is kept from one energy to the next
_FLAT = 0.01  # a direction with less than this share of the other's squared slope lies along stripes
_EXACT = 0.01  # pixels; no shift is known better, and no sample is stiller
_MAX_IMAGES = 3000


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
    quarter of a pixel (root mean square, weighted by signal), if it shows nothing, or if it is under 12
    pixels wide.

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
    if size < LEFT_ALONE:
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


def _shifts(stack: NDArray[Any]) -> tuple[Floats, float]:
    """Each image's shift, and their root mean square, weighted by signal."""
    none = np.zeros((len(stack), 2)), 0.0
    if len(stack) > _MAX_IMAGES or min(stack.shape[1:]) < SMALLEST_FIELD:
        return none
    details = [_cleaned(image) for image in stack]
    scales = [finest_scale(image) for image in details]
    clearest = min(range(len(stack)), key=lambda e: (scales[e][0], -scales[e][1]))
    scale = scales[clearest][0]
    for image in details:
        image[:] = detail(image, scale, _WIDTHS)
    shifts, errors, links = _chained(details, clearest, scale)
    if np.isfinite(errors).sum() < 2:
        return none
    # Along stripes only noise has fixed a shift, so that direction is dropped.
    slopes, axes = np.linalg.eigh(np.cov(np.reshape(np.gradient(details[clearest]), (2, -1))))
    shifts = _carried(shifts, errors, links) @ (axes * (slopes > _FLAT * slopes[-1])) @ axes.T
    signal = np.array([image.var() for image in details]) * np.isfinite(errors)
    shifts -= np.average(shifts, axis=0, weights=signal)
    return shifts, float(np.sqrt(np.average(np.sum(shifts**2, axis=1), weights=signal)))


def _chained(details: list[Floats], start: int, scale: int) -> tuple[Floats, Floats, Floats]:
    """Shifts from the image `start` outward, each against a fading sum of the images before it.

    What is measured is `links @ shifts`, an image's shift less its template's, and the errors are of that.
    """
    n, reach = len(details), max(details[0].shape) / 3
    shifts, errors, links = np.zeros((n, 2)), np.full(n, np.inf), np.eye(n)
    for onward in range(start + 1, n), range(start - 1, -1, -1):
        templates, last = [(details[start], links[start] * np.linalg.norm(details[start]))], shifts[start]
        for e in onward:
            image = ndimage.shift(details[e], -last.round(), order=0, cval=np.nan)
            own = links[e] * np.linalg.norm(details[e])
            for template, parts in templates:
                found = register(image, template[None], reach, scale, rigid=True, faint=True)
                if found.error < np.inf:
                    shifts[e] = last = last.round() - found.motion[:2]
                    errors[e], links[e] = found.error, links[e] - parts / parts.sum()
                    new, old = np.nan_to_num([_moved_back(details[e], last), template])
                    templates = [(_MEMORY * old + np.sign(np.vdot(new, old)) * new, _MEMORY * parts + own)]
                    break
            else:  # Where the contrast changes altogether, the first image of the new kind leads on.
                shifts[e], templates[1:] = last, [(_moved_back(details[e], last), own)]
    errors[start] = errors.min()
    return shifts, errors, links


def _carried(shifts: Floats, errors: Floats, links: Floats) -> Floats:
    """The likeliest random walk, which carries the shifts across images that show little or nothing."""
    locked, variances = np.isfinite(errors), errors**2 + _EXACT**2
    noise = variances[locked][1:] + variances[locked][:-1]
    steps = np.mean(np.diff(shifts[locked], axis=0) ** 2, axis=1)
    stride = steps.mean()
    for _ in range(5):  # Fisher scoring for the variance of a step
        stride = max(np.average(steps - noise, weights=(stride + noise) ** -2), _EXACT**2)
    walk, measured = np.diff(np.eye(len(shifts)), axis=0), links.T / variances @ links
    return np.linalg.solve(measured + walk.T @ walk / stride, measured @ shifts)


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
