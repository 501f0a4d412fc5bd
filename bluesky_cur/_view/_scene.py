"""What the panels and the words are made from: a result, its chemical maps, and its errors step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isnan, nan
from typing import Any

import numpy as np

from .._files._details import scored_tests
from .._files._paths import printable
from .._result import CURResult, column_names
from ..core._arrays import Floats
from ..core._chemistry import ChemicalMap
from ._glimpse import Glimpse
from ._wording import map_unit

#: A `CURSeries`, which lies in a layer above this one.
Series = Any

_KEYS = ("estimate", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Errors:
    """An error and its bounds at each step that has an estimate. `dose` is a share of a full scan."""

    dose: Floats
    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Target:
    """A chemical target, as far as it is known."""

    spec: Mapping[str, Any]
    unit: str
    course: Errors
    #: None before the first images are finished, and for a function that was not stored.
    map: ChemicalMap | None
    #: (component, y, x)
    half_widths: Floats | None

    @property
    def name(self) -> str:
        return printable(self.spec["name"], limit=16)

    @property
    def figures(self) -> tuple[float, float]:
        """The present estimate and bound."""
        if self.map is not None:
            return self.map.estimate, self.map.bound
        return (self.course.estimate[-1], self.course.upper[-1]) if self.course.dose.size else (nan, nan)


class Scene:
    """`targets` replaces the scan's own. Only a target that the scan did not have needs a new assessment."""

    def __init__(self, result: CURResult, targets: Any = None) -> None:
        self.result = result
        self.glimpse = Glimpse(result._record, result._signal)
        self.settings = settings = self.glimpse.settings
        self.signal = settings.signals[result._signal]
        self._own = {spec["name"]: spec for spec in settings.targets or ()}
        if targets is None:
            targets = [*self._own]
        self.targets = [
            self._target(each) for each in (targets if isinstance(targets, list | tuple) else [targets])
        ]

    @property
    def has_panel(self) -> bool:
        """Whether the method was today's. The releases that wrote formats 1 to 3 had no panel or spline."""
        return self.result._circumstances.format > 3

    @cached_property
    def warnings(self) -> list[str]:
        """The scan's, and those of the maps that are shown."""
        of_maps = (text for target in self.targets if target.map for text in target.map.warnings)
        return list(dict.fromkeys([*self.result.warnings, *of_maps]))

    @cached_property
    def course(self) -> Errors:
        """The cube's error."""
        course = self._course(f"signal_{self.signal}" if self.result._signal else "")
        if isnan(self.result.upper):  # The history of a run in format 1 keeps a bound that was withheld.
            course.upper[-1:] = nan
        return course

    @cached_property
    def tests(self) -> list[dict[str, float]]:
        """The test images' scores, which are kept for the first signal only."""
        return [] if self.result._signal else scored_tests(self.result)

    @cached_property
    def others(self) -> dict[str, Errors]:
        """The errors of this signal's regions and of the other signals, by a label for each."""
        settings, ours = self.settings, f"{self.signal}_" * (len(self.settings.signals) > 1)
        regions = settings.regions if settings.labels is not None else ()
        names = {f"region {label}": f"region_{ours}{label}" for label in regions}
        names |= {
            printable(name, limit=10): f"signal_{name}" for name in settings.signals if name != self.signal
        }
        return {label: self._course(name) for label, name in names.items()}

    def _course(self, name: str) -> Errors:
        """With no name, the first signal's."""
        columns = [column_names(name, key)[-1] if name else key for key in _KEYS]
        rows = [[row["fraction"], *(row.get(each, nan) for each in columns)] for row in self.result.history]
        table = np.array(rows, float).reshape(-1, 4)
        return Errors(*table[np.isfinite(table[:, 1])].T)

    def _target(self, given: Any) -> Target:
        result, energy_unit = self.result, self.result.units["energy"]
        if isinstance(given, str) and (spec := self._own.get(given)):
            widths = self.glimpse.half_widths(given)
            can_map = spec["kind"] != "function" or callable(spec["function"])
            # A target with no signal of its own is the first signal's.
            owner = result.signals[spec.get("signal", self.settings.signals[0])]
            found = owner._map(given) if can_map and (widths is not None or owner.upper == 0) else None
            spec = found.target if found else spec
            widths = _half_widths(found) if found and found.calibration else widths
            return Target(spec, map_unit(spec, energy_unit), self._course(given), found, widths)
        found = result._map(given)
        point = np.array([[result.fraction, found.estimate, nan, found.bound]])
        course = Errors(*point[np.isfinite(point[:, 1])].T)
        return Target(found.target, map_unit(found.target, energy_unit), course, found, _half_widths(found))


def is_series(given: Any) -> bool:
    """Tell a series from a scan, and refuse what is neither."""
    if not (isinstance(given, CURResult) or hasattr(type(given), "new_species")):
        raise ValueError(
            "result must be a CURResult or a CURSeries, such as load_result or "
            f"load_series gives, not {given!r:.80}."
        )
    return not isinstance(given, CURResult)


def leader(series: Series) -> CURResult:
    """The first cube with spectra, whose windows every step's map uses."""
    first: CURResult = next((result for result in series if result.sweeps), series[0])
    return first


def _half_widths(found: ChemicalMap) -> Floats:
    return np.fmax(found.upper - found.value, found.value - found.lower).reshape(-1, *found.amount.shape)
