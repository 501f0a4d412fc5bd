"""How far one image is displaced from others of the same sample, whose contrast may differ."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..core._arrays import Bools, Floats
from ._splines import Splines

#: A smaller field holds too little to tell a shift from a change of contrast.
SMALLEST_FIELD = 12
#: The least share of an image's detail that the references must explain for a shift to be believed.
_LOCKED = 0.3
#: The standard deviations by which a correlation must stand out to be no accident.
_SIGMAS = 5.0
_MOST_PLACES = 6000
#: The field is cut into this many parts along each axis, which are taken to be independent.
_PARTS = 5
_SCALES = (1, 2, 4, 8)
#: Detail is clear if it has this many times the variance of its noise.
CLEAR = 10.0
#: Neighbouring pixels of a filtered image share their noise, over about this many.
_CORRELATED = 5.0


@dataclass(frozen=True, eq=False)
class Registration:
    #: As `resampled` takes it: the shift (dy, dx) at the middle line, and its change from first to last.
    motion: Floats
    #: The shift's standard error in pixels; infinite where there was nothing to lock on.
    error: float


def detail(image: Floats, scale: int = 1, widths: tuple[float, float] = (0.6, 1.0)) -> Floats:
    """Keep the scales that show position. Finer ones are mostly noise, and coarser ones chemistry."""
    known = np.isfinite(image)

    def blurred(width: float) -> Floats:
        values = ndimage.gaussian_filter(np.where(known, image, 0), width * scale, truncate=3)
        if known.all():
            return values
        return values / np.maximum(ndimage.gaussian_filter(known * 1.0, width * scale, truncate=3), 1e-9)

    return np.where(known, blurred(widths[0]) - blurred(widths[1]), np.nan)


def finest_scale(image: Floats) -> tuple[int, float]:
    """The first scale at which an image's detail stands clear of its noise, and how far, in variance."""
    rough = np.diff(np.diff(image, 2, axis=0), 2, axis=1)
    noise = np.nanmean(rough**2) / 36 if np.isfinite(rough).any() else 0.0
    scale, clarity = 1, 0.0
    for scale in _SCALES:
        # This is the share of white noise that these widths let through.
        clarity = float(
            np.nanmean(detail(image, scale, (0.7, 2.0)) ** 2) / (0.11 / scale**2 * noise or np.inf)
        )
        if clarity > CLEAR or not noise or min(image.shape) < 6 * scale * SMALLEST_FIELD:
            break
    return scale, clarity


