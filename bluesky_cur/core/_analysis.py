"""Everything that follows from a ledger's closed steps: instrument, then model, then certificates."""

from dataclasses import replace
from functools import cached_property
from math import nan

import numpy as np

from ._arrays import Floats
from .certificate import Certificate, Change, CubeLoss, Health, MapLoss
from .instrument import Alignment, Crossing, Tracker, crossings, current_images, noise_of, with_gains
from .measurements import Ledger
from .model import Fit, Model, PseudoinverseFit, Survey, interpolation
from .targets import Measure, Spec, measure_of

#: A fit to changed readings hides some of the change, so it is found again from the corrected ones.
_ROUNDS = 2


class Part:
    """One signal in one region. It has its own model and its own certificates."""

    def __init__(
        self,
        ledger: Ledger,
        alignment: Alignment,
        survey: Survey,
        signal: int,
        found: list[Crossing],
        risk: float,
    ) -> None:
        self.survey, self.signal, self.label = survey, signal, survey.maps.label
        self.threshold, self._risk = survey.settings.threshold_of(signal), risk
        self._ledger, self._alignment, ours = ledger, alignment, current_images(ledger, self.label)
        self._crossings = [each for each in found if each.signal == signal and each.image in ours]
        #: The scan's targets in this signal. The analysis fills them in: all regions share their windows.
        self.measures: list[Measure] = []

    @cached_property
    def fit(self) -> Fit | None:
        survey = self.survey
        if not (survey.maps.energies.size and survey.readings.sweeps and survey.readings.role.size):
            return None
        skeleton = any(request.skeleton.size for request in survey.readings.sweeps)
        return (PseudoinverseFit if survey.settings.strategy == "curiss" and skeleton else Fit)(
            survey, self.signal
        )

    @property
    def model(self) -> Model:
        survey = self.survey
        if self.fit is None:
            return interpolation(
                survey.maps, self.signal, survey.settings.energies, survey.denoised[self.signal][0]
            )
        return self.fit.model

    @cached_property
    def health(self) -> Health | None:
        return Health(self._ledger, self.change, self._crossings, self._risk) if self.change else None

    @cached_property
    def change(self) -> Change | None:
        return Change(self._ledger, self._alignment, self.fit) if self.fit else None

    @cached_property
    def scored(self) -> Certificate | None:
        """The cube's certificate, whether or not there are probes enough for figures."""
        if not (self.fit and self.health and self.change):
            return None
        return Certificate(CubeLoss(self.fit), self.health, self.change, self._risk)

    @property
    def cube(self) -> Certificate | None:
        return self.scored if self.scored and self.scored.probed and not self.survey.complete else None

    @cached_property
    def maps(self) -> list[Certificate]:
        return [self.certify(measure, self._risk) for measure in self.measures] if self.cube else []

    def certify(self, measure: Measure, risk: float) -> Certificate:
        assert self.fit and self.health and self.change and self.scored
        skipped = max(int(np.sum(~self.survey.readings.swept)), 1) * self.scored.loss.size
        return Certificate(
            MapLoss(self.fit, measure), self.health, self.change, risk, self.scored.from_skipping / skipped
        )

    @property
    def displaced(self) -> list[Certificate]:
        """The certificates of targets that shifts which were left alone change by half of their limit."""
        if self.cube is None:
            return []
        tolerances = [each.spec.get("tolerance", np.inf) for each in self.measures]
        limits = np.square([(self.threshold or np.inf) * self.norm**0.5, *tolerances])
        found = zip([self.cube, *self.maps], limits, strict=True)
        return [each for each, limit in found if limit < np.inf and each.shifts.left > limit / 4]

    @cached_property
    def squares(self) -> dict[str, float]:
        """The cube's absolute squared errors, and its norms."""
        if (cube := self.cube) is None:
            error = 0.0 if self.survey.complete and self.survey.maps.valid.any() else nan
            norm = float(np.sum(self.survey.maps.values[self.survey.maps.rows(self.signal)] ** 2)) or 1.0
            return {
                "estimate": error,
                "lower": error,
                "upper": error,
                "noise": nan,
                "total": norm,
                "contrast": norm,
            }
        norms = {name: norm + cube.terms["probes"] for name, norm in cube.fit.norms.items()}
        return norms | {
            "estimate": cube.estimate,
            "lower": cube.lower,
            "upper": cube.upper,
            "noise": cube.floor,
        }

    @property
    def norm(self) -> float:
        return self.squares[self.survey.settings.metric]


def signal_of(spec: Spec, signals: tuple[str, ...]) -> int:
    return signals.index(spec["signal"]) if "signal" in spec else 0


def _mean_spectrum(parts: list[Part]) -> Floats:
    spectra = [part.fit.mean_spectrum for part in parts if part.fit]
    return np.average(spectra, axis=0, weights=[part.survey.maps.valid.sum() for part in parts])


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
            # It was not this sample that the check found.
            self._arrange(self.tracker.align(ledger, jumps=False))
        # These two ask for the sample itself. Otherwise small shifts are part of a full scan.
        if (settings.dwell or settings.drift == "follow") and self.displaced:
            self._arrange(replace(self._aligned, gains={}, registered=True))
        for _ in range(_ROUNDS):
            found = {
                (part.label, part.signal): part.change and part.change.correction() for part in self.parts
            }
            if not (restorations := {at: each for at, each in found.items() if each}):
                break
            self._arrange(replace(self._aligned, gains={}, restorations=restorations))

    def _arrange(self, aligned: Alignment, stored: Alignment | None = None) -> None:
        ledger, count = aligned.restored(self.ledger), len(self.settings.signals)
        noises = [noise_of(ledger, signal, self.settings.pixels) for signal in range(count)]
        found = crossings(ledger, aligned, noises)
        self._aligned = stored or with_gains(aligned, found, count)
        self.surveys = {}
        for label, pixels in self.settings.regions.items():
            if len(self.settings.regions) > 1:  # Each may be of another material, with a noise of its own.
                noises = [noise_of(ledger, signal, pixels) for signal in range(count)]
            self.surveys[label] = Survey(ledger, self._aligned, label, noises)
        self.parts = [
            Part(ledger, self._aligned, survey, signal, found, self.risk)
            for signal in range(count)
            for survey in self.surveys.values()
        ]
        for spec in self.settings.targets or ():
            parts = [part for part in self.of(signal_of(spec, self.settings.signals)) if part.fit]
            if parts:
                measure = measure_of(spec, self.settings.energies, _mean_spectrum(parts))
                for part in parts:
                    part.measures.append(measure)

    @cached_property
    def alignment(self) -> Alignment:
        rejected = {step for part in self.parts if part.health for step in part.health.rejected}
        return replace(self._aligned, rejected=tuple(sorted(rejected)))

    @property
    def displaced(self) -> list[Certificate]:
        """The certificates of targets that are changed by real shifts which were left alone."""
        return [each for part in self.parts if self.tracker.stirs for each in part.displaced]

    def of(self, signal: int) -> list[Part]:
        return [part for part in self.parts if part.signal == signal]
