"""The blind estimate of a fit's error, and its bounds."""

from functools import cached_property
from math import inf, nan, sqrt

import numpy as np

from ._arrays import Floats
from ._bound import Spread
from ._fit import Fit
from ._misfit import Misfit
from ._model import Model
from ._noise import Noise
from ._novelty import Novelty, draw_sizes, excess_of
from ._survey import Survey
from .certificate._estimator import squared_error
from .certificate._paper_intervals import bootstrap_interval, gaussian_interval


def assessable(survey: Survey) -> bool:
    """Whether there are images, and two probes that were drawn by chance."""
    return bool(survey.images and np.count_nonzero(survey.spectra.probabilities < 1) >= 2)


def unmeasured_total(survey: Survey, at_probes: Floats) -> float:
    """Estimate a quantity's sum over the predicted pixels from its values at the probes' pixels."""
    probabilities = survey.spectra.probabilities
    return squared_error(survey.spectra.per_probe(at_probes) * (1 - probabilities), probabilities)


class Assessment:
    """Squared errors are absolute here; `relative` turns one into the figure that users see."""

    def __init__(self, survey: Survey, fit: Fit) -> None:
        self.survey, self.fit = survey, fit
        settings, spectra = survey.settings, survey.spectra
        self.squared = unmeasured_total(survey, fit.residuals)
        self._per_probe = spectra.per_probe(fit.residuals)
        self.novelty = Novelty(survey, fit)
        sizes = survey.sizes[spectra.places[spectra.is_probe]]
        self._extent = unmeasured_total(survey, sizes)

        # Sizes and distances are known at every pixel, so they show how easy or hard the probes were.
        hardness = draw_sizes(sizes, fit.distances)
        sampled = unmeasured_total(survey, hardness)
        self._ratio = float(
            draw_sizes(survey.sizes, self.novelty.distances).sum(where=survey.predicted) / sampled
        )
        terms, probabilities = self._per_probe, spectra.probabilities
        if settings.unit == "line":
            # A ratio estimator: only what hardness does not explain counts as spread.
            evenly = probabilities / np.sum(1 - probabilities)
            terms = terms + self.squared * (evenly - spectra.per_probe(hardness) / sampled)
        else:  # One pixel's hardness is too noisy a guide to narrow the bound. It may only widen it.
            self._ratio = max(self._ratio, 1.0)
        self.spread = Spread.of(terms, probabilities, settings.unit, spectra.draws, self.novelty.spread())

        self.excess = float(self.novelty.excess.sum())
        # The part of the excess that the probes stand for is in their residuals already.
        self._excess_seen = unmeasured_total(survey, excess_of(fit.distances, sizes))
        self._misfit = Misfit(survey, fit, self._rate(self.squared))
        self.norms = {name: norm + self.squared for name, norm in _squared_norms(survey, fit).items()}

    def bound(self, model: Model, squared: float, excess: float, fresh_probes: int = 0) -> float:
        """The upper bound for this model, estimate and excess, with these probes or a fresh draw."""
        settings = self.survey.settings
        if fresh_probes:
            factor = self.spread.redrawn(fresh_probes, settings.unit).factor(settings.confidence)
        else:
            factor = max(self._ratio * self.spread.factor(settings.confidence), 1.0)
        rate = self._rate(squared)
        allowance = rate * max(excess - self._excess_seen, 0) + self._misfit.allowance(model, rate)
        return self.relative(squared * factor + allowance)

    def relative(self, squared: float, metric: str | None = None) -> float:
        norm = self.norms[metric or self.survey.settings.metric]
        if norm > 0:
            return sqrt(squared / norm)
        return 0.0 if squared == 0 else inf

    @property
    def estimate(self) -> float:
        return self.relative(self.squared)

    @cached_property
    def upper(self) -> float:
        return self.bound(self.fit.model, self.squared, self.excess)

    def excess_that_matters(self, error: float) -> float:
        """The excess at which one pixel would be four times worse than this relative error allows."""
        allowance = error**2 * self.norms[self.survey.settings.metric] / self.survey.valid.sum()
        return 16 * allowance / self._rate(self.squared)

    def noise_floor(self, noise: Noise | None) -> float:
        """The error of a perfect model against a noisy full scan."""
        if noise is None:
            return nan
        spectra = self.survey.spectra
        per_pixel = noise.by_spectrum
        return self.relative(unmeasured_total(self.survey, per_pixel[spectra.is_probe]) + per_pixel.sum())

    @cached_property
    def uncertainty(self) -> Floats:
        """The expected root-mean-square error of each predicted pixel's spectrum."""
        survey = self.survey
        shares = (survey.sizes + self.novelty.distances) * survey.predicted
        squared = self.squared * shares / shares.sum() + self._rate(self.squared) * self.novelty.excess
        return np.sqrt(squared / survey.settings.energies.size)

    def figures(self, rng: np.random.Generator) -> dict[str, float]:
        """The estimates and intervals, under the names that a `Report` gives them."""
        confidence, probabilities = self.survey.settings.confidence, self.survey.spectra.probabilities
        figures = {
            "estimate": self.estimate,
            "estimate_abs": sqrt(self.squared),
            "estimate_total": self.relative(self.squared, "total"),
            "estimate_contrast": self.relative(self.squared, "contrast"),
            "lower": self.relative(self.squared * min(self._ratio, 1.0) / self.spread.factor(confidence)),
            "upper": self.upper,
        }
        unmeasured = self._per_probe * (1 - probabilities)
        intervals = {
            "gaussian": gaussian_interval(unmeasured, probabilities, confidence),
            "bootstrap": bootstrap_interval(unmeasured, probabilities, confidence, rng),
        }
        for name, (lower, upper) in intervals.items():
            figures |= {f"{name}_lower": self.relative(lower**2), f"{name}_upper": self.relative(upper**2)}
        return figures

    def _rate(self, squared: float) -> float:
        """The squared residual per unit of size."""
        return max(squared / self._extent, self.fit.least_rate)


def _squared_norms(survey: Survey, fit: Fit) -> dict[str, float]:
    """The reconstruction's squared norm, whole and with each pixel's mean removed, without forming it."""
    gram = np.zeros_like(fit.gram)
    for block, images in survey.blocks():
        regressors = np.vstack([images, survey.predicted[block]])
        gram += regressors @ regressors.T
    curves, spectra = np.vstack([fit.model.coefficients, fit.model.offset]), survey.spectra

    def norm(curves: Floats, measured: float) -> float:
        return max(float(np.sum(curves * (gram @ curves)) + measured), 0.0)

    return {
        "total": norm(curves, spectra.squared_norms.sum()),
        "contrast": norm(curves - curves.mean(axis=1, keepdims=True), spectra.squared_contrast),
    }
