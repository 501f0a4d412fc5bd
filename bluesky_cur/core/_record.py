"""A scan as a plain value: its readings, its finished model if it has one, and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan, nan

import numpy as np

from . import _summary
from ._analysis import Analysis
from ._arrays import Bools, Floats, Ints
from ._cube import Cube
from ._outcome import Outcome
from ._report import Report
from ._settings import Settings
from .instrument import resampled
from .readings import Block, Ledger, Prior, visit_durations

#: The maps and spectra that a prior hands on.
_PRIOR_RANK = 4


@dataclass(frozen=True, eq=False)
class Record:
    """With no `stored` outcome, as while a scan runs or after it was killed, one is fitted afresh."""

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
        """A fresh fit has a bound only if one was published for its readings."""
        if self.stored is not None:
            return self.stored
        last = self.reports[-1] if self.reports else None
        bounded = last is not None and last.step == len(self.ledger.steps) - 1 and not isnan(last.upper)
        return _summary.outcome(self.analysis, withheld=not bounded)

    @cached_property
    def analysis(self) -> Analysis:
        """Today's analysis of the steps that the outcome rests on."""
        ledger = self.ledger.copy(closed=True)
        if self.stored is not None:
            ledger.steps = ledger.steps[: self.stored.steps]
        return Analysis(ledger)

    @cached_property
    def cubes(self) -> list[Cube]:
        """One for each signal."""
        return [Cube(self.settings, each) for each in self.outcome.signals]

    def continued(self, ledger: Ledger) -> "Record":
        return replace(self, ledger=ledger, stored=None)

    def with_step(self, report: Report, details: Sequence[dict]) -> "Record":
        """Add a step's figures. They take the place of any that it had under earlier settings."""
        reports = [*(each for each in self.reports if each.step != report.step), report]
        kept = [row for row in self.details if row["step"] != report.step]
        return Record(self.ledger, None, reports, [*kept, *details])

    def withheld(self, signal: int) -> bool:
        return isnan(self.outcome.signals[signal].figures.upper)

    @property
    def seconds(self) -> float:
        """Modelled from the costs."""
        return sum(visit_durations(self.ledger)) if self.settings.costs else nan

    @property
    def imaged(self) -> Ints:
        """The energies of the finished images, in the order taken."""
        images = (step for step in self.ledger.steps if step.request.kind == "image")
        return np.array(list(dict.fromkeys(energy for step in images for energy in step.blocks)), np.intp)

    def dose(self) -> Floats:
        """The exposures that each pixel was sent, counted by their dwell, over those of a full scan."""
        return self.ledger.doses().reshape(self.settings.shape) / self.settings.energies.size

    def readings(self, energy: int, signal: int) -> Floats:
        """The latest readings at one energy, each at its nearest pixel of the sample, with NaN elsewhere."""
        image = np.full(self.settings.n_pixels, nan)
        for block in self._visits.get(energy, ()):
            read = block.read
            pixels, inside = self.outcome.alignment.nearest(block, block.pixels[read], self.settings.shape)
            image[pixels] = block.values[signal, read][inside]
        return image

    def measured(self, energy: int) -> Bools:
        return ~np.isnan(self.readings(energy, 0)) & ~self.ledger.excluded & self.settings.region

    @cached_property
    def _visits(self) -> dict[int, list[Block]]:
        found: dict[int, list[Block]] = {}
        for block in self.ledger.blocks():
            found.setdefault(block.energy, []).extend(filter(None, (block.lock, block)))
        return found

    def carried_on(self, settings: Settings) -> Ledger:
        """A ledger that starts from this scan's readings, under new settings for the same grid."""
        ledger = self.ledger.copy(settings)
        ledger.confine()
        ledger.mark_break()
        return ledger

    def as_prior(self, settings: Settings, *, same_grid: bool) -> Prior:
        """The first signal's leading components, for a scan with these settings."""
        ours, models = self.settings, self.outcome.signals[0].models.values()
        if not models or not self.ledger.sweeps:
            raise ValueError("prior has no model to learn from: it ended before its first sweep did.")
        # A factor of the covariance between energies, which is never formed.
        factors = []
        for model in models:
            powers, vectors = np.linalg.eigh(model.images @ model.images.T)
            factors.append(model.spectra @ vectors * np.sqrt(np.maximum(powers, 0)))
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
        for model in models:
            leading[:, model.pixels] = spectra.T @ model.spectra @ model.images
        if self.ledger.prior is not None and (motion := self.analysis.alignment.motion):
            # Shifts that are too small to show must not add up over a series.
            shift = np.append(motion.unshown, [0, 0])
            leading = np.array([resampled(each.reshape(ours.shape), shift).ravel() for each in leading])
        # Pixels that gave spectra are spared in the next scan, until that would be half of them.
        used = [
            ours.pixels_of(step.request.units) for step in self.ledger.steps if step.request.kind == "sweep"
        ]
        if self.ledger.prior is not None and self.ledger.prior.burnt.size < ours.pixels.size / 2:
            used.append(self.ledger.prior.burnt)
        return Prior(leading, moved * strengths, np.unique(np.concatenate(used)))
