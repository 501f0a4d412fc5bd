"""How far readings are displaced from images of the same sample, whose contrast may differ.

Readings are taken in patches: tiles of an image at each of several scales, or the pixels of a visit. A patch
is a mixture of the reference images, plus its shift times that mixture's gradient. Each patch has its own
mixture, which may also slope, so chemistry that varies gently across the field does not pass for a shift.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import Floats, Ints
from ._resampling import filled

#: A tile's side, and the most patches that are used of a visit, or of an image at each scale.
_SIDE, _MOST_PATCHES = 8, 16
#: Patches share the references' noise, and the scales overlap. So each counts for this much less.
_SHARED = 4.0
#: Mixtures weaker than this share of a reference's mean square are held back. They may be the difference
#: of two images that lie a little apart, which could stand in for any shift.
_WEAK = 1e-4
#: The contrast of chemistry that may look like a shift, as a share of the sample's own.
_MIMICRY = 0.15
#: The step over which a slope is taken, in pixels.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Patches:
    #: (y or x, patch, reading), and (patch, reading). Readings that are NaN are padding.
    places: Floats
    values: Floats
    #: The grid's pixels are binned by two so many times.
    level: int = 0


class Sighting(NamedTuple):
    """Two equations for each patch, with noise of variance 1.

    ``observed = axes @ (the readings' shift - shares @ the references' shifts)``
    """

    #: (patch, 2), (patch, 2, y or x) and (patch, reference).
    observed: Floats
    axes: Floats
    shares: Floats

    def step(self, apart: Floats, spread: float = 1.0) -> Floats:
        """What to add to a shift that is `apart` from each reference's, give or take `spread`."""
        misses = self.observed - np.einsum("pqa,pa->pq", self.axes, self.shares @ apart)
        design = np.vstack([*self.axes, np.eye(2) / spread])
        return np.linalg.lstsq(design, np.append(misses, [0, 0]), rcond=None)[0]


class Pyramid:
    """An image, binned by two again and again. It is NaN where it is unknown."""

    def __init__(self, image: Floats) -> None:
        self.levels = [image]
        while min(image.shape) > _SIDE:
            self.levels.append(image := _tiles(image, 2).mean(axis=2))
        rough = np.diff(np.diff(self.levels[0], 2, axis=0), 2, axis=1)
        #: The variance of a pixel's noise, after Immerkaer, and the image's mean square.
        self.noise, self.power = _mean(rough**2) / 36, _mean(self.levels[0] ** 2)

    @cached_property
    def curvature(self) -> "Pyramid":
        """As one more reference, it lets a mixture be sharper or softer than the spline."""
        return Pyramid(ndimage.laplace(self.levels[0]))

    @cached_property
    def mimicry(self) -> float:
        """The shift that chemistry may pass for: a feature's width, over the root of their number."""
        image = ndimage.gaussian_filter(filled(self.levels[0]), 1.0)
        slopes = _mean(np.diff(image, axis=0) ** 2) + _mean(np.diff(image, axis=1) ** 2)
        return _MIMICRY * 2 * image.var() / (slopes or np.inf) / image.size**0.5

    def at(self, places: Floats, level: int) -> Floats:
        """The cubic B-spline whose knots are the pixels. It smooths noise alike wherever it is read."""
        image = self.levels[level]
        # Beside the border, it would rest on pixels that are made up.
        ends = np.reshape(image.shape, (2, *[1] * (places.ndim - 1))) - 1
        inside = np.abs(places - ends / 2) <= ends / 2 - 0.75 * (ends >= _SIDE) + 0.25
        values = ndimage.map_coordinates(image, places, mode="nearest", prefilter=False)
        return np.where(inside.all(axis=0), values, np.nan)

    def patches(self) -> tuple[Patches, ...]:
        """At each level, the tiles with the most contrast."""
        found = []
        for level, image in enumerate(self.levels):
            tiles = _tiles(np.nan_to_num(image), _SIDE)
            chosen = np.argsort(-tiles.var(axis=2), axis=None, kind="stable")[:_MOST_PATCHES]
            corners = _SIDE * np.array(np.unravel_index(chosen, tiles.shape[:2]), float)
            places = corners[..., None] + np.indices((_SIDE, _SIDE)).reshape(2, 1, -1)
            found.append(Patches(places, self.at(places, level), level))
        return tuple(found)


