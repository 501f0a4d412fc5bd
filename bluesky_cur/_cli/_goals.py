"""What a preview varies: the cube's threshold, or a target's tolerance."""

from collections.abc import Sequence
from math import isfinite, nan
from typing import Any

from .._result import CURResult
from .._view._wording import amount, map_unit, percent, round_percent
from ..core._arrays import Floats
from ..core.targets import LABELS, Spec
from ._truth import TrueMap, Truth


class Threshold:
    name, unit = "threshold", "%"
    #: A plot shows values times this.
    scale = 100.0
    #: Nothing is tried outside these, however clean or noisy the cube.
    lowest, highest = 1e-4, 0.9

    def __init__(self, metric: str) -> None:
        self._metric = metric
        self.subject = f"{metric} error"

    def options(self, limit: float | None) -> dict[str, Any]:
        return {"threshold": limit}

    def figures(self, result: CURResult, truth: Truth) -> tuple[float, float, float]:
        """The true error, the bound and the noise floor."""
        return truth.error, result.upper, result.noise_floor

    def scoring(self, cube: Floats, energies: Floats) -> dict[str, Any]:
        """The keywords that have the other methods scored by this error."""
        return {"metric": self._metric}

    def error(self, value: float) -> str:
        return percent(value)

    def limit(self, value: float) -> str:
        return round_percent(value)

    def flag(self, value: float) -> str:
        return f"--threshold {value:g}"


class Tolerance:
    """That of the first target. The others keep their own."""

    name, scale = "tolerance", 1.0
    lowest, highest = 1e-5, 1e4

    def __init__(self, targets: Sequence[Spec]) -> None:
        self._target, *self._others = targets
        self.unit = map_unit(self._target, "eV")
        self.subject = f"error of the {self._target['name']} map"

    def options(self, limit: float | None) -> dict[str, Any]:
        return {"targets": [{**self._target, "tolerance": limit}, *self._others]}

    def figures(self, result: CURResult, truth: Truth) -> tuple[float, float, float]:
        if not result.imaged.size:
            return nan, nan, nan
        found = result._map(self._target["name"])
        return truth.map_error(self._target["name"]), found.bound, found.noise_floor

    def scoring(self, cube: Floats, energies: Floats) -> dict[str, Any]:
        return {"true_map": TrueMap(cube, energies, self._target)}

    def error(self, value: float) -> str:
        return amount(value, self.unit) if isfinite(value) else "-"

    def limit(self, value: float) -> str:
        return f"{value:g} {self.unit}".rstrip()

    def flag(self, value: float) -> str:
        if set(self._target) <= {"kind", "name", "tolerance", "references", *LABELS}:
            return f"--target {self._target['kind']}:{value:g}"
        return f"a tolerance of {value:g}"


Goal = Threshold | Tolerance
