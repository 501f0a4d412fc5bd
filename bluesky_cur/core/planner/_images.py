"""Which energies to image, and what that would take off an error.

The whole spectra say how each energy's residual would predict the others'. To that is added what they may
have missed: a shifted edge, the references, and whatever the scattered probes show that they do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Bools, Floats, Ints
from .._settings import Settings
from .._tuning import TUNING
from ..certificate import Loss, MapLoss
from ..instrument import at_dwell
from ..measurements import Prior
from ..model import Fit, nearby
from ..targets import scouts_of

_MOST_SCOUTS, _MOST_SPECTRA, _MOST_FACTORS = 3, 256, 24
_STRETCHES = 12
#: Edge shifts that an unseen species might have, as shares of the number of energies.
_SHIFTS = np.array([-0.06, -0.03, -0.015, 0.015, 0.03, 0.06])


@dataclass
class Belief:
    """A spectrum's error is ``factors @ z`` plus white noise, and an image reads it with `noise`.

    The first axis of each array holds alternatives, which have images of their own dwells.
    """

    #: (alternative, energy, factor)
    factors: Floats
    #: (alternative, energy): the white part that counts as error, and the variance of an image's reading.
    white: Floats
    noise: Floats
    slopes: Floats | None = None

    @property
    def total(self) -> Floats:
        return np.sum(self._seen() ** 2, axis=(1, 2)) + self.white @ self._by_energy()

    def gains(self, *, white: bool) -> Floats:
        """What an image at each energy would take off the total, with or without its white part."""
        seen, shared = self._seen(), np.sum(self.factors**2, axis=2)
        squares = np.sum((self.factors @ (seen.transpose(0, 2, 1) @ seen)) * self.factors, axis=2)
        if not white:
            return squares / (shared + self.noise)
        # An image also stands for its own white part, and for how that adds to the rest.
        both = shared if self.slopes is None else np.sum((self.slopes.T @ seen) * self.factors, axis=2)
        return (squares + 2 * self.white * both + self.white**2 * self._by_energy()) / (shared + self.noise)

    def image(self, energies: Ints) -> None:
        """Condition each alternative on the value at one energy."""
        at = np.arange(energies.size), energies
        rows, noise = self.factors[at], self.noise[at]
        variances = np.sum(rows**2, axis=1) + noise
        steps = rows / (variances + np.sqrt(variances * noise))[:, None]
        self.factors = self.factors - (self.factors @ rows[:, :, None]) * steps[:, None]
        self.factors[at] *= (self.white[at] == 0)[:, None]
        self.white[at] = 0

    def _seen(self) -> Floats:
        return self.factors if self.slopes is None else self.slopes @ self.factors

    def _by_energy(self) -> Floats:
        return np.ones(self.white.shape[1]) if self.slopes is None else np.sum(self.slopes**2, axis=0)


def belief(loss: Loss, error: float, dwells: Floats, prior: Prior | None) -> Belief:
    """In the target's units. `error` is the part of its squared error that images could take away."""
    fit, survey = loss.fit, loss.fit.survey
    white = loss.noise.sum(axis=0) if survey.settings.dwell is None else np.zeros(fit.levels.size)
    white = np.minimum(white, fit.levels) * survey.inferred
    shown = _shown(loss)
    # What shows at imaged energies too, as an error of interpolation does, is nothing that images cure.
    curable = _left_by_images(fit, shown, TUNING.cured) if survey.registered else shown
    seen = np.hstack([curable, _lacking(fit, np.sum(shown**2, axis=1) + white)])
    rate, white_part = error / loss.size, float(loss.by_energy @ white)
    shared = max(rate - white_part, rate / 10)
    # At an imaged energy, the only error is that image's noise, and what it does to the rest is known.
    left, others = fit.left_in_images, np.ones((white.size, 1))
    others[survey.maps.energies] = 0
    left = left * np.sqrt(min((1 - TUNING.doubt) * shared / (loss.of(left).sum() or 1.0), 1))
    rest, seen, unseen = shared - loss.of(left).sum(), seen * others, _unseen(loss, prior) * others
    # What the spectra do not account for is put down to unseen species.
    missing = max(rest - loss.of(seen).sum(), TUNING.doubt * rest)
    factors = np.hstack([seen, unseen * np.sqrt(missing / (loss.of(unseen).sum() or 1.0))])
    factors = np.hstack([left, factors * np.sqrt(rest / (loss.of(factors).sum() or 1.0))])
    factors = factors @ np.linalg.eigh(factors.T @ factors)[1][:, -_MOST_FACTORS:]
    noise = np.maximum(
        at_dwell(loss.noise[:, None], dwells[:, None]) * (TUNING.smooth if survey.settings.dwell else 1),
        1e-3 * fit.levels,
    )
    slopes = None
    if isinstance(loss, MapLoss):
        slopes = np.vstack([loss.slopes / np.sqrt(len(loss.slopes)), loss.through_amount])
    return Belief(
        np.repeat(factors[None], dwells.size, axis=0) * np.sqrt(loss.size),
        np.tile(white * min(0.95 * rate / (white_part or 1.0), 1) * loss.size, (dwells.size, 1)),
        noise * loss.size,
        slopes,
    )