def scattered(pixels: Ints, values: Floats, width: int) -> Patches:
    """A visit's readings, in patches of about the size of a tile."""
    count = min(max(pixels.size // _SIDE**2, 1), _MOST_PATCHES)
    spread = np.linspace(0, pixels.size - 1, np.clip(pixels.size // count, 2, 2 * _SIDE**2) * count).round()
    use = spread.astype(np.intp).reshape(count, -1)
    return Patches(1.0 * np.stack(np.divmod(pixels[use], width)), values[use])


def sight(
    groups: Sequence[Patches], references: Sequence[Pyramid], apart: Sequence[float] | Floats
) -> Sighting:
    """Linearise about the readings' shift less each reference's, `apart`, which has y and x for each."""
    references, shifts = [*references, references[0].curvature], np.reshape([*apart, *apart[:2]], (-1, 2))
    found = [_sight(patches, references, shifts) for patches in groups]
    observed, axes, shares = map(np.concatenate, zip(*found, strict=True))
    shares[:, 0] += shares[:, -1]
    return Sighting(observed, axes, shares[:, :-1])


def _sight(patches: Patches, references: Sequence[Pyramid], apart: Floats) -> tuple[Floats, Floats, Floats]:
    scale, units = 2**patches.level, np.sqrt([each.power or 1.0 for each in references])
    places = patches.places[..., None] + _STEP * np.eye(2, 3, 1)[:, None, None]
    table = np.stack(
        [
            each.at(places + shift[:, None, None, None] / scale, patches.level)
            for each, shift in zip(references, apart, strict=True)
        ],
        axis=3,
    )  # (patch, reading, at its place or a step along y or x, reference)
    used = np.isfinite(table.sum(axis=(2, 3)) + patches.values)
    table, count = np.where(used[..., None, None], table / units, 0), np.maximum(used.sum(axis=1), 1)
    images, slopes = table[:, :, 0], (table[:, :, 1:] - table[:, :, :1]) / _STEP
    centred = np.moveaxis(patches.places - patches.places.mean(axis=2, keepdims=True), 0, 2)
    ramps = centred / (centred.std(axis=1, keepdims=True) + 1) * images[..., :1]
    design = np.concatenate([images, ramps, used[..., None]], axis=2)
    ridge = _WEAK * count[:, None, None] * np.eye(design.shape[2])
    solver = np.linalg.solve(design.swapaxes(1, 2) @ design + ridge, design.swapaxes(1, 2))
    values = np.where(used, patches.values, 0)[..., None]
    mixture = (solver @ values)[:, : len(references), 0]

    # The mixture is profiled out, and the shift is taken along the axes in which it is known best and worst.
    parts = slopes * mixture[:, None, None]
    gradient = parts.sum(axis=3)
    shares = np.einsum("pnar,pna->pr", parts, gradient) / (np.sum(gradient**2, axis=(1, 2))[:, None] + 1e-300)
    gradient, residuals = (each - design @ (solver @ each) for each in (gradient, values))
    vectors, strengths, axes = np.linalg.svd(gradient, full_matrices=False)
    projections = vectors.swapaxes(1, 2) @ residuals
    residuals = (residuals - vectors @ projections)[..., 0]
    error = _standard_error(residuals, vectors, count - design.shape[2] - 2, values)
    # The references' noise has slopes too, which say nothing. The spline leaves a quarter of its variance.
    noise = count * (mixture**2 @ ([each.noise for each in references] / units**2)) / 4 / scale**2
    real = np.maximum(strengths - noise[:, None] / (strengths + 1e-150), 0) / error[:, None]
    axes = axes * real[..., None] / scale
    observed = (
        projections[..., 0] / error[:, None] * (real > 0) + (axes @ (shares @ apart)[..., None])[..., 0]
    )
    return observed, axes, shares


def _standard_error(residuals: Floats, vectors: Floats, freedom: Ints, values: Floats) -> Floats:
    """Of a patch's projection on a unit vector. Residuals are larger on slopes, and neighbours share them."""
    squares = np.sum(residuals**2, axis=1) + 1e-8 * np.sum(values**2, axis=(1, 2)) + 1e-300
    on_slopes = np.sum(residuals**2 * np.mean(vectors**2, axis=2), axis=1)
    variance = np.maximum(squares / np.maximum(freedom, 1), on_slopes)
    shared = np.clip(np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / squares, 0, 0.9)
    return np.where(freedom > 2, np.sqrt(variance * _SHARED * (1 + shared) / (1 - shared)), np.inf)


def search(pixels: Ints, values: Floats, reference: Floats, reach: float) -> Floats | None:
    """The whole-pixel shift at which readings correlate best with an image, if that explains half of them."""
    use = np.flatnonzero(np.isfinite(values))
    use, values = use[:: 1 + use.size // 400], values - _mean(values)
    spans = np.minimum(int(reach), np.array(reference.shape) // 3)
    padded = np.pad(reference, np.column_stack([spans, spans]), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * spans + 1)
    seen = windows[np.divmod(pixels[use], reference.shape[1])]
    seen = seen - seen.sum(axis=0) / max(use.size, 1)
    norms = np.sqrt(np.einsum("nyx,nyx->yx", seen, seen) * np.sum(values[use] ** 2)) + 1e-300
    correlations = np.abs(np.tensordot(values[use], seen, 1)) / norms
    best = np.unravel_index(correlations.argmax(), correlations.shape)
    return 1.0 * (best - spans) if correlations[best] > 0.7 else None


def _tiles(image: Floats, side: int) -> Floats:
    """(row, column, pixel of the tile). The last ones are padded."""
    image = np.pad(image, [(0, -size % side) for size in image.shape], "edge")
    rows, columns = (size // side for size in image.shape)
    return image.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows, columns, -1)


def _mean(values: Floats) -> float:
    return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))