def register(
    image: Floats,
    references: Floats,
    reach: float,
    scale: int = 1,
    *,
    rigid: bool = False,
    faint: bool = False,
) -> Registration:
    """Fit `image` as a displaced combination of `references`. Both have been through `detail`.

    The shift is sought within `reach` by cross-correlation, then refined by Gauss-Newton. If `rigid`,
    it is the same for every line. If `faint`, any match that is beyond chance is believed.
    """
    lost = Registration(np.zeros(4), np.inf)
    if min(image.shape) < SMALLEST_FIELD or not np.nan_to_num(image).any():
        return lost
    motion = np.append(_nearest_pixel(image, references, reach), [0.0, 0.0])
    splines = Splines(np.where(_inner(references.sum(axis=0), scale), references, np.nan))
    y, x = np.multiply(np.nonzero(_inner(image, scale)[::scale, ::scale]), scale)
    if y.size > _MOST_PLACES:  # by the detail around them, so as not to favour noise
        power = np.cumsum(ndimage.uniform_filter(np.nan_to_num(image) ** 2, 9 * scale)[y, x].clip(0))
        keep = np.unique(np.searchsorted(power, power[-1] * np.arange(_MOST_PLACES) / _MOST_PLACES))
        y, x = y[keep], x[keep]
    values, row = image[y, x], (y / (image.shape[0] - 1) - 0.5) * (not rigid)

    def explained(shift: Floats) -> float:
        found = splines.at(y + shift[0], x + shift[1]) * splines.covers(y + shift[0], x + shift[1])[:, None]
        return float(np.sum((found @ np.linalg.lstsq(found, values, rcond=1e-6)[0]) ** 2))

    # Along stripes any shift matches. A far one must do clearly better than none.
    if np.hypot(*motion[:2]) > 2 and y.size and explained(np.zeros(2)) > explained(motion) / 2:
        motion[:] = 0
    for _ in range(12):
        at_y, at_x = y + motion[0] + motion[2] * row, x + motion[1] + motion[3] * row
        use = splines.covers(at_y, at_x, 0.0)
        if use.sum() < 8 * len(references) + 24:
            return lost
        found, seen = splines.at(at_y[use], at_x[use], slopes=True), values[use]
        coefficients = np.linalg.lstsq(found[:, 0], seen, rcond=1e-6)[0]
        residuals, slopes = seen - found[:, 0] @ coefficients, found[:, 1:] @ coefficients
        slopes = np.hstack([slopes, slopes * row[use, None]])
        slopes -= found[:, 0] @ np.linalg.lstsq(found[:, 0], slopes, rcond=1e-6)[0]
        unexplained = residuals @ residuals / max(seen @ seen, np.finfo(float).tiny)
        variance = _CORRELATED * max(np.mean(residuals**2), 1e-12 * np.mean(seen**2), np.finfo(float).tiny)
        # Where the image says nothing, as along stripes, this weak prior keeps the shift at zero.
        prior = np.array([1 / 4, 1 / 4, 4.0, 4.0])
        covariance = np.linalg.inv(slopes.T @ slopes / variance + np.diag(prior))
        step = covariance @ (slopes.T @ residuals / variance - prior * motion)
        motion = motion + np.clip(step, -0.7 * scale, 0.7 * scale)
        if np.abs(step).max() < 0.01:
            break
    # Chemistry is smooth, and can pass for a shift. Parts of the field then disagree about it.
    parts = _PARTS * (_PARTS * y[use] // image.shape[0]) + _PARTS * x[use] // image.shape[1]
    pulls = np.array([np.bincount(parts, each * residuals / variance) for each in slopes.T])
    between = (covariance @ pulls @ pulls.T @ covariance)[:2, :2]
    best = np.linalg.eigvalsh(covariance[:2, :2])[0]
    share = _beyond_chance(image, references[0]) if faint else _LOCKED
    # Among the many far shifts, one can match a little by chance.
    if np.hypot(*motion[:2]) > 2 * scale:
        share = min(2 * share, (1 + share) / 2)
    if unexplained > 1 - share or best > (0.3 * scale) ** 2:
        return lost
    return Registration(motion, float(np.sqrt(max(best, np.trace(between) / 2))))


def _beyond_chance(image: Floats, reference: Floats) -> float:
    """The share of an image that no unrelated one with the reference's texture would explain.

    It is small for wide images of fine grain, and large for stripes, which have few independent parts.
    """
    ours, theirs = (np.abs(fft.fft2(np.nan_to_num(one))).astype(float) ** 2 for one in (image, reference))
    variance = np.sum(ours * theirs) / (ours.sum() * theirs.sum() or np.inf)
    return float(1 - np.exp(-(_SIGMAS**2) * variance))


def _inner(image: Floats, scale: int) -> Bools:
    """Near a border the filter sees made-up pixels."""
    return ndimage.minimum_filter(np.isfinite(image), 4 * scale + 1, mode="constant")


def _nearest_pixel(image: Floats, references: Floats, reach: float) -> Floats:
    spans = [int(min(reach, size // 2)) for size in image.shape]
    shape = [fft.next_fast_len(size + span, real=True) for size, span in zip(image.shape, spans, strict=True)]
    dy, dx = (np.arange(-span, span + 1) for span in spans)

    def unit(values: Floats) -> Floats:
        values = np.nan_to_num(values)
        return fft.rfft2((values / (np.linalg.norm(values) or 1.0)).astype(np.float32), shape)

    ours = unit(image).conj()
    pair = references[[0, -1]] if len(references) > 1 else references
    match = np.max([np.abs(fft.irfft2(unit(one) * ours, shape)[np.ix_(dy, dx)]) for one in pair], axis=0)
    # Of matches that are as good, as in a periodic pattern, take the nearest.
    match = match / (1 + 0.02 * np.hypot(dy[:, None], dx))
    row, column = np.unravel_index(match.argmax(), match.shape)
    return np.array([dy[row], dx[column]], float)
