"""Which energies to image.

The skeleton's residuals say how each energy's would predict the others'. Scattered probes add the energies
at which they fare much worse than the skeleton, since it then lacks something that the sample has. Whole
probes have a say only where there is little or no skeleton: with lines, and toward a chemical map.
"""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats
from .._settings import Settings
from .._tuning import TUNING
from ..certificate import CubeError
from ..measurements import Prior, Role
from ..targets import scout_of

_MOST_SCOUTS = 3
_MOST_SPECTRA = 160
#: Edge shifts that an unseen species might have, as shares of the number of energies.
_SHIFTS = np.array([-0.06, -0.03, -0.015, 0.015, 0.03, 0.06])


class Covariance:
    """Of a spectrum's error at the energies not yet imaged: ``factors @ factors.T + diag(own)``."""

    def __init__(self, factors: Floats, own: Floats, lacking: Floats | None = None) -> None:
        self.factors = factors
        self.own = own + 1e-12 * (np.mean(factors**2) * factors.shape[1] + own.mean()) + np.finfo(float).tiny
        #: Error that the skeleton does not show. An image is taken to remove it from the nearby energies.
        self.lacking = np.zeros(own.size) if lacking is None else lacking

    def gains(self, slopes: Floats | None = None) -> Floats:
        """What an image at each energy would take off the squared error: the cube's, or that of a map."""
        shared = np.einsum("ij,ij->i", self.factors, self.factors)
        variances = shared + self.own
        if slopes is None:
            others = np.einsum("ij,ij->i", self.factors @ (self.factors.T @ self.factors), self.factors)
            return variances + (others - shared**2) / variances + self._nearby(self.lacking)
        covariances = (slopes @ self.factors) @ self.factors.T + slopes * self.own
        lacking = np.mean(slopes**2, axis=0) * self.lacking
        return np.mean(covariances**2, axis=0) / variances + 3 * self._nearby(lacking)

    def after(self, energies: Iterable[int]) -> "Covariance":
        twin = Covariance(self.factors.copy(), self.own, self.lacking)
        for energy in energies:
            twin.image(energy)
        return twin

    def total(self, slopes: Floats | None = None) -> float:
        if slopes is None:
            return float(np.sum(self.factors**2) + self.own.sum() + self.lacking.sum())
        own = np.mean(slopes**2, axis=0) @ (self.own + 3 * self.lacking)
        return float(np.sum((slopes @ self.factors) ** 2) / len(slopes) + own)

    def image(self, energy: int) -> None:
        """Condition on the value at one energy."""
        row = self.factors[energy].copy()
        variance = row @ row + self.own[energy]
        self.factors = self.factors - np.outer(
            self.factors @ row, row / (variance + np.sqrt(variance * self.own[energy]))
        )
        self.factors[energy], self.own[energy] = 0, 1e-12 * self.own[energy] + np.finfo(float).tiny
        self.lacking = self.lacking * (1 - np.exp(-((np.arange(self.own.size) - energy) ** 2) / 8))

    @staticmethod
    def _nearby(values: Floats) -> Floats:
        return gaussian_filter1d(values, 2.0, mode="constant") * np.sqrt(8 * np.pi)


