"""An oxidation state: an edge position or a share, calibrated on standards whose valence is known."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .. import _checks
from .._arrays import Floats
from ._edge import Edge
from ._measure import Spec
from ._references import Referenced, moved, names_of
from ._share import Share

#: A line that explains less than this share of the variance of the standards' valences is no calibration.
_LEAST_EXPLAINED = 0.5
#: The line is not trusted further than this beyond the standards' valences.
_FURTHEST = 1.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """The straight line ``valence = intercept + slope * position`` through the standards.

    Attributes
    ----------
    names : tuple of str
    positions, valences : numpy.ndarray
        Each standard's edge position or share, and the valence that it was given.
    slope, intercept : float
    scatter, freedom : float
        The standard deviation of a compound's valence about the line, and its degrees of freedom.
    from_energy : float
        The standard deviation that the error of the standards' shift in energy gives every valence.
    """

    names: tuple[str, ...]
    positions: Floats
    valences: Floats
    slope: float
    intercept: float
    scatter: float
    freedom: float
    from_energy: float

    def __repr__(self) -> str:
        return (
            f"<Calibration on {len(self.names)} standards: slope {self.slope:.3g}, "
            f"scatter {self.scatter:.2g} in valence>"
        )

    def half_width(self, valence: Any, confidence: float) -> Floats:
        """Half of the prediction interval: the sample's compound lies off the line as the standards do."""
        fitted, level = self.intercept + self.slope * self.positions, (1 + confidence) / 2
        leverage = 1 / fitted.size + (valence - fitted.mean()) ** 2 / np.sum((fitted - fitted.mean()) ** 2)
        of_line = stdtrit(min(self.freedom, 1e6), level) * self.scatter * np.sqrt(1 + leverage)
        return np.hypot(of_line, ndtri(level) * self.from_energy)

    @property
    def is_sound(self) -> bool:
        """Whether the standards' positions follow their valences at all."""
        left = self.valences - self.intercept - self.slope * self.positions
        differ = np.ptp(self.positions) > 1e-9 * np.abs(self.positions).max()
        return bool(differ and np.var(left) <= (1 - _LEAST_EXPLAINED) * np.var(self.valences))


class Valence(Referenced):
    """Goes before the measure that it calibrates, among the bases of a class."""

    options = (*Referenced.options, "by", "valences", "scatter")

    @classmethod
    def check(cls, spec: dict[str, Any], energies: Floats) -> None:
        count, given = len(spec["references"][0]), spec.get("valences")
        valences = _checks.numbers("A target's valences", [] if given is None else given)
        if valences.shape != (count,) or not np.isfinite(valences).all() or not np.ptp(valences):
            raise ValueError(
                f"A 'valence' target needs 'valences': a number for each of its {count} references, in their "
                f"order and not all the same. It has {given!r:.80}."
            )
        spec["valences"] = valences.tolist()
        if "scatter" in spec:
            spec["scatter"] = _checks.positive("A target's scatter", spec["scatter"], "in valence")
        if count == 2 and "scatter" not in spec:
            raise ValueError(
                "A line through two standards cannot show its own error. Add a third, or give 'scatter': the "
                "standard deviation of a compound's valence about such a line, such as 0.1."
            )

    @classmethod
    def loosest(cls, spec: Spec, energies: Floats) -> float:
        return max(float(np.ptp(spec["valences"])), 1.0)

    def prepare(self) -> None:
        super().prepare()
        self.calibration = line = self._calibrated()
        if line.is_sound:
            self.offset, self.scale = line.intercept + line.slope * self.offset, line.slope * self.scale

    def refusal(self) -> str:
        line, low, high = self.calibration, min(self.spec["valences"]), max(self.spec["valences"])
        if refusal := super().refusal():
            return refusal
        if not line.is_sound:
            found = ", ".join(f"{each:.6g}" for each in line.positions)
            return (
                f"The standards give {found} for their {self.spec['by']}, which does not follow the valences "
                f"{self.spec['valences']}. Check their order, {list(line.names)!r:.200}, and the windows."
            )
        linear = self.functionals @ self.spectrum[:, None]
        valence = self.combine(linear).item()
        if not self.amount(linear).item() > 0 or low - _FURTHEST <= valence <= high + _FURTHEST:
            return ""
        return (
            f"The sample's valence would be {valence:.3g}, far outside its standards' {low:g} to {high:g}. "
            "Give standards that span it, or the right 'shift' between their energy scale and the scan's."
        )

    def survey(self) -> list[list[float]]:
        """A shift shows in the peaks above the edge, while the edge itself moves with the valence too."""
        return [self.near_edge] if self.spec.get("energy_error") else []

    def of_references(self, spectra: Floats, images: Floats, confidence: float) -> Floats | float:
        if not self.calibration.is_sound:
            return 0.0
        return self.calibration.half_width(self.combine(self.functionals @ spectra @ images), confidence)

    @np.errstate(all="ignore")
    def _calibrated(self) -> Calibration:
        """The least-squares line, while the map is still the position."""
        valences = np.array(self.spec["valences"])
        standards = moved(self.energies, self.references, np.array([0, self.spec.get("energy_error", 0)]))
        positions, displaced = (self.combine(self.functionals @ each)[0] for each in standards)
        apart = positions - positions.mean()
        slope = float(apart @ valences / (apart @ apart))
        left, freedom = valences - valences.mean() - slope * apart, float(valences.size - 2)
        scatter = sqrt(left @ left / freedom) if freedom else 0.0
        if "scatter" in self.spec:
            scatter, freedom = max(scatter, self.spec["scatter"]), inf
        intercept = float(valences.mean() - slope * positions.mean())
        from_energy = abs(slope * float(np.mean(displaced - positions)))
        return Calibration(
            names_of(self.spec), positions, valences, slope, intercept, scatter, freedom, from_energy
        )


class ValenceByEdge(Valence, Edge):
    pass


class ValenceByShare(Valence, Share):
    pass
