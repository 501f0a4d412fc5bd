"""How far one image is displaced from others of the same sample, whose contrast may differ."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .._arrays import Floats
from ._spline import Splines

#: A smaller field holds too little to tell a shift from a change of contrast.
SMALLEST_FIELD = 12
#: The least share of an image's detail that the references must explain for a shift to be believed.
_LOCKED = 0.3
_MOST_PLACES = 6000
#: Neighbouring pixels of a filtered image share their noise, over about this many.
_CORRELATED = 8.0


@dataclass(frozen=True, eq=False)
class Registration:
    #: As `resampled` takes it: the shift (dy, dx) at the middle line, and its change from first to last.
    motion: Floats
    #: The shift's standard error in pixels; infinite where there was nothing to lock on.
    error: float


def detail(image: Floats) -> Floats:
    """Keep the scales that show position. Finer ones are mostly noise, and coarser ones chemistry."""
    known = np.isfinite(image)
    if known.all():
        return ndimage.gaussian_filter(image, 0.7) - ndimage.gaussian_filter(image, 2.0, truncate=2.5)
    values, weights = np.where(known, image, 0), known.astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        fine, coarse = (
            ndimage.gaussian_filter(values, *width) / ndimage.gaussian_filter(weights, *width)
            for width in ((0.7,), (2.0,))
        )
    return np.where(known, fine - coarse, np.nan)


def register(image: Floats, references: Floats, reach: float, guess: Floats | None = None) -> Registration:
    """Fit `image` as a displaced combination of `references`. Both have been through `detail`.

    The shift is sought within `reach` of `guess` by cross-correlation, then refined by Gauss-Newton.
    """
    guess = np.zeros(2) if guess is None else guess
    lost = Registration(np.append(guess, [0.0, 0.0]), np.inf)
    if min(image.shape) < SMALLEST_FIELD or not np.nan_to_num(image).any():
        return lost
    motion = np.append(_nearest_pixel(image, references, reach, guess), [0.0, 0.0])
    splines = Splines(np.where(_inner(references[0]) & _inner(references[-1]), references, np.nan))
    y, x = np.nonzero(_inner(image))
    if y.size > _MOST_PLACES:  # the most detailed neighbourhoods, chosen so as not to favour noise
        power = ndimage.uniform_filter(np.nan_to_num(image) ** 2, 9)[y, x]
        keep = np.argpartition(power, -_MOST_PLACES)[-_MOST_PLACES:]
        y, x = y[keep], x[keep]
    values, row = image[y, x], y / (image.shape[0] - 1) - 0.5
    for _ in range(8):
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
        # Where the image says nothing, as along stripes, this weak prior leaves the guess in force.
        prior = np.array([1 / 4, 1 / 4, 4.0, 4.0])
        covariance = np.linalg.inv(slopes.T @ slopes / variance + np.diag(prior))
        step = covariance @ (slopes.T @ residuals / variance - prior * (motion - lost.motion))
        motion = motion + np.clip(step, -0.7, 0.7)
        if np.abs(step).max() < 0.01:
            break
    error = float(np.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[0]))
    if unexplained > 1 - _LOCKED or error > 0.3:
        return lost
    return Registration(motion, error)


def _inner(image: Floats) -> np.ndarray:
    """Near a border the filter sees made-up pixels."""
    return ndimage.minimum_filter(np.isfinite(image), 5, mode="constant")


def _nearest_pixel(image: Floats, references: Floats, reach: float, guess: Floats) -> Floats:
    spans = [int(min(reach + abs(at), size // 2)) for at, size in zip(guess, image.shape, strict=True)]
    shape = [fft.next_fast_len(size + span, real=True) for size, span in zip(image.shape, spans, strict=True)]
    dy, dx = (np.arange(-span, span + 1) for span in spans)

    def unit(values: Floats) -> Floats:
        values = np.nan_to_num(values)
        return fft.rfft2((values / (np.linalg.norm(values) or 1.0)).astype(np.float32), shape)

    ours = unit(image).conj()
    pair = references[[0, -1]] if len(references) > 1 else references
    match = np.max([np.abs(fft.irfft2(unit(one) * ours, shape)[np.ix_(dy, dx)]) for one in pair], axis=0)
    # Of matches that are as good, as in a periodic pattern, take the nearest.
    match = match / (1 + 0.02 * np.hypot(dy[:, None] - guess[0], dx - guess[1]))
    row, column = np.unravel_index(match.argmax(), match.shape)
    return np.array([dy[row], dx[column]], float)
