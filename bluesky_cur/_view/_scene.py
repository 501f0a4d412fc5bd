"""What there is to show of a scan, finished or not: its maps, the one that leads, and their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isnan, nan
from typing import Any

import numpy as np

from .._files._paths import printable
from .._result import CURResult, column_names
from ..core._arrays import Floats, Ints
from ..core._chemistry import ChemicalMap
from ._maps import Image, layer_of, species_of
from ._style import value_label
from ._wording import cube_error, energy_unit, error_figures, map_error

#: A `CURSeries`, which lies in a layer above this one.
Series = Any


@dataclass(frozen=True, eq=False)
class Target:
    spec: Mapping[str, Any]
    #: None if it cannot be had, as before the first images, or for a function that was not stored.
    map: ChemicalMap | None
    #: A sentence on its error, or on why there is no map.
    error: str

    @property
    def name(self) -> str:
        return printable(self.spec["name"], limit=24)

    @property
    def is_drawn(self) -> bool:
        return self.map is not None and bool(np.isfinite(self.map.value).any())


@dataclass(frozen=True, eq=False)
class Lead:
    """The large picture, with the sentence on its error. Without a `target` it is an image of the cube."""

    title: str
    image: Image
    error: str
    target: Target | None = None


class Scene:
    """`targets` replaces the scan's own."""

    def __init__(self, result: CURResult, targets: Any = None) -> None:
        self.result = result
        self.settings = settings = result._record.settings
        self.signal = settings.signals[result._signal]
        #: The scan's own targets, by name.
        self.own = {spec["name"]: spec for spec in settings.targets or ()}
        targets = [*self.own] if targets is None else targets
        self.targets = [
            self._own(each) if isinstance(each, str) and each in self.own else self._mapped(result, each)
            for each in (targets if isinstance(targets, list | tuple) else [targets])
        ]

    @cached_property
    def lead(self) -> Lead:
        """The first target that has a map. Or else the edge's position, or else the clearest image."""
        target = next((each for each in self.targets if each.is_drawn), None) or self._edge()
        if target is None or target.map is None:
            return self._clearest_image()
        # Of two fractions, one tells the other.
        image = species_of(target.map) if len(target.map.names) > 2 else layer_of(self.result, target.map)
        return Lead(f"Map of {target.name}", image, target.error, target)

    @cached_property
    def warnings(self) -> list[str]:
        """The scan's, and those of its maps."""
        of_maps = (text for target in self.targets if target.map for text in target.map.warnings)
        return list(dict.fromkeys([*self.result.warnings, *of_maps]))

    @cached_property
    def goal(self) -> Mapping[str, Any] | None:
        """The target that the scan works toward, or None if that is the cube."""
        specs = self.settings.tolerances or (self.result.threshold is None and self.settings.targets)
        return specs[0] if specs else None

    @cached_property
    def course(self) -> Floats:
        """Rows of the dose, the estimate and the bound of `goal`, for each step that has an estimate."""
        further_signal = f"signal_{self.signal}" if self.result._signal else ""
        course = self._course(self.goal["name"] if self.goal else further_signal)
        if isnan(self.result.upper):  # The history of a run in format 1 keeps a bound that was withheld.
            course[-1:, 2] = nan
        return course

    @cached_property
    def swept(self) -> Ints:
        """The energies at which finished sweeps read the panel."""
        blocks = self.result._record.ledger.standing("sweep")
        return np.unique(np.array([block.energy for block in blocks], np.intp))

    def _course(self, name: str) -> Floats:
        """With no name, the first signal's."""
        columns = [column_names(name, key)[-1] if name else key for key in ("estimate", "upper")]
        rows = [[row["fraction"], *(row.get(each, nan) for each in columns)] for row in self.result.history]
        table = np.array(rows, float).reshape(-1, 3)
        return table[np.isfinite(table[:, 1])]

    def _mapped(self, result: CURResult, given: Any) -> Target:
        found = result._map(given)
        return Target(found.target, found, map_error(found, energy_unit(result)))

    def _own(self, name: str) -> Target:
        """A map that is refused must not take the rest of the view with it."""
        spec, result = self.own[name], self.result
        if "function" in spec and not callable(spec["function"]):  # The documents have only its figures.
            text = f"The map of {printable(name)} cannot be drawn without its function."
            for _, estimate, bound in self._course(name)[-1:]:
                text += f" It is {error_figures(estimate, bound, '', result.confidence)}."
            return Target(spec, None, text)
        try:
            # A target with no signal of its own is the first signal's.
            return self._mapped(result.signals[spec.get("signal", self.settings.signals[0])], name)
        except ValueError as problem:
            return Target(spec, None, str(problem))

    def _edge(self) -> Target | None:
        if self.result.imaged.size < 2:  # One image cannot tell chemistry from thickness.
            return None
        try:
            target = self._mapped(self.result, {"kind": "edge"})
        except ValueError:
            return None
        return target if target.is_drawn else None

    def _clearest_image(self) -> Lead:
        """The finished image with most contrast. Until there is one, what has been read of the first."""
        result, record = self.result, self.result._record
        images = {energy: result.image(energy) for energy in record.imaged.tolist()}
        if not images and record.ledger.pending:
            blocks = record.ledger.pending.blocks
            images = {at: record.readings(at, result._signal).reshape(result.shape[1:]) for at in blocks}
        contrast = {
            at: np.std(image[np.isfinite(image)]) for at, image in images.items() if np.isfinite(image).any()
        }
        label = value_label(result.units["value"])
        if not contrast:
            return Lead("No image", Image(np.full(result.shape[1:], nan), label), cube_error(result))
        at = max(contrast, key=contrast.__getitem__)
        title = f"Image at {result.energies[at]:.6g} {energy_unit(result)}".rstrip()
        return Lead(title, Image(images[at], label), cube_error(result))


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
