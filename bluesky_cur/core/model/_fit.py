"""The model of one signal in one region, with what is left of the panel's readings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._arrays import Bools, Floats, Ints, locate, on_grid
from .._noise import Noise, fit_variance
from .._settings import Settings
from .._tuning import SMOOTHING
from ..instrument import Alignment, filled, nearest, resampled
from ..readings import Block, Prior
from ..targets import Spec, references_of
from ._images import Images, denoise, smoothed
from ._model import Model
from ._panel import Panel
from ._regression import Regression, pseudoinverse, regress
from ._spline import Spline, fit_spline, straight_lines

_FOLDS = 8
_MOST_MISSED = 25.0
#: A reading is never trusted to better than this share of the signal, which keeps the algebra well posed.
_PRECISION = 1e-5
#: The most known spectra that the spline uses.
_KNOWN = 8


class Placed:
    """A model's images at the places that a visit really saw."""

    def __init__(self, images: Floats, pixels: Ints, alignment: Alignment, shape: tuple[int, int]) -> None:
        self._images, self._pixels, self.alignment, self.shape = images, pixels, alignment, shape

    def at(self, block: Block, columns: Ints) -> Floats:
        """(image, column), for some columns of the images. It is NaN outside the known field."""
        if not self.alignment.shift(block).any():
            return self._images[:, columns]
        places = self.alignment.places(block, self._pixels[columns], self.shape)
        values = [
            ndimage.map_coordinates(each, places, mode="nearest", prefilter=False) for each in self._knots
        ]
        return values * nearest(on_grid(np.ones(1), self._pixels, self.shape), places)

    @cached_property
    def _knots(self) -> list[Floats]:
        grids = (filled(on_grid(each, self._pixels, self.shape)) for each in self._images)
        return [ndimage.spline_filter(each, mode="nearest") for each in grids]


@dataclass(frozen=True, eq=False)
class Fit:
    """Tables are (visited energy, probe), and are 0 where the panel has no reading."""

    model: Model
    images: Images
    panel: Panel
    noise: Noise
    placed: Placed
    #: The pixels' weights in the denoiser and the spline, which sum to 1.
    weights: Floats
    #: How large each pixel's residuals are expected to be, as a variance whose mean is about 1.
    sizes: Floats
    #: The covariance of the noise that is left in the images, in the weighted mean pixel.
    image_noise: Floats
    #: (visited energy, image, probe): the images where the panel was read. If it stood still, one will do.
    regressors: Floats
    regression: Regression
    #: What the spline learns from: the probes' second moments over the visited energies, and their noise.
    moments: tuple[Floats, Floats]
    spline: Spline
    #: The readings less their fitted values, less their held-out ones, and their variances. They are scaled
    #: up where the probes saw less than they stand for.
    residuals: Floats
    held_out: Floats
    variances: Floats

    @property
    def alignment(self) -> Alignment:
        return self.placed.alignment

    def expected(self, block: Block, columns: Ints) -> Floats:
        """What the model says that a visit should have read at these pixels."""
        return self.model.spectra[block.energy] @ self.placed.at(block, columns)

    def neighbours(self, columns: Ints) -> Ints:
        """(y or x, before or after, column). A pixel stands in for a neighbour that it lacks."""
        pixels, width = self.model.pixels, self.placed.shape[1]
        wanted = pixels[columns] + np.array([[-width, width], [-1, 1]])[..., None]
        found, present = locate(pixels, wanted)
        present[1] &= wanted[1] // width == pixels[columns] // width
        return np.where(present, found, columns)

    @cached_property
    def blur(self) -> Floats:
        """What resampling has done to each image: about twice what a further trip there and back would do."""
        pixels, blur = self.model.pixels, np.zeros(self.images.values.shape, np.float32)
        for row in np.flatnonzero(self.images.motions.any(axis=1)):
            image = filled(on_grid(self.model.images[row], pixels, self.placed.shape))
            fraction = (self.images.motions[row] + 0.5) % 1 - 0.5
            blur[row] = (
                2 * np.nan_to_num(image - resampled(resampled(image, -fraction), fraction)).flat[pixels]
            )
        return blur

    @cached_property
    def imaged(self) -> Ints:
        """The row of the tables for each image."""
        return np.argmax(self.panel.energies == self.images.energies[:, None], axis=1)

    @cached_property
    def stands_for(self) -> Floats:
        """How many pixels each probe stands for."""
        return self.panel.weights[self.panel.units]

    @cached_property
    def carried_noise(self) -> Floats:
        """The covariance over the visited energies of the error that the images' noise causes."""
        coefficients = self.regression.coefficients[:, : self.images.energies.size]
        return coefficients @ self.image_noise @ coefficients.T

    @cached_property
    def unexplained_white(self) -> float:
        """The share of the white variance that is not in the images, and that no visit would lessen."""
        weights, precision = self.probe_weights, self.spline.precision
        rows = precision / np.sqrt(np.maximum(np.diag(precision), 1e-300))[:, None]
        found = ((rows @ self.held_out) ** 2 - rows**2 @ self.variances) @ weights
        read = (self.panel.dwells > 0) @ weights
        read[self.imaged] = 0
        white = rows**2 @ (self.spline.white_variance[self.panel.energies] * read)
        return float(np.clip(found.sum() / white.sum(), 0, 1)) if white.any() else 0.0

    @cached_property
    def remoteness(self) -> Floats:
        """How far each pixel lies from the probes, by the images: its leverage over a probe's mean one."""
        images, columns = self.model.images, self.panel.columns
        if not columns.size:
            return np.ones(self.sizes.size)
        # What is small against the probes' own residuals is no difference.
        sizes = self.sizes[columns]
        ridge = np.mean(self.held_out**2 / sizes) * columns.size * np.eye(len(images))
        own, seen = (
            np.linalg.pinv(each / sizes @ each.swapaxes(1, 2) + ridge, 1e-10).mean(axis=0)
            for each in (images[None, :, columns], self.regressors[self.regressors.any(axis=(1, 2))])
        )
        leverage = np.einsum("kp,kp->p", images, seen @ images) / self.sizes
        usual = np.einsum("kp,kp->p", images[:, columns], own @ images[:, columns]) / sizes
        return leverage / (usual.mean() or 1.0)

    @cached_property
    def probe_weights(self) -> Floats:
        """What turns a sum over the probes into the weighted mean over the pixels."""
        weights = self.stands_for * self.weights[self.panel.columns]
        return weights / (weights.sum() or 1.0)