def residual_covariance(
    cube: CubeError, prior: Prior | None, emphasis: Floats | None = None
) -> tuple[Covariance, Covariance]:
    """What the spectra show, to forecast with; and that with what they may have missed, to choose with.

    Both are for each unit of size, with energies in ascending order. `emphasis` weighs the pixels.
    """
    survey, readings, settings = cube.survey, cube.survey.readings, cube.survey.settings
    order, last = settings.ascending, readings.columns[0]
    residuals = readings.spectra(cube.fit.seen / np.sqrt(cube.sizes[readings.place]))[order]
    if emphasis is not None and (weights := emphasis[readings.place[last]]).any():
        residuals *= np.sqrt(weights / weights.mean())
    if not readings.probes_choose:
        residuals = residuals[:, readings.role[last] == Role.SKELETON]
    residuals = residuals[:, :: 1 + residuals.shape[1] // _MOST_SPECTRA]
    imaged, swept = np.isin(order, survey.maps.energies), readings.swept[order]
    rows = np.flatnonzero(swept & ~imaged)
    if not rows.size or not residuals.size:
        return (Covariance(np.zeros((order.size, 1)), np.ones(order.size)),) * 2
    known = np.nan_to_num(residuals[rows]) / np.sqrt(residuals.shape[1])
    # Few spectra show chance correlations in their noise. Take the rough part as half independent.
    smooth = gaussian_filter1d(known, 1.0, axis=0, mode="nearest")
    nearest = np.rint(np.interp(np.arange(order.size), rows, np.arange(rows.size))).astype(np.intp)
    own = gaussian_filter1d(np.sum((known - smooth) ** 2, axis=1), 1.0, mode="nearest")[nearest]
    factors = np.hstack([known, smooth])[nearest] / np.sqrt(2)
    lacking = np.maximum(
        cube.levels[order] - 2 * gaussian_filter1d(np.sum(known**2, axis=1), 1.0)[nearest], 0
    )

    # Species differ most by where their edge lies, so allow for the typical spectrum, shifted.
    steps = np.arange(order.size)
    typical = gaussian_filter1d(cube.mean_spectrum[order], 1.0, mode="nearest")
    unseen = [np.interp(steps + shift, steps, typical) - typical for shift in _SHIFTS * steps.size]
    unseen = [each / np.sqrt(_SHIFTS.size) for each in unseen]
    if settings.references is not None:
        unseen += list(_normalised(settings.references[order]).T * np.linalg.norm(typical))
    for spec in settings.tolerances:
        if "references" in spec:
            unseen += list(_normalised(np.array(spec["references"])[order]).T * np.linalg.norm(typical))
    if prior is not None:
        unseen += list(prior.spectra[order].T / np.linalg.norm(prior.spectra) * np.linalg.norm(typical))
    species = Covariance(np.array(unseen).T * np.sqrt(TUNING.unseen), own)
    for position in np.flatnonzero(imaged).tolist():
        species.image(position)
    # Beside an image, what is still lacking is readings of the right places, which no image gives.
    left, beside = ~imaged, np.minimum(gaussian_filter1d(imaged * 1.0, 4.0, mode="constant") * 20, 1)
    lacking *= 1 - beside
    shown, wary = (
        Covariance(each * left[:, None], own * left, lacking * left)
        for each in (factors, np.hstack([factors, species.factors]))
    )
    return shown, wary


def scouts(settings: Settings, prior: Prior | None) -> list[int]:
    """The images taken before any spectrum.

    Knowing nothing, that is the highest energy, where the element absorbs wherever its edge lies. With
    references or a prior, it is the few energies that best tell their spectra apart.
    """
    if prior is not None:
        spectra = prior.spectra / np.linalg.norm(prior.spectra)
    elif settings.references is not None:
        spectra = _normalised(settings.references)
    else:
        wishes = [energy for spec in settings.tolerances if (energy := scout_of(spec)) is not None]
        return [int(np.abs(settings.energies - (wishes or [settings.energies.max()])[0]).argmin())]
    covariance = Covariance(spectra[settings.ascending], np.zeros(len(spectra)))
    enough = (settings.threshold_of(0) or 0.03) ** 2
    chosen: list[int] = []
    free: Bools = np.ones(len(spectra), bool)
    while len(chosen) < min(_MOST_SCOUTS, free.size) and (not chosen or covariance.total() > enough):
        position = int(np.where(free, covariance.gains(), -1).argmax())
        free[position] = False
        covariance.image(position)
        chosen.append(int(settings.ascending[position]))
    return chosen


def furthest(settings: Settings, imaged: np.ndarray) -> int:
    """The energy furthest from all images, for a scan that has no room for spectra."""
    positions = np.argsort(settings.ascending)[imaged]
    gaps = np.abs(np.arange(settings.energies.size)[:, None] - positions).min(axis=1, initial=10**6)
    return int(settings.ascending[gaps.argmax()])


def _normalised(references: Floats) -> Floats:
    """Each reference counting alike, with a total square of 1."""
    norms = np.linalg.norm(references, axis=0)
    return references[:, norms > 0] / norms[norms > 0] / np.sqrt(np.count_nonzero(norms))
