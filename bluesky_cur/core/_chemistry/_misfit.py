"""Whether references describe a sample. A map's bound takes it that they do."""

import numpy as np
from scipy.ndimage import uniform_filter

from .._arrays import Floats, Ints
from .._cube import Cube
from .._outcome import MapOutcome
from .._record import Record
from ..targets import Fractions, names_of

#: An R-factor that noise does not explain is poor from the first of these if the references are all but
#: exact elsewhere in the sample, and from the second in any case.
_POOR = (0.002, 0.01)
#: Standards from elsewhere, once shifted, fit some pixels up to this many times worse than the best tenth.
_UNEVEN = 10
_FEWEST_PIXELS = 4
_MOST_SPECTRA = 2000


def misfit_of(record: Record, cube: Cube, measure: Fractions, found: MapOutcome) -> tuple[Floats, list[str]]:
    """Each pixel's R-factor, (y, x), and a warning if they are more than the spectra's errors explain."""
    shape, pixels = record.settings.shape, np.flatnonzero(np.isfinite(found.values).all(axis=0))
    factors = _r_factors(cube, measure, np.arange(measure.energies.size), pixels)[0]
    # Between the energies that were read, a peak that the spline missed would be blamed on the references.
    read = np.unique([block.energy for block in record.ledger.blocks()])
    if not (pixels.size and all(measure.inside(window)[read].any() for window in measure.windows)):
        return factors.reshape(shape), []
    spec = measure.spec | {"references": measure.references[read], "shift": 0}
    measure = Fractions(spec, measure.energies[read], measure.spectrum[read])
    judged, allowed = _r_factors(cube, measure, read, pixels)
    # Pixels are judged with their neighbours, among which a faint one counts little.
    weights = np.where(np.isfinite(judged), found.amount, 0) ** 2
    sums = np.nan_to_num([judged, judged - allowed, np.ones(judged.size)]) * weights
    sums = uniform_filter(sums.reshape(3, *shape), (1, 3, 3)).reshape(3, -1)[:, pixels]
    local, unexplained = sums[:2] / sums[2]
    is_poor = unexplained > np.clip(_UNEVEN * np.quantile(local, 0.1), *_POOR)

    poor = pixels[is_poor]
    if poor.size < min(_FEWEST_PIXELS, pixels.size):
        return factors.reshape(shape), []
    where = f"the median R-factor is {np.median(factors[pixels]):.2g}"
    if poor.size < pixels.size:
        where += f", and {poor.size} of {pixels.size} pixels fit poorly, with up to {factors[poor].max():.2g}"
    remedy = _missing(measure, _sample(cube, poor)[read], *divmod(poor[local[is_poor].argmax()], shape[1]))
    warning = (
        f"The references of the map {measure.spec['name']!r} ({', '.join(names_of(measure.spec))}) do not "
        f"describe the sample: {where}. The fractions may be far off, whatever their bound. {remedy}"
    )
    return factors.reshape(shape), [warning]


def _r_factors(cube: Cube, measure: Fractions, energies: Ints, pixels: Ints) -> Floats:
    """Two flat images: the R-factor, and the part of it that the error of the pixel's spectrum may be."""
    images = np.full((2, cube.settings.n_pixels), np.nan)
    for part, values in cube.linear(np.eye(cube.settings.energies.size)[energies], pixels):
        spectra, fit, _ = measure.fitted(values)
        left, errors = spectra - fit, cube.outcome.uncertainty[part] / (measure.functionals[-1] @ values)
        # A spectrum that was measured has no error but its noise, which is rough.
        noise = np.where(errors > 0, len(left) * errors**2, np.sum(np.diff(left, axis=0) ** 2, axis=0) / 2)
        images[:, part] = [np.sum(left**2, axis=0), noise] / np.sum(spectra**2, axis=0)
    return images


def _sample(cube: Cube, pixels: Ints) -> Floats:
    """The cube at an even sample of these pixels, (energy, pixel)."""
    spectra = cube.spectra(pixels[:: 1 + pixels.size // _MOST_SPECTRA])
    return spectra[:, np.isfinite(spectra).all(axis=0)]


def _missing(measure: Fractions, spectra: Floats, row: int, column: int) -> str:
    if not spectra.size:
        return "A species may be missing."
    normalised, fit, _ = measure.fitted(spectra.mean(axis=1, keepdims=True))
    at = np.abs(normalised - fit).argmax()
    return (
        "Unless a shift that you gave is wrong, a species may be missing: one that absorbs "
        f"{'more' if normalised[at] > fit[at] else 'less'} than the fit at "
        f"{measure.energies[measure.fitted_at[at]]:.6g}. "
        f"It shows most in row {row}, column {column} of the map's misfit."
    )