def rough_model(settings: Settings, images: Images) -> Model:
    """Straight lines between the smoothed images. It is enough to tell which pixels matter to a goal."""
    order = np.argsort(settings.energies[images.energies])
    lines = straight_lines(settings.energies, images.energies[order]).interpolation[:, np.argsort(order)]
    return Model(images.pixels, smoothed(images.values, images.pixels, settings.shape[1], SMOOTHING), lines)


def fit_model(
    settings: Settings,
    images: Images,
    panel: Panel,
    noise: Noise,
    weights: Floats,
    alignment: Alignment,
    prior: Prior | None = None,
) -> Fit:
    """`weights`, for the pixels of the images, sum to 1."""
    level = float(np.sqrt(np.einsum("kp,kp->", images.values, images.values) / images.values.size)) or 1.0
    guides = level * _guides(settings, images.pixels, prior)
    denoised, image_noise = _denoised(settings, images, noise, weights, guides)
    # The published CUR has the images alone.
    published = settings.strategy == "curiss" and bool((panel.draws < 0).any())
    maps = denoised if published else np.vstack([denoised, guides])
    placed = Placed(maps, images.pixels, alignment, settings.shape)
    x, read = _regressors(panel, placed, maps), panel.dwells > 0

    exposures = np.maximum(panel.exposures, 1)
    dwells = np.where(read, panel.dwells / exposures, 1)
    first = regress(
        x, panel.values, read / (10 * _PRECISION * level) ** 2, np.zeros(panel.units.size, np.intp)
    )
    variances = read * noise.variance(first.fitted, panel.energies[:, None], dwells) / exposures
    squares = read * (panel.values - first.fitted) ** 2 / np.maximum(1 - first.leverage, 0.1)
    sizes = _sizes(denoised, panel.columns, squares, read)
    if published:
        regression = pseudoinverse(x, panel.values, read & (panel.draws[panel.units] < 0))
    else:
        count, own = np.maximum(read.sum(axis=1), 1), sizes[panel.columns]
        # What noise does not explain of a residual is misfit. Noise is pooled: few counts show it poorly.
        misfit = np.maximum(np.sum((squares - variances) / own, axis=1) / count, 0)
        pooled = np.sum(variances * panel.dwells / own, axis=1) / count
        expected = (variances + pooled[:, None] * own / (dwells * exposures)) / 2 + misfit[:, None] * own
        regression = regress(
            x, panel.values, read / (expected + (_PRECISION * level) ** 2), panel.units % _FOLDS
        )
    regression = _keeping_rows(regression, x, np.argmax(panel.energies == images.energies[:, None], axis=1))

    residuals, held_out = (read * (panel.values - each) for each in (regression.fitted, regression.held_out))
    # Each probe's spectrum at its own pixel, wherever the visits saw the sample.
    spectra = regression.coefficients @ maps[:, panel.columns] + residuals
    share = panel.weights[panel.units] * weights[panel.columns]
    share /= share.sum() or 1.0
    moments = spectra * share @ spectra.T, variances @ share
    known = _known_spectra(settings, settings.targets or ())
    spline = fit_spline(settings.energies, panel.energies, *moments, known)
    model = Model(images.pixels, maps, spline.interpolation @ regression.coefficients)
    missed = _missed(denoised, x, panel, read) if alignment.moved else 1.0
    return Fit(
        *(model, images, panel, noise, placed, weights, sizes, image_noise, x, regression, moments, spline),
        *(residuals * missed**0.5, held_out * missed**0.5, variances * missed),
    )


