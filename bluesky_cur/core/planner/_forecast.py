"""What a goal's bound will be after some images and a sweep. Errors are squares, in the target's units."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats
from .._tuning import TUNING
from ..certificate import margin, pooled
from ..instrument import at_dwell
from ._goals import Goal
from ._sweeps import Design

#: The relative variance of a Gaussian error's square.
_GAUSSIAN = 2.0


@dataclass(frozen=True)
class _Worth:
    """What the sweeps' readings are worth, by a model of them."""

    #: The error of the fit, but for a factor, and that from interpolating skipped energies.
    fit: float
    skipped: float
    #: Of the probes' estimate: its noise, its relative variance but for a factor, and its number of probes.
    noise: float
    variance: float
    probes: float
    #: The share in it of the probes so far.
    kept: float
    #: The energies that stand for the skipped ones.
    drawn: float


class Forecast:
    """With no step, it gives the bound as it stands. A step changes each term by a model of that term."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._certificate, self.loss = goal, goal.certificate, goal.certificate.loss
        certificate, fit, survey = goal.certificate, self.loss.fit, self.loss.survey
        self._free = survey.settings.dwell is not None
        self._measured = level = 2 * goal.scale  # as a guess, while too few probes lie where the element is
        self._from_fit, variance = 0.0, None
        if certificate.probed is not None:
            variance = certificate.draws[0].variance()[0]
            self._measured = level = certificate.terms["probes"] - certificate.from_skipping
            if self._free:  # Noisy probes say little, and most of the error is then the images' own noise.
                level = np.clip(
                    certificate.from_images_noise, *(level + np.array([-2, 2]) * np.sqrt(variance))
                )
            level = max(level, self._measured / 4, certificate.terms["rounding"])
            self._from_fit = min(certificate.from_fit, level / 2)
        #: What images could take away.
        self.from_images, self._level = level - self._from_fit, level

        # Readings are judged at the error that they will have to certify.
        aim = min(level, TUNING.aim * goal.scale)
        self._levels = fit.levels * aim / level
        strata = self.loss.strata(fit.levels * survey.inferred) + np.finfo(float).tiny
        self._strata = strata / strata.sum() * aim / self.loss.size
        readings = survey.readings
        counts = np.bincount(readings.visit, self.loss.counts[readings.place] > 0, len(readings.blocks))
        each = (readings.visit_sweep >= 0) / (
            self._levels[readings.visit_energy] + fit.visit_noise(self.loss.noise) * self._free
        )
        self._precision = np.bincount(readings.visit_energy, counts * each, self._levels.size)
        self._now = self._worth(None)
        self._kurtosis = _GAUSSIAN * TUNING.along if survey.settings.unit == "line" else _GAUSSIAN
        if variance is not None and self._now.variance:
            self._kurtosis = variance / (self._measured + self._now.noise or 1.0) ** 2 / self._now.variance

    def upper(self, from_images: Floats, design: Design | None) -> Floats:
        """`from_images` is what none, one, two... further images leave, along its last axis."""
        now, terms = self._now, self._certificate.terms
        then = now if design is None or self.loss.survey not in design.surveys else self._worth(design)
        if not then.probes or (then is now and self._certificate.probed is None):
            return np.full_like(from_images, np.inf)
        regressors = (1 + np.arange(from_images.shape[-1]) / self.loss.fit.curves.shape[1]) ** TUNING.dilution
        error = from_images + self._from_fit * regressors * then.fit / (now.fit or 1.0)
        # Probes that say otherwise than this model go on saying it, for their share.
        estimate = np.maximum(error + then.kept * (self._measured - self._level), error / 2)
        skipped = then.skipped / (now.skipped or 1.0)
        between = self._certificate.from_skipping
        variances = [self._kurtosis * then.variance * (estimate + then.noise) ** 2, 0.0]
        freedoms = [
            max(then.probes / (TUNING.along if self.loss.survey.settings.unit == "line" else 1), 1),
            1.0,
        ]
        if draws := self._certificate.draws:
            freedoms[0] = (
                draws[0].variance()[1] * then.probes / (now.probes or 1.0) if then is now else freedoms[0]
            )
        if then.drawn and not self._goal.is_map:
            if skipped == 1 and len(draws) > 1:
                variances[1], freedoms[1] = draws[1].variance()
            else:
                between = then.skipped
                variances[1], freedoms[1] = TUNING.uneven * between**2 / then.drawn, max(then.drawn - 1, 1)
        elif skipped < 1:
            between = 0.0
        estimate, total = estimate + between, sum(variances) + np.finfo(float).tiny
        shares = [(each / total) ** 2 / free for each, free in zip(variances, freedoms, strict=True)]
        freedom = 1 / np.maximum(sum(shares), 1e-9)
        spread = np.sqrt(total) / np.maximum(estimate + then.noise, np.finfo(float).tiny)
        upper = estimate + margin(estimate, then.noise, spread, freedom, self._certificate.risk)
        if self._certificate.probed is not None:
            unlike = terms["unlike pixels"] * estimate / self._certificate.level
            upper += unlike * (TUNING.picked if design is not None and design.picked.size else 1)
            upper += terms["skipped energies"] * skipped
            upper += sum(
                terms[name] for name in ("shared noise", "registration", "beam", "change", "rounding")
            )
        # With nothing to certify, the error counts for more than a narrow bound on it.
        return upper if self._goal.aim else estimate + (upper - estimate) * TUNING.unaimed

    def _worth(self, design: Design | None) -> _Worth:
        loss, survey, is_map = self.loss, self.loss.survey, self._goal.is_map
        (counts, noises), precision = loss.evidence, self._precision
        visited, chances = 1.0 * survey.readings.swept, survey.readings.energy_probabilities
        if design is not None:
            whole, scattered = self._pixels(design)
            noise, chosen = (
                at_dwell(loss.noise, design.dwells) / design.passes * self._free,
                design.chances > 0,
            )
            counts = np.vstack([counts, [whole] if is_map else scattered * chosen * survey.inferred])
            noises = np.vstack([noises, loss.strata(noise * chosen)])
            precision = precision + (whole + scattered) * chosen / (self._levels + noise)
            chances = design.chances if (design.chances > visited).any() else chances
            visited = np.maximum(visited, design.chances)
        # Each visited energy stands for the skipped ones about it.
        order, stands = survey.settings.ascending, np.ones(visited.size)
        if visited.min() < 1:
            stands = (
                1 / np.maximum(gaussian_filter1d(visited[order], 1 / visited.mean()), 0.01)[np.argsort(order)]
            )
        fit = (loss.by_energy * visited * stands) @ (1 / np.where(precision > 0, precision, np.inf))
        skipped = self._goal.gaps.errors(visited == 1) * (1 - visited) @ loss.by_energy * loss.size
        visited, stands = (np.ones(1), np.ones(1)) if is_map else (visited, stands)
        shares, information = pooled(counts, noises, self._strata)
        noise = (visited * stands) @ np.sum(shares * noises, axis=0)
        variance = (visited * (stands * self._strata) ** 2) @ (
            1 / np.where(information > 0, information, np.inf)
        )
        kept = (
            1.0
            if design is None
            else np.average(shares[:-1].sum(axis=0), weights=visited * stands * self._strata)
        )
        return _Worth(
            float(fit),
            float(skipped),
            float(noise * loss.size),
            float(variance / (self._strata.sum() + noise) ** 2),
            float(visited @ counts.sum(axis=0)),
            float(kept),
            float(np.sum(np.where(chances < 1, chances if design and chances is design.chances else 1, 0))),
        )

    def _pixels(self, design: Design) -> tuple[float, float]:
        """The pixels of a visit that count for this goal: whole probes, and scattered ones."""
        survey, index = self.loss.survey, list(design.surveys).index(self.loss.survey)
        width = survey.width
        if self._goal.is_map and survey.settings.unit == "line":
            lines = np.bincount(survey.maps.pixels // survey.settings.unit_width, self.loss.counts > 0)
            width = lines @ lines / lines.sum()
        return design.whole[index] * width, design.scattered[index] * width
