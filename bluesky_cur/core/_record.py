"""A scan as a plain value: its measurements, what was certified of them, and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan, nan

import numpy as np

from . import _summary
from ._analysis import Analysis
from ._arrays import Floats, Ints
from ._outcome import Outcome
from ._report import Report
from ._settings import Settings
from .instrument import current_images, resampled
from .measurements import Ledger, Prior, visit_durations
from .model import Reconstruction

#: The maps and spectra that a prior hands on.
_PRIOR_RANK = 4


@dataclass(frozen=True, eq=False)
class Record:
    """`outcome` may rest on fewer steps than the ledger has. With None, one is fitted, and has no bound."""

    ledger: Ledger
    stored: Outcome | None
    reports: Sequence[Report] = ()
    #: Each step's figures for each signal, region and target: as the stream `target_error` holds them.
    details: Sequence[dict] = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        return self.ledger.settings

    @cached_property
    def outcome(self) -> Outcome:
        return self.stored or _summary.outcome(self.analysis, withheld=True)

    @cached_property
    def analysis(self) -> Analysis:
        """Today's analysis of the certified steps. Only what was not stored is taken from it."""
        ledger = self.ledger.copy(replace(self.settings, targets=None), closed=True)
        if self.stored is not None:
            ledger.steps = ledger.steps[: self.stored.steps]
        return Analysis(ledger, alignment=self.stored.alignment if self.stored else None)

    @cached_property
    def cubes(self) -> list[Reconstruction]:
        """One for each signal."""
        outcome = self.outcome
        return [
            Reconstruction(self.ledger, outcome.steps, outcome.alignment, each.models, signal)
            for signal, each in enumerate(outcome.signals)
        ]

    def continued(self, ledger: Ledger) -> "Record":
        return replace(self, ledger=ledger)

    def with_step(self, report: Report, outcome: Outcome, details: Sequence[dict]) -> "Record":
        """Add a step's figures. They take the place of any that it had under earlier settings."""
        reports = [*(each for each in self.reports if each.step != report.step), report]
        kept = [row for row in self.details if row["step"] != report.step]
        return Record(self.ledger, outcome, reports, [*kept, *details])

    def uncertainty(self, signal: int) -> Floats:
        return self.outcome.signals[signal].uncertainty.values

    def error_by_energy(self, signal: int) -> Floats:
        return self.outcome.signals[signal].error_by_energy.copy()

    @property
    def committed(self) -> float:
        """The dose once the open step is finished."""
        ledger = self.ledger
        return ledger.dose + float(np.sum(ledger.doses(finished=True) - ledger.doses()))

    @property
    def withheld(self) -> bool:
        return isnan(self.outcome.signals[0].figures.upper)

    @property
    def fraction(self) -> float:
        return self.ledger.fraction

    @property
    def retakes(self) -> int:
        return self.ledger.retakes

    @property
    def sweeps(self) -> int:
        return self.ledger.sweeps

    @property
    def excluded(self) -> np.ndarray:
        return self.ledger.excluded.reshape(self.settings.shape).copy()

    @property
    def seconds(self) -> float:
        """Modelled from the costs."""
        return sum(visit_durations(self.ledger)) if self.settings.costs else nan

    @property
    def imaged(self) -> Ints:
        """The energies of the finished images, in the order taken."""
        return np.array(list(dict.fromkeys(block.energy for block in current_images(self.ledger))), np.intp)

    def dose(self) -> Floats:
        """The exposures that each pixel was sent, counted by their dwell, over those of a full scan."""
        settings = self.settings
        return self.ledger.doses().reshape(settings.shape) * settings.pixels.size / settings.full_scan

    def carried_on(self, settings: Settings) -> Ledger:
        """A ledger that starts from this scan's readings, under new settings for the same grid."""
        ledger = self.ledger.copy(settings)
        ledger.mark_break()
        return ledger

    def as_prior(self, settings: Settings, *, same_grid: bool) -> Prior:
        """The first signal's leading components, for a scan with these settings."""
        ours, cube = self.settings, self.cubes[0]
        if not cube.maps or not self.ledger.sweeps:
            raise ValueError("prior has no model to learn from: it ended before its first sweep did.")
        curves = {
            label: np.vstack([model.coefficients, model.offset]).T
            for label, model in self.outcome.signals[0].models.items()
        }
        # A factor of the covariance between energies, which is never formed.
        factors = []
        for label, maps in cube.maps.items():
            powers, vectors = np.linalg.eigh(maps.gram(maps.valid.astype(float)))
            factors.append(curves[label] @ vectors * np.sqrt(np.maximum(powers, 0)))
        spectra, values, _ = np.linalg.svd(np.hstack(factors), full_matrices=False)
        spectra = spectra[:, : min(_PRIOR_RANK, max(np.count_nonzero(values > 1e-6 * values[0]), 1))]
        if not values[0]:
            raise ValueError("prior has no model to learn from: its cube is zero.")
        order = ours.ascending
        moved = np.array(
            [np.interp(settings.energies, ours.energies[order], each[order]) for each in spectra.T]
        ).T
        strengths = values[: spectra.shape[1]] / values[0]
        if not same_grid:
            return Prior(None, moved * strengths)
        leading = np.full((spectra.shape[1], ours.n_pixels), nan)
        for label, maps in cube.maps.items():
            mix = spectra.T @ curves[label]
            leading[:, maps.pixels] = np.where(maps.valid, mix[:, :-1] @ maps.values + mix[:, -1:], nan)
        alignment = self.outcome.alignment
        if not alignment.registered:  # Shifts that are left alone must not add up over a series.
            offset = alignment.drift(current_images(self.ledger)[0])
            leading = np.array([resampled(each.reshape(ours.shape), offset).ravel() for each in leading])
        whole = [
            ours.pixels_of(step.request.whole) for step in self.ledger.steps if step.request.kind == "sweep"
        ]
        earlier = self.ledger.prior.burnt if self.ledger.prior else whole[0][:0]
        burnt = np.unique(
            np.concatenate([*whole, earlier if earlier.size < ours.pixels.size / 2 else earlier[:0]])
        )
        return Prior(leading, moved * strengths, burnt)
