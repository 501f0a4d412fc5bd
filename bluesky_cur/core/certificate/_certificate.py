"""The certificate: a target's squared error, as a sum of named terms."""

from functools import cached_property
from math import nan

import numpy as np
from scipy.special import ndtri

from .._arrays import Floats
from .._tuning import TUNING
from ..model import ROUNDING
from ._bound import Estimate
from ._change import Change
from ._health import Health
from ._loss import Loss
from ._shifts import Shifts
from ._unlike import excess


class Certificate:
    """One target in one region. Errors are squares, in the target's own units.

    With a free dwell they are against the sample without noise, and otherwise against a full scan.
    """

    def __init__(self, loss: Loss, health: Health, change: Change, risk: float, skipped: float = 0.0) -> None:
        """`skipped` is the squared error of interpolating an energy, for each unit of size."""
        self.loss, self.fit, self.risk = loss, loss.fit, risk
        self.draws = loss.draws(self.fit.unseen)
        #: None if too few probes stand for the target. The figures are then NaN.
        self.probed = Estimate.of(self.draws) if self.draws else None
        self.shifts = Shifts(loss)
        self._health, self._change, self._skipped = health, change, skipped

    @cached_property
    def terms(self) -> dict[str, float]:
        """What the upper bound is the sum of."""
        if self.probed is None:
            return {"probes": nan}
        swept = self.fit.survey.readings.swept
        plausible = self.probed.value + self.probed.error
        return {
            # Noisy probes can show less than is known to be there.
            "probes": max(self.probed.value, min(self.from_images_noise, plausible)),
            "sampling": self.probed.margins(self.risk)[1],
            "unlike pixels": float(self.allowances.sum()),
            # The errors within a gap between visited energies are alike.
            "skipped energies": self._skipped
            * self.loss.size
            * (self.loss.by_energy @ ~swept)
            / swept.mean(),
            "shared noise": min(self._shared_noise, self.probed.value),
            "registration": TUNING.registration * self.shifts.doubt if self.fit.survey.registered else 0.0,
            "beam": max(self._health.gain_upper, self._health.gain_variance) * self.by_gain,
            "change": self._from_change,
            "rounding": ROUNDING**2 * self.by_gain,
        }

    @property
    def upper(self) -> float:
        return sum(self.terms.values())

    @property
    def estimate(self) -> float:
        return self.terms["probes"] + self._health.gain_variance * self.by_gain + sum(self._changed)

    @property
    def lower(self) -> float:
        return self.probed.value - self.probed.margins(self.risk)[0] if self.probed else nan

    @cached_property
    def floor(self) -> float:
        """The error that its own noise gives a full scan."""
        survey, loss = self.fit.survey, self.loss
        if not survey.noises[self.fit.signal].known:
            return nan
        floor = float(loss.by_energy @ loss.noise.sum(axis=0)) * loss.size
        return (
            floor
            if survey.settings.dwell
            else min(floor, self.terms["probes"] + self.terms.get("shared noise", 0))
        )

    @cached_property
    def by_gain(self) -> float:
        """The error if each energy had a gain of its own, with a variance of 1."""
        return float(self.loss.by_energy @ self.fit.squares(self.loss.counts))

    @property
    def level(self) -> float:
        """The probes' estimate, or its standard error if it is lost in their noise."""
        found = max(self.probed.value, self.probed.error) if self.probed else nan
        return max(found, ROUNDING**2 * self.by_gain)

    @cached_property
    def allowances(self) -> Floats:
        """The error allowed for at each pixel that is unlike the probes."""
        most = np.minimum(self.level * excess(self.fit), self.by_gain)  # No error is larger than the signal.
        return most * self.loss.counts * self.fit.sizes / (self.loss.size or 1.0)

    @cached_property
    def from_images_noise(self) -> float:
        """The error that follows from the noise which is left in the images."""
        return float(self.loss.of(self.fit.left_in_images).sum()) * self.loss.size

    @cached_property
    def from_fit(self) -> float:
        """The part of the estimate that more readings at each energy would take away."""
        seen = self.loss.draws(self.fit.seen)
        return max(self.draws[0].total - seen[0].total, 0) / 2 if seen else nan

    @cached_property
    def from_skipping(self) -> float:
        """The part that visiting the skipped energies would."""
        return self.loss.interpolated if self.probed else 0.0

    @cached_property
    def _changed(self) -> tuple[float, float]:
        return self._change.error(self.loss)

    @property
    def _from_change(self) -> float:
        """Its margin is independent of the probes', so the two add as squares."""
        assert self.probed
        squared, variance = self._changed
        own = (np.sqrt(squared) - ndtri(self.risk) * np.sqrt(variance)) ** 2 - squared - variance
        sampling = self.probed.margins(self.risk)[1]
        return squared + variance + float(np.hypot(own, sampling)) - sampling

    @property
    def _shared_noise(self) -> float:
        """A full scan would share the images' noise. That hides some of a map's error against the sample."""
        fit, survey, loss = self.fit, self.fit.survey, self.loss
        if not (survey.keeps_readings and survey.noises[fit.signal].known):
            return 0.0
        noise, imaged = loss.noise.sum(axis=0), survey.maps.energies
        passed = fit.curves[:, : imaged.size] * np.sqrt(noise[imaged])
        hidden = np.sum(loss.of(passed) - loss.of(passed * survey.inferred[:, None]))
        return max(float(hidden - loss.by_energy @ (noise * survey.inferred)), 0) * loss.size
