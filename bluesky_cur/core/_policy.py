"""What to measure next, and when to stop."""

from functools import cached_property
from math import inf, isnan, nan

import numpy as np

from . import _adaptive, _curiss, _health, _warnings
from ._arrays import Floats
from ._assessment import Assessment, assessable
from ._choice import Choice, Situation, image
from ._energies import next_energies
from ._fit import Fit, cross_fit, interpolation, pseudoinverse_fit
from ._ledger import Ledger, Step
from ._model import Model
from ._noise import Noise, squared_noise
from ._report import Report
from ._request import Request, Stop
from ._survey import Survey

#: Repeats may disagree, beyond their noise, by this share of the error that the scan claims.
_TOLERATED = 0.5


class Policy:
    """Answers depend only on the ledger's settings and closed steps, so a new Policy on a copy agrees."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._latest: State | None = None

    def ask(self) -> Request | Stop:
        """Choose the next step. No request may be open."""
        return self.state.answer

    def report(self) -> Report:
        """Assess the closed steps."""
        return self.state.report

    def model(self) -> Model:
        """Return the fit that `report` assesses."""
        state = self.state
        return state.fit.model if state.fit else interpolation(state.survey)

    def uncertainty(self) -> Floats:
        """Return each pixel's expected root-mean-square error over the flat grid; NaN where unknown."""
        state, settings = self.state, self.ledger.settings
        survey = state.survey
        expected = state.assessment.uncertainty if state.assessment else 0.0 if survey.complete else nan
        grid = np.full(settings.n_pixels, nan)
        grid[settings.pixels] = np.where(survey.predicted, expected, np.where(survey.valid, 0.0, nan))
        return grid

    @property
    def state(self) -> "State":
        if self._latest is None or self._latest.survey.n_steps != len(self.ledger.steps):
            self._latest = State(self.ledger, self._latest)
        return self._latest


class State:
    """Everything that follows from one set of closed steps, worked out when first needed."""

    def __init__(self, ledger: Ledger, earlier: "State | None") -> None:
        self.ledger = ledger.copy()
        self.ledger.pending = None
        self.settings = ledger.settings
        self.survey: Survey = Survey(ledger, earlier.survey if earlier else None)
        if earlier and earlier.survey.spectra is self.survey.spectra and "noise" in vars(earlier):
            self.noise = earlier.noise

    @cached_property
    def noise(self) -> Noise | None:
        order, values = self.settings.ascending, self.survey.spectra.values
        noise = squared_noise(values if (np.diff(order) > 0).all() else values[order])
        return None if noise is None else Noise(noise.sum(axis=1)[np.argsort(order)], noise.sum(axis=0))

    @cached_property
    def fit(self) -> Fit | None:
        survey = self.survey
        if not survey.images or not survey.spectra.places.size:
            return None
        if self.settings.strategy == "curiss" and not survey.spectra.is_probe.all():
            return pseudoinverse_fit(survey)
        return cross_fit(survey, survey.energies)

    @cached_property
    def assessment(self) -> Assessment | None:
        if self.fit and assessable(self.survey) and not self.survey.complete:
            return Assessment(self.survey, self.fit)
        return None

    @cached_property
    def noise_floor(self) -> float:
        return self.assessment.noise_floor(self.noise) if self.assessment else nan

    @cached_property
    def check(self) -> Step | None:
        """The health check, as it would be made now."""
        return self.ledger.prepare(_health.check_request(self.survey)) if self.fit else None

    @cached_property
    def room(self) -> int:
        """The exposures left in the budget, less those kept back for the health check."""
        left = self.settings.budget - self.ledger.planned
        survey, settings = self.survey, self.settings
        paid_for = survey.valid if settings.flown and settings.unit == "pixel" else survey.predicted
        if left >= paid_for.sum() * (settings.energies.size - survey.energies.size):
            return left  # a scan that measures everything needs no check
        return max(left - _health.most_exposures(settings), 0)

    @cached_property
    def choice(self) -> Choice:
        if self.survey.complete:
            return Choice(reason="complete", images=0, exposures=0, cost=0)
        # A check that passes must leave the decision as it was, so it is not counted here.
        steps = [step for step in self.ledger.steps if step.request.kind != "repeat"]
        spent = sum(step.seconds(self.settings, self.settings.prices) for step in steps)
        rng = np.random.default_rng([self.settings.seed, len(steps)])
        situation = Situation(self.survey, self.assessment, self.noise_floor, self.room, spent, rng)
        return (_curiss if self.settings.strategy == "curiss" else _adaptive).choose(situation)

    @cached_property
    def health(self) -> list[_health.Health]:
        """The outcome of each check so far, on the scale of the scan's metric."""
        norms = self.assessment.norms if self.assessment else {"total": 1.0, "contrast": 1.0}
        scale = np.sqrt(norms["total"] / norms[self.settings.metric]) if norms[self.settings.metric] else 1.0
        checks = [step for step in self.ledger.steps if step.request.kind == "repeat"]
        found = [_health.compare(self.survey, step, self.noise) for step in checks]
        return [_health.Health(scale * one.disagreement, scale * one.beyond_noise) for one in found]

    @cached_property
    def answer(self) -> Request | Stop:
        upper = self.assessment.upper if self.assessment else inf
        tolerated = _TOLERATED * max(upper, self.settings.threshold or 0)
        if self.noise is None:  # the residual, which holds the noise, has to stand in for it
            tolerated *= 6
        if any(one.beyond_noise > tolerated for one in self.health):
            return self._stop("inconsistent")
        for request in self.choice.requests:
            if self._affordable(request):
                return request
        reason = self.choice.reason
        if reason == "complete" or not self.assessment or self.check is None:
            return self._stop(reason)
        if self.ledger.steps[-1].request.kind == "repeat":
            return self._stop("inconsistent" if isnan(self.health[-1].disagreement) else reason)
        if self.ledger.planned + self.check.exposures.sum() <= self.settings.budget:
            return self.check.request
        rest = image(next(next_energies(self.survey)))  # so little is left that it costs less than the check
        return rest if self._affordable(rest) else self._stop("budget")

    @cached_property
    def report(self) -> Report:
        survey, settings, choice = self.survey, self.settings, self.choice
        figures: dict[str, float] = {}
        if self.assessment:
            figures = self.assessment.figures(np.random.default_rng([settings.seed, survey.n_steps, 1]))
        elif survey.complete and survey.valid.any():
            figures = {
                name: 0.0
                for name in Report.__annotations__
                if "estimate" in name or name.endswith(("lower", "upper"))
            }
        return Report(
            step=survey.n_steps - 1,
            fraction=self.ledger.fraction,
            n_images=survey.energies.size,
            n_spectra=survey.spectra.places.size,
            n_probes=survey.spectra.n_probes,
            n_excluded=int(np.count_nonzero(~survey.valid)),
            confidence=settings.confidence,
            noise_floor=self.noise_floor,
            forecast_images=float(choice.images),
            forecast_fraction=self.ledger.fraction + choice.exposures / settings.full_scan,
            forecast_seconds=float(choice.cost) if settings.costs else nan,
            disagreement=float(self.health[-1].disagreement) if self.health else nan,
            **figures,
        )

    def _affordable(self, request: Request) -> bool:
        # Settings guarantee the first image, even where nothing is left for a check.
        return not self.ledger.steps or 0 < self.ledger.prepare(request).exposures.sum() <= self.room

    def _stop(self, reason: str) -> Stop:
        if not self.survey.valid.any():
            reason = "failed"
        return Stop(reason, _warnings.explain(reason, self.report, self.survey, self.choice.n_unlike))
