"""Everything that follows from a ledger's closed steps: instrument, then model, then certificates."""

from dataclasses import replace
from functools import cached_property
from math import nan, sqrt

import numpy as np

from ._tuning import TUNING
from .certificate import CubeError, Health, MapError, certifiable
from .instrument import Alignment, Crossing, Tracker, crossings, current_images, with_gains
from .measurements import Ledger
from .model import Fit, Model, Survey, cross_fit, interpolation, pseudoinverse_fit
from .targets import Spec


class Part:
    """One signal in one region. It has its own model and its own bounds."""

    def __init__(
        self, ledger: Ledger, survey: Survey, signal: int, found: list[Crossing], risk: float
    ) -> None:
        self.survey, self.signal, self.label = survey, signal, survey.maps.label
        self.threshold = survey.settings.threshold_of(signal)
        self._ledger, self._risk = ledger, risk
        ours = current_images(ledger, self.label)
        self._crossings = [each for each in found if each.signal == signal and each.image in ours]

    @cached_property
    def fit(self) -> Fit | None:
        survey = self.survey
        if not (survey.maps.energies.size and survey.readings.sweeps and survey.readings.role.size):
            return None
        skeleton = any(request.skeleton.size for request in survey.readings.sweeps)
        published = survey.settings.strategy == "curiss" and skeleton
        return (pseudoinverse_fit if published else cross_fit)(survey, self.signal)

    @property
    def model(self) -> Model:
        if self.fit is None:
            return interpolation(self.survey.maps, self.signal, self.survey.settings.energies)
        return self.fit.model

    @cached_property
    def scored(self) -> CubeError | None:
        """The probes' residuals, whether or not they are enough for a bound."""
        return CubeError(self.survey, self.fit, self.signal, self._risk) if self.fit else None

    @cached_property
    def cube(self) -> CubeError | None:
        return self.scored if self.fit and not self.survey.complete and certifiable(self.survey) else None

    @cached_property
    def health(self) -> Health | None:
        return Health(self._ledger, self.cube, self._crossings) if self.cube else None

    @cached_property
    def scored_maps(self) -> list[MapError]:
        """The scan's targets in this signal."""
        settings = self.survey.settings
        ours = [spec for spec in settings.targets or () if signal_of(spec, settings.signals) == self.signal]
        return [MapError(self.scored, spec, self._risk) for spec in ours] if self.scored else []

    @property
    def maps(self) -> list[MapError]:
        return self.scored_maps if self.cube else []

    @cached_property
    def squares(self) -> dict[str, float]:
        """The absolute squared errors, and the norms."""
        cube, health = self.cube, self.health
        if cube is None or health is None:
            error = 0.0 if self.survey.complete and self.survey.maps.valid.any() else nan
            norm = float(np.sum(self.survey.maps.values[self.survey.maps.rows(self.signal)] ** 2)) or 1.0
            return dict.fromkeys(["estimate", "lower", "upper"], error) | {
                "noise": nan,
                "total": norm,
                "contrast": norm,
            }
        total = cube.norms["total"]
        estimate = cube.squared + health.gain_variance * total
        return cube.norms | {
            "estimate": estimate,
            "lower": cube.squared / cube.factor,
            "upper": max(cube.upper_squared + health.gain_upper * total, estimate),
            "noise": cube.noise(health.repeated),
        }

    def relative(self, name: str) -> float:
        norm = self.squares[self.survey.settings.metric]
        return sqrt(self.squares[name] / norm) if norm > 0 else nan

    def map_squares(self, found: MapError) -> tuple[float, float, float]:
        """A map's mean squared error: the estimate, and its lower and upper bounds."""
        health = self.health
        gain, most = (health.gain_variance, health.gain_upper) if health else (0.0, 0.0)
        return (
            found.squared + found.from_gain(gain) + found.from_registration / 2,
            found.squared / found.factor,
            found.squared * found.factor
            + found.allowance
            + found.from_gain(max(most, gain))
            + TUNING.registration * found.from_registration,
        )


def signal_of(spec: Spec, signals: tuple[str, ...]) -> int:
    return signals.index(spec["signal"]) if "signal" in spec else 0


class Analysis:
    """It depends on the ledger's settings and closed steps alone.

    `tracker` only saves repeating work. A stored `alignment` is taken as it is.
    """

    def __init__(
        self, ledger: Ledger, tracker: Tracker | None = None, alignment: Alignment | None = None
    ) -> None:
        self.ledger = ledger = ledger.copy(closed=True)
        self.settings = settings = ledger.settings
        self.tracker = tracker or Tracker()
        # The confidence holds for all conditions together.
        conditions = sum(settings.threshold_of(signal) is not None for signal in range(len(settings.signals)))
        self.risk = (
            (1 - settings.confidence) / max(conditions + len(settings.tolerances), 1) / len(settings.regions)
        )
        if alignment is not None:
            self._arrange(replace(alignment, gains={}), alignment)
            return
        self._arrange(self.tracker.align(ledger))
        if self.tracker.jumped and any(part.health and part.health.fault == "changed" for part in self.parts):
            self._arrange(
                self.tracker.align(ledger, jumps=False)
            )  # It was not this sample that the check found.

    def _arrange(self, aligned: Alignment, stored: Alignment | None = None) -> None:
        ledger, count = self.ledger, len(self.settings.signals)
        found = crossings(ledger, aligned)
        self._aligned = stored or with_gains(aligned, found, count)
        self.surveys = {label: Survey(ledger, self._aligned, label) for label in self.settings.regions}
        self.parts = [
            Part(ledger, survey, signal, found, self.risk)
            for signal in range(count)
            for survey in self.surveys.values()
        ]

    @cached_property
    def alignment(self) -> Alignment:
        rejected = {step for part in self.parts if part.health for step in part.health.rejected}
        return replace(self._aligned, rejected=tuple(sorted(rejected)))

    def of(self, signal: int) -> list[Part]:
        return [part for part in self.parts if part.signal == signal]