def best_images(
    beliefs: Sequence[Belief], weights: Floats, free: Bools, count: int, species: int, *, again: bool
) -> tuple[Ints, Floats]:
    """Choose images greedily. With `again`, an energy may be chosen twice.

    The first `species` of them are chosen to tell species apart, and not to reproduce a full scan's noise.
    Return their energies, (alternative, image), and each belief's total after none, one, two... of them,
    (alternative, images, belief).
    """
    allowed = np.tile(free, (len(beliefs[0].white), 1))
    chosen, totals = [], [[each.total for each in beliefs]]
    for taken in range(count if again else min(count, int(free.sum()))):
        gains = np.tensordot(weights, [each.gains(white=taken >= species) for each in beliefs], 1)
        chosen.append(np.where(allowed, gains, -np.inf).argmax(axis=1))
        allowed[np.arange(len(allowed)), chosen[-1]] = again
        for each in beliefs:
            each.image(chosen[-1])
        totals.append([each.total for each in beliefs])
    return np.array(chosen, np.intp).reshape(-1, len(allowed)).T, np.transpose(totals, (2, 0, 1))


def _shown(loss: Loss) -> Floats:
    """The components of the whole spectra's residuals that stand out of their noise, (energy, factor)."""
    fit, survey, readings = loss.fit, loss.fit.survey, loss.fit.survey.readings
    order, first = survey.settings.ascending, readings.columns[0]
    noise = fit.visit_noise(loss.noise)[readings.visit]
    use = fit.fitted & survey.inferred[readings.energy]
    residuals, variances = (
        readings.spectra(np.where(use, each, np.nan))[order]
        for each in (fit.seen / np.sqrt(fit.sizes[readings.place]), noise)
    )
    counts = (loss.counts * fit.sizes)[readings.place[first]] / readings.probability[first]
    sweeps, found, weights = readings.visit_sweep[readings.visit[first]], [np.zeros((order.size, 1))], [0.0]
    for sweep in np.unique(sweeps[counts > 0]):
        columns = np.flatnonzero((sweeps == sweep) & (counts > 0))
        columns = columns[:: 1 + columns.size // _MOST_SPECTRA]
        rows = np.flatnonzero(np.isfinite(residuals[:, columns]).any(axis=1))
        if rows.size < 2:
            continue
        levels = fit.levels[order][rows]
        roots = np.sqrt(np.maximum(np.nanmean(variances[np.ix_(rows, columns)], axis=1), 0.05 * levels))
        white = np.nan_to_num(residuals[np.ix_(rows, columns)]) / roots[:, None] / np.sqrt(columns.size)
        vectors, values, _ = np.linalg.svd(white, full_matrices=False)
        factors = vectors * _shrunk(values**2, rows.size / columns.size) ** 0.5
        # Between the energies that were read, a residual is as large as the error there allows.
        factors = (factors * (roots / np.sqrt(levels))[:, None])[:, factors.any(axis=0)]
        spread = [np.interp(np.arange(order.size), rows, each, left=0, right=0) for each in factors.T]
        found.append(np.reshape(spread, (-1, order.size)).T * np.sqrt(fit.levels[order])[:, None])
        weights.append(columns.size * (levels.sum() / (levels.sum() + roots @ roots)) ** 2)
    shares = np.sqrt(np.array(weights) / (sum(weights) or 1.0))
    return np.hstack([each * share for each, share in zip(found, shares, strict=True)])[np.argsort(order)]


def _shrunk(powers: Floats, ratio: float) -> Floats:
    """From a sample covariance's eigenvalues in unit noise, the variance of the signal along each vector
    (Donoho, Gavish and Johnstone, Ann. Statist. 46, 1742).
    """
    gap = np.maximum(powers - 1 - ratio, 2 * np.sqrt(ratio))
    spike = (gap + np.sqrt(np.maximum(gap**2 - 4 * ratio, 0))) / 2
    return np.where(gap > 2 * np.sqrt(ratio), (spike**2 - ratio) / (spike + ratio), 0)


def _lacking(fit: Fit, shown: Floats) -> Floats:
    """Narrow peaks where the scattered probes fare much worse than the whole spectra, as on a layer."""
    order = fit.survey.settings.ascending
    lacking = fit.levels[order] - 2 * nearby(shown[order])
    if fit.survey.settings.dwell:  # Below the noise of the best readings, a level is mostly chance.
        noise = np.full(order.size, np.inf)
        np.minimum.at(noise, fit.survey.readings.visit_energy, fit.visit_noise(fit.mean_noise))
        lacking -= noise[order]
    peaks = []
    for _ in range(4):
        peaks.append(
            np.exp(-(((np.arange(order.size) - lacking.argmax()) / TUNING.nearby) ** 2) / 2)
            * np.sqrt(max(lacking.max(), 0))
        )
        lacking = lacking - 2 * peaks[-1] ** 2
    # Beside an image, what is still lacking is readings of the right places, which no image gives.
    return _left_by_images(fit, np.transpose(peaks)[np.argsort(order)], TUNING.beside)


def _unseen(loss: Loss, prior: Prior | None) -> Floats:
    """What the images leave of species that the whole spectra may have missed."""
    fit, settings = loss.fit, loss.fit.survey.settings
    order, steps = settings.ascending, np.arange(settings.energies.size)
    # Species differ most by where their edge lies, so allow for the mean spectrum, shifted.
    mean = gaussian_filter1d(fit.mean_spectrum[order], 1.0, mode="nearest")
    shifted = np.transpose([np.interp(steps + shift, steps, mean) - mean for shift in _SHIFTS * steps.size])
    given = [settings.references, *(spec.get("references") for spec in settings.tolerances)]
    named = [_normalised(np.array(each)) for each in given if each is not None]
    named += [prior.spectra / np.linalg.norm(prior.spectra)] if prior else []
    factors = np.hstack(
        [shifted[np.argsort(order)] / np.sqrt(_SHIFTS.size), *(each * np.linalg.norm(mean) for each in named)]
    )
    # Or they differ along some stretch of energies, wherever there is error and no image.
    width = steps.size / _STRETCHES
    bumps = np.exp(-(((steps[:, None] / width - np.arange(_STRETCHES + 1)) / 1.5) ** 2))[np.argsort(order)]
    anywhere = _left_by_images(fit, bumps * np.sqrt(fit.levels)[:, None], TUNING.beside)
    return np.hstack(
        [_left_by_images(fit, factors * np.sqrt(TUNING.unseen), 1.0), anywhere * np.sqrt(TUNING.anywhere)]
    )


def _left_by_images(fit: Fit, factors: Floats, share: float) -> Floats:
    """Condition on the images, each known to within this share of the error at its energy."""
    known = Belief(factors[None], np.zeros((1, len(factors))), share * fit.levels[None])
    for energy in fit.survey.maps.energies:
        known.image(energy[None])
    return known.factors[0]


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
        wishes = next(filter(None, map(scouts_of, settings.tolerances)), [settings.energies.max()])
        return list(dict.fromkeys(int(np.abs(settings.energies - wish).argmin()) for wish in wishes))
    flat = np.zeros((1, len(spectra)))
    known = Belief(spectra[None], flat, flat + 1e-12)
    chosen, totals = best_images([known], np.ones(1), flat[0] == 0, _MOST_SCOUTS, 0, again=False)
    needed = totals[0, :-1, 0] > (settings.threshold_of(0) or TUNING.nominal) ** 2
    return list(chosen[0, needed].tolist())


def furthest(settings: Settings, imaged: Ints) -> int:
    """The energy furthest from all images, for a scan that has no room for spectra."""
    positions = np.argsort(settings.ascending)[imaged]
    gaps = np.abs(np.arange(settings.energies.size)[:, None] - positions).min(axis=1, initial=10**6)
    return int(settings.ascending[gaps.argmax()])


def _normalised(references: Floats) -> Floats:
    """Each reference counting alike, with a total square of 1."""
    norms = np.linalg.norm(references, axis=0)
    return references[:, norms > 0] / norms[norms > 0] / np.sqrt(np.count_nonzero(norms))
