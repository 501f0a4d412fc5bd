"""Register a full stack as it came from the microscope.

Cross-correlation with the neighbouring energies finds each image to about a pixel. It cannot do
better, because a change of chemistry looks a little like a shift. So all shifts are then refined together,
to make the stack as near to low rank as its noise allows, by the likelihood of probabilistic PCA. A random
walk, whose step is estimated too, carries the shifts across images that show nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

Floats = NDArray[np.floating[Any]]
Field = tuple[slice, slice]

_NEGLIGIBLE = 0.25  # pixels, root mean square. Stacks published as aligned hold up to 0.16.
_FINEST, _COARSEST = 0.8, 3.0  # pixels; the Gaussian widths between which detail is compared
_LOCK = 4.0  # standard deviations by which a match must stand out
_NEAR = 2.0  # pixels; a longer jump must also match twice as well as any other
_SPIKE = 5.0  # times the range of an image's local medians
_MEMORY = 0.8  # how much of the template is kept from one energy to the next
_BORDER = 2  # pixels that smoothing and splines spoil
_SMALLEST, _WINDOW = 8, 256  # pixels a side that the refinement needs, and the most that it uses
_ROUNDS, _SETTLED = 25, 0.005  # the refinement ends when it moves by fewer pixels than this
_MAX_IMAGES = 3000


@dataclass(frozen=True)
class Alignment:
    """A registered stack.

    Attributes
    ----------
    cube : array (energy, y, x)
        The part of the sample that every image saw. If `shifts` are all zero it is the stack itself.
    shifts : array (n_energies, 2)
        The (dy, dx) in pixels by which the sample was displaced in each image, about its mean position.
    field : (slice, slice)
        Where `cube` lies on the stack's y and x axes.
    """

    cube: NDArray[Any]
    shifts: Floats
    field: Field


def align_stack(stack: ArrayLike) -> Alignment:
    """Find each image's shift, and resample the stack with cubic splines if the shifts matter.

    `stack` is (energy, y, x), in the order of its energies, with at most 3000 images. The sample may move by
    up to a third of the field from where the clearest image has it. A stack is left as it is if its shifts
    are under a quarter of a pixel (root mean square, weighted by signal), if it shows nothing, or if it is
    under 12 pixels wide.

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
    if size < _NEGLIGIBLE:
        return Alignment(stack, np.zeros((n, 2)), (slice(0, ny), slice(0, nx)))
    field = _common_field((ny, nx), shifts, border=0)
    return Alignment(_resampled(stack, shifts, field), shifts, field)


def straightened(stack: NDArray[Any]) -> NDArray[Any]:
    """The whole field with even the smallest shifts taken out. Too long a stack is returned as it is."""
    if len(stack) > _MAX_IMAGES:
        return stack
    shifts, size = _shifts(stack)
    return _resampled(stack, shifts, (slice(None), slice(None))) if size else stack


def _shifts(stack: NDArray[Any]) -> tuple[Floats, float]:
    """Each image's shift, and their root mean square, weighted by signal."""
    none = np.zeros((len(stack), 2)), 0.0
    if len(stack) < 2 or min(stack.shape[1:]) < _SMALLEST + 2 * _BORDER:
        return none
    clearest = int(np.argmax([_clarity(image) for image in stack]))
    rough = _track(stack, clearest)
    if not rough.any():
        return none
    shifts, signal = _refine(stack, rough, clearest)
    if not signal.any():
        return none
    shifts -= np.average(shifts, axis=0, weights=signal)
    return shifts, float(np.sqrt(np.average(np.sum(shifts**2, axis=1), weights=signal)))


