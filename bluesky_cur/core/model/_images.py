"""The rows of the CUR: a region's images, with their noise taken out."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._arrays import Floats, Ints
from .._tuning import SMOOTHING
from ..instrument import Alignment
from ..readings import Ledger

#: A reading is moved by at most this many of its standard deviations, so a real grain is not smoothed away.
_FURTHEST = 4.0
#: The Gaussian widths that the denoiser may use: one for grains, and one for what is smooth.
_WIDTHS = SMOOTHING, 3 * SMOOTHING
_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Images:
    """One image for each of `energies`, at the region's `pixels` that have a value in all of them."""

    energies: Ints
    pixels: Ints
    #: (image, pixel)
    values: Floats
    #: The total dwell of each image, and the number of exposures that it is the mean of.
    dwells: Floats
    exposures: Floats
    #: (image, 4): the motion by which each was resampled.
    motions: Floats


def gather_images(ledger: Ledger, alignment: Alignment, label: int, signal: int) -> Images:
    """Average the images of each energy by their dwell, on the sample's grid."""
    settings, blocks = ledger.settings, ledger.standing("image", label)
    pixels, sweeps = settings.regions[label], ledger.standing("sweep", label)
    energies, rows = np.unique(np.array([block.energy for block in blocks], np.intp), return_inverse=True)
    dwells = np.bincount(rows, [block.dwell for block in blocks], energies.size).astype(float)
    values, motions = np.zeros((energies.size, pixels.size)), np.zeros((energies.size, 4))
    for row, block in zip(rows, blocks, strict=True):
        spared = ledger.steps[block.step].request.spared.size
        others = [each for each in sweeps if spared and each.energy == block.energy]
        image = alignment.image(block, signal, settings.shape, others)
        values[row] += image.ravel()[pixels] * (block.dwell / dwells[row])
        motions[row] = alignment.shift(block)
    valid = ~ledger.excluded[pixels] & ~np.isnan(values).any(axis=0) & np.isfinite(values).any(axis=0)
    if not valid.all():
        pixels, values = pixels[valid], values[:, valid]
    return Images(energies, pixels, _unsaturated(values), dwells, 1.0 * np.bincount(rows), motions)


def _unsaturated(values: Floats) -> Floats:
    """Put in place of each saturated entry what the pixel's other images predict."""
    known = np.isfinite(values)
    whole = known.all(axis=0)
    if whole.all():
        return values
    sample = values[:, whole][:, :: 1 + whole.sum() // _CHUNK]
    for pattern in np.unique(known[:, ~whole], axis=1).T:
        columns = (pattern == known.T).all(axis=1)
        mix = np.linalg.lstsq(sample[pattern].T, sample[~pattern].T, rcond=1e-6)[0].T
        values[np.ix_(~pattern, columns)] = mix @ values[np.ix_(pattern, columns)]
    return values


def smoothed(values: Floats, pixels: Ints, n_columns: int, width: float) -> Floats:
    """The Gaussian mean of each image over the pixels that it has, in single precision."""
    y, x = np.divmod(pixels, n_columns)
    y, x = y - y.min(), x - x.min()
    grid = np.zeros((y.max() + 1, x.max() + 1), np.float32)

    def blurred(image: Floats | float) -> Floats:
        if grid.size == pixels.size:  # A whole rectangle needs no indexing.
            grid.ravel()[:] = image
            return ndimage.gaussian_filter(grid, width, truncate=3).ravel()
        grid[y, x] = image
        return ndimage.gaussian_filter(grid, width, truncate=3)[y, x]

    found, cover = np.empty(values.shape, np.float32), blurred(1.0)
    for row, image in enumerate(values):
        found[row] = blurred(image) / cover
    return found


def denoise(
    values: Floats, variances: Floats, weights: Floats, pixels: Ints, n_columns: int, guides: Floats
) -> tuple[Floats, Floats]:
    """A Wiener filter across energy and place.

    The noise of each image is regressed on all images, as read and smoothed, and on `guides`, which have no
    noise. The covariance of the regressors with the noise follows from `variances`, so no clean image is
    needed. Arrays are (image, pixel), and `weights` sum to 1.

    Returns the images less that noise, and the weighted mean covariance of what is left of it.
    """
    count, noise = len(values), variances @ weights
    if not noise.any():
        return values, np.zeros((count, count))
    noise = noise + 1e-9 * noise.max()
    layers = [values, *(smoothed(values, pixels, n_columns, width) for width in _WIDTHS), guides]
    chunks = [slice(start, start + _CHUNK) for start in range(0, pixels.size, _CHUNK)]

    def design(chunk: slice) -> Floats:
        return np.vstack([layer[:, chunk] for layer in layers])

    gram = sum((rows := design(chunk)) * weights[chunk] @ rows.T for chunk in chunks)
    own_shares = [1.0, *(1 / (2 * np.pi * width**2) for width in _WIDTHS)]
    with_noise = np.vstack(
        [*(np.diag(noise * share) for share in own_shares), np.zeros((len(guides), count))]
    )
    mix = np.linalg.solve(gram + np.diag(1e-10 * np.diag(gram) + 1e-9 * noise.min()), with_noise)

    # In units of the noise, the filter takes out a share of each of these directions, and at most all of it.
    roots = np.sqrt(noise)
    taken, axes = np.linalg.eigh(with_noise.T @ mix / np.outer(roots, roots))
    mix = (mix / roots) @ (axes / np.maximum(taken, 1)) @ axes.T * roots
    left = (axes * np.clip(1 - taken, 0.02, 1)) @ axes.T * np.outer(roots, roots)

    denoised = np.empty_like(values)
    for chunk in chunks:
        furthest = _FURTHEST * np.sqrt(variances[:, chunk])
        denoised[:, chunk] = values[:, chunk] - np.clip(mix.T @ design(chunk), -furthest, furthest)
    return denoised, left