def with_references(fit: Fit, settings: Settings, targets: Sequence[Spec]) -> Fit:
    """The fit with its spline through these targets' references. Unshifted ones would mislead it."""
    spline = fit_spline(
        settings.energies, fit.panel.energies, *fit.moments, _known_spectra(settings, targets)
    )
    model = replace(fit.model, spectra=spline.interpolation @ fit.regression.coefficients)
    return replace(fit, spline=spline, model=model)


def _guides(settings: Settings, pixels: Ints, prior: Prior | None) -> Floats:
    """Regressors that have no noise, of about unit size: a constant, and a prior's maps."""
    constant = np.full((1, pixels.size), 0.3)
    if prior is None or prior.maps is None:
        return constant
    maps = np.array([filled(each.reshape(settings.shape)).ravel()[pixels] for each in prior.maps])
    return np.vstack([constant, 3 * maps / (np.sqrt(np.mean(maps[0] ** 2)) or 1.0)])


def _denoised(
    settings: Settings, images: Images, noise: Noise, weights: Floats, guides: Floats
) -> tuple[Floats, Floats]:
    variances = np.zeros(images.values.shape, np.float32)
    if noise.coefficients.any():
        # A reading of no counts has noise too, so its variance is taken from its neighbours as well.
        variances = smoothed(images.values, images.pixels, settings.shape[1], SMOOTHING)
        for row, (energy, count) in enumerate(zip(images.energies, images.exposures, strict=True)):
            expected = (variances[row] + images.values[row]) / 2
            variances[row] = noise.variance(expected, energy, images.dwells[row] / count) / count
    return denoise(images.values, variances, weights, images.pixels, settings.shape[1], guides)


def _regressors(panel: Panel, placed: Placed, maps: Floats) -> Floats:
    if not placed.alignment.moved:
        return maps[None, :, panel.columns]
    x = np.zeros((panel.energies.size, len(maps), panel.columns.size))
    for block, row, dwell in panel.visits:
        x[row] += np.nan_to_num(placed.at(block, panel.columns)) * dwell
    return x / np.where(panel.dwells > 0, panel.dwells, 1)[:, None]


def _missed(images: Floats, x: Floats, panel: Panel, read: Bools) -> Floats:
    """For each visited energy, the factor by which the probes saw less of the sample than they stand for.

    They were drawn where it has structure, and it may have moved from under them.
    """
    level = np.median(images.mean(axis=0))
    own, seen = (each.mean(axis=-2) - level for each in (images[:, panel.columns], x[:, : len(images)]))
    weights = read * panel.weights[panel.units]
    wanted, found = (np.sum(weights * each**2, axis=1, keepdims=True) for each in (own, seen))
    return np.clip(wanted / (found + 1e-300), 1, _MOST_MISSED)


def _sizes(images: Floats, columns: Ints, squares: Floats, read: Bools) -> Floats:
    """Fit the probes' squared residuals, each over its energy's mean, by their pixels' brightness."""
    brightness = np.abs(images.mean(axis=0))
    typical = squares.sum(axis=1, keepdims=True) / np.maximum(read.sum(axis=1, keepdims=True), 1)
    relative = np.sum(squares / np.where(typical > 0, typical, 1), axis=0) / np.maximum(read.sum(axis=0), 1)
    if not relative.any():
        return np.ones(brightness.size)
    a, b, c = fit_variance(np.vander(brightness[columns], 3, increasing=True), relative)[0]
    sizes = a + b * brightness + c * brightness**2
    return 0.05 + 0.95 * sizes / (sizes.mean() or 1.0)


def _keeping_rows(regression: Regression, x: Floats, rows: Ints) -> Regression:
    """At an image's own energy, a CUR is that image."""
    parts = {name: array.copy() for name, array in vars(regression).items()}
    parts["coefficients"][rows] = np.eye(rows.size, x.shape[1])
    parts["covariances"][rows] = parts["leverage"][rows] = 0
    own = np.broadcast_to(x, (len(regression.fitted), *x.shape[1:]))[rows, np.arange(rows.size)]
    parts["fitted"][rows] = parts["held_out"][rows] = own
    return replace(regression, **parts)


def _known_spectra(settings: Settings, targets: Sequence[Spec]) -> Floats:
    """The leading components of the references, (energy, component).

    A prior's spectra would not do: they are interpolated themselves, and so seem to leave no gap.
    """
    specs = [spec for spec in targets if "references" in spec]
    given = [references_of(spec, settings.energies) for spec in specs]
    # The scan's own are left out if a target has them, and so knows their shift.
    if (own := settings.references) is not None and own.tolist() not in [
        spec["references"] for spec in specs
    ]:
        given.append(own)
    spectra = [each / (np.ptp(each, axis=0) + 1e-300) for each in given]
    if not spectra:
        return np.zeros((settings.energies.size, 0))
    left, strengths, _ = np.linalg.svd(np.hstack(spectra), full_matrices=False)
    return (left * strengths)[:, :_KNOWN]