def _resampled(stack: NDArray[Any], shifts: Floats, field: Field) -> NDArray[Any]:
    cube = np.empty(stack[:, *field].shape, dtype=np.result_type(stack, np.float32))
    for e, shift in enumerate(shifts):
        # A spline would ring far around a spike, so spikes and gaps move by whole pixels.
        cleaned = _cleaned(stack[e])
        flaws = ndimage.shift(stack[e] - cleaned, -shift, order=0, mode="nearest")
        cube[e] = (ndimage.shift(cleaned, -shift, mode="mirror") + flaws)[field]
    return cube


def _cleaned(image: NDArray[Any]) -> Floats:
    """The image with its neighbours' values in place of spikes, and of what is not finite."""
    missing = ~np.isfinite(image)
    if missing.all():
        return np.zeros(image.shape)
    usual = ndimage.median_filter(
        np.where(missing, np.median(image[~missing]), image).astype(float), 3, mode="mirror"
    )
    missing |= np.abs(image - usual) > _SPIKE * np.ptp(usual)
    if missing.any() and not missing.all():
        image = image[
            tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))
        ]
    return image.astype(float)


def _smoothed(image: NDArray[Any]) -> Floats:
    image = _cleaned(image)
    return ndimage.gaussian_filter(image - np.median(image), _FINEST)


def _detail(images: Floats) -> Floats:
    """Images without their slow variation, which says little about position."""
    return images - ndimage.gaussian_filter(images, _COARSEST, axes=(-2, -1))


def _clarity(image: NDArray[Any]) -> float:
    """The power of the image's detail over that of its grain, which is mostly noise."""
    image = _cleaned(image)
    smooth = ndimage.gaussian_filter(image, _FINEST)
    return float(np.var(_detail(smooth)) / (np.var(image - smooth) or np.inf))


def _track(stack: NDArray[Any], start: int) -> Floats:
    """Rough shifts from the image `start` outward, each against a fading sum of those before it."""
    shape = np.array(stack.shape[1:])
    padded = [fft.next_fast_len(int(length), real=True) for length in shape + shape // 3 + 1]
    ky, kx = fft.fftfreq(padded[0])[:, None], fft.rfftfreq(padded[1])

    def transform(e: int) -> NDArray[Any]:
        detail = _detail(_smoothed(stack[e]))
        return fft.rfft2(detail / (np.linalg.norm(detail) or 1.0), padded)

    found: dict[int, Floats] = {start: np.zeros(2)}
    for onward in range(start + 1, len(stack)), range(start - 1, -1, -1):
        template, last = transform(start), found[start]
        unmatched: list[NDArray[Any]] = []
        for e in onward:
            image = transform(e)
            # Where the contrast changes altogether, the first image of the new kind becomes the template.
            for candidate in template, *unmatched:
                size = np.linalg.norm(fft.irfft2(candidate, padded)) or 1.0
                sign, shift = _best_match(fft.irfft2(image * candidate.conj(), padded) / size, shape, last)
                if sign:
                    break
            moved_back = image * np.exp(2j * np.pi * ky * shift[0]) * np.exp(2j * np.pi * kx * shift[1])
            unmatched = [] if sign else [moved_back]
            if sign:
                template, last, found[e] = _MEMORY * candidate + sign * moved_back, shift, shift
    locked = sorted(found)
    return np.column_stack(
        [np.interp(range(len(stack)), locked, [found[e][k] for e in locked]) for k in (0, 1)]
    )


def _best_match(correlation: Floats, shape: NDArray[Any], last: Floats) -> tuple[float, Floats]:
    """The sign and the lag of a normalised correlation's peak; or 0 and `last`, if none is beyond doubt."""
    lags = [np.arange(-reach - 1, reach + 2) for reach in shape // 3]
    r = correlation[np.ix_(*lags)]
    # Twice the log likelihood ratio against unrelated images, for as many independent pixels as these have.
    match = -np.log(np.maximum(1 - r**2, 1e-9)) * shape.prod() / (np.sum(correlation**2) or 1.0)
    # A longer jump has more places to match by chance, and needs more evidence.
    jump = np.add.outer((lags[0] - last[0]) ** 2, (lags[1] - last[1]) ** 2)
    peaks = match == ndimage.maximum_filter(match, 3)
    evidence = np.where(peaks, match - 3 * np.log1p(jump), 0)[1:-1, 1:-1]
    i, j = np.add(np.unravel_index(evidence.argmax(), evidence.shape), 1)
    rivals = np.count_nonzero(2 * match[peaks] > match[i, j]) - 1
    if evidence.max() < _LOCK**2 or (rivals and jump[i, j] > _NEAR**2):
        return 0.0, last
    shift = [lags[0][i] + _vertex(*r[i - 1 : i + 2, j]), lags[1][j] + _vertex(*r[i, j - 1 : j + 2])]
    return np.sign(r[i, j]), np.array(shift)


def _vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three values turns, from the middle one."""
    return (before - after) / (2 * (before - 2 * peak + after) or np.inf)


def _common_field(shape: tuple[int, ...], shifts: Floats, border: int) -> Field:
    first = np.ceil(border - shifts.min(axis=0)).astype(int)
    last = np.floor(np.array(shape) - 1 - border - shifts.max(axis=0)).astype(int)
    if (last - first).min() < 3:
        raise ValueError("the images share too little of the sample to be aligned")
    return slice(first[0], last[0] + 1), slice(first[1], last[1] + 1)


def _busiest_window(image: NDArray[Any], field: Field) -> Field:
    """The part of `field` that has the most detail, and is no larger than the refinement needs."""
    power = ndimage.uniform_filter(_detail(_smoothed(image))[field] ** 2, _WINDOW, mode="constant")
    centre = np.unravel_index(power.argmax(), power.shape)
    y, x = (
        max(min(p.start + int(c) - _WINDOW // 2, p.stop - _WINDOW), p.start)
        for p, c in zip(field, centre, strict=True)
    )
    return slice(y, min(y + _WINDOW, field[0].stop)), slice(x, min(x + _WINDOW, field[1].stop))


def _refine(stack: NDArray[Any], rough: Floats, clearest: int) -> tuple[Floats, Floats]:
    """Shifts by Gauss-Newton steps, and the power of each image's signal."""
    n = len(stack)
    window = _busiest_window(stack[clearest], _common_field(stack.shape[1:], rough, _BORDER))
    # Each image is kept only where the window can fall on it.
    pad, whole = 4 * _BORDER, np.rint(rough).astype(int)
    splines = []
    for image, offset in zip(stack, whole, strict=True):
        around = [
            np.arange(p.start - pad, p.stop + pad) + step for p, step in zip(window, offset, strict=True)
        ]
        patch = _smoothed(image).take(around[0], axis=0, mode="clip").take(around[1], axis=1, mode="clip")
        splines.append(ndimage.spline_filter(patch, mode="mirror"))

    steps = np.diff(np.eye(n), axis=0)
    walk = steps.T @ steps
    shifts, step_variance = rough.copy(), np.ones(2)
    for _ in range(_ROUNDS):
        images = np.array(
            [
                ndimage.shift(spline, back, mode="mirror", prefilter=False)[pad:-pad, pad:-pad]
                for spline, back in zip(splines, whole - shifts, strict=True)
            ]
        )
        slope, curvature, signal = _likelihood(images)
        if not signal.any():
            break
        prior = np.kron(np.diag(1 / step_variance), walk)
        # A shift that all images share changes nothing, so their mean is held where it is.
        anchor = np.kron(np.eye(2), np.ones((n, n))) * np.mean(np.diag(curvature + prior)) / n
        covariance = np.linalg.inv(curvature + prior + anchor)
        change = -(covariance @ (slope + prior @ shifts.T.ravel())).reshape(2, n).T.clip(-1, 1)
        shifts += change
        # MacKay's update: the squared steps, over the number of them that the data determine.
        determined = n - 1 - np.einsum("ij,ji->i", covariance, prior).reshape(2, n).sum(axis=1)
        step_variance = np.sum(np.diff(shifts, axis=0) ** 2, axis=0) / np.maximum(determined, 1) + _SETTLED**2
        if np.sqrt(np.mean(change**2)) < _SETTLED:
            break
    return shifts, signal


def _likelihood(images: Floats) -> tuple[Floats, Floats, Floats]:
    """The misfit's slope and curvature in all dy and then all dx, and the power of each image's signal."""
    n = len(images)
    detail = _detail(images).reshape(n, -1)
    pixels = detail.shape[1]
    covariance = detail @ detail.T / pixels
    noise, area = _noise(detail, covariance, images.shape[1:])
    powers, spectra = np.linalg.eigh(covariance / np.outer(noise, noise))
    # Pure noise reaches the edge of the Marchenko-Pastur law.
    real = powers > (1 + np.sqrt(n * area / pixels)) ** 2
    powers, spectra = powers[real], spectra[:, real]
    precision = np.eye(n) - (spectra * (1 - 1 / powers)) @ spectra.T

    maps = np.tensordot(spectra.T / noise, images, 1)
    gradients = _true_gradients(maps, area)
    slope = [np.sum((precision / noise) @ (detail @ g.T) * spectra, axis=1) for g in gradients]
    curvature = [[precision * (spectra @ (g @ h.T) @ spectra.T) for h in gradients] for g in gradients]
    return np.concatenate(slope) / area, np.block(curvature) / area, spectra**2 @ powers * noise**2


def _true_gradients(maps: Floats, area: float) -> Floats:
    """Gradients (2, map, pixel) of maps whose noise is 1, each direction shrunk by its share of noise.

    Otherwise noise would seem to fix the position along a stripe, or on a plain slope.
    """

    def gradient(images: Floats) -> Floats:
        return _detail(np.array(np.gradient(images, axis=(1, 2)))).reshape(
            2, len(images), np.prod(images.shape[1:])
        )

    grain = ndimage.gaussian_filter(np.pad([[[1.0]]], [(0, 0), (20, 20), (20, 20)]), _FINEST, axes=(1, 2))
    noise = np.sum(gradient(grain)[0] ** 2) / np.sum(_detail(grain) ** 2)
    found = gradient(maps)
    pixels = found.shape[2]
    noise *= 1 + _LOCK * np.sqrt(2 * area / pixels)
    powers, directions = np.linalg.eigh(np.einsum("akp,bkp->kab", found, found) / pixels)
    kept = directions * (1 - noise / np.maximum(powers, noise))[:, None] @ directions.swapaxes(1, 2)
    return np.einsum("kab,bkp->akp", kept, found)


def _noise(detail: Floats, covariance: Floats, shape: tuple[int, ...]) -> tuple[Floats, float]:
    """What its neighbours in energy cannot explain of each image: its size, and how many pixels share it.

    Smoothing makes a few pixels share their noise, and a flickering beam a whole line.
    """
    n, power = len(covariance), np.diag(covariance)
    left, spectrum = np.empty(n), np.zeros(shape)
    for e in range(n):
        near = [other for other in range(max(e - 3, 0), min(e + 4, n)) if other != e]
        fit = np.linalg.lstsq(covariance[np.ix_(near, near)], covariance[near, e], rcond=1e-10)[0]
        residual = (detail[e] - fit @ detail[near]).reshape(shape)
        left[e] = np.mean(residual**2)
        spectrum += np.abs(fft.fft2(residual)) ** 2 / (left[e] or 1.0)
    area = 2 * np.mean(spectrum**2) / np.mean(spectrum) ** 2 if spectrum.any() else 1.0
    # Resampling is good to about a percent, however clean the data.
    return np.sqrt(
        np.maximum(left, 1e-4 * power) + 1e-12 * (np.median(power[power > 0]) if power.any() else 1.0)
    ), float(area)
