"""What every chemical target is: a few linear functionals of a spectrum, over the element's amount."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._arrays import Bools, Floats, Ints
from ._windows import WHITE_LINE, Windows, edge_windows, electronvolt

#: A target as the user gives it.
Spec = Mapping[str, Any]
#: The default `min_amount`.
MIN_AMOUNT = 0.2
#: In eV. Below it lie the light elements' K edges and the 3d metals' L edges, whose lines a comb can miss.
_SOFT = 1500.0


class Measure:
    """A target on one grid of energies.

    `spectrum`, the sample's mean, fills in the windows that `spec` leaves out.
    """

    #: The keys of a spec that hold windows, and its other keys.
    windows: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[tuple[str, ...]] = ()
    #: The values that the map can take.
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    #: Whether the map has a layer for each of several components.
    layered: ClassVar[bool] = False

    #: Whether the map is a ratio to its last functional.
    divides: ClassVar[bool] = True

    #: (functional, energy). The map is ``offset + scale * the others / the last``, which is the amount.
    functionals: Floats
    offset = 0.0
    scale = 1.0

    def __init__(self, spec: Spec, energies: Floats, spectrum: Floats) -> None:
        self.energies, self.spectrum = energies, spectrum
        self.ascending = order = np.argsort(energies)
        #: The target with everything filled in, and the windows that it left out.
        self.spec: dict[str, Any] = dict(spec)
        self.chosen = [name for name in self.windows if name not in spec]
        if self.chosen:
            found = self.default_windows(energies[order], self.typical[order])
            self.spec |= {name: [float(end) for end in found[name]] for name in self.chosen}
        self.prepare()

    @classmethod
    def check(cls, spec: dict[str, Any], energies: Floats) -> None:
        """Refuse options that cannot work, and put the others in their working form."""

    @classmethod
    def loosest(cls, spec: Spec, energies: Floats) -> float:
        """The error at which the map says nothing."""
        return np.inf

    @property
    def typical(self) -> Floats:
        """The spectrum that the default windows suit."""
        return self.spectrum

    def default_windows(self, energies: Floats, spectrum: Floats) -> Windows:
        return edge_windows(energies, spectrum)

    def prepare(self) -> None:
        """Set `functionals`."""

    def refusal(self) -> str:
        """Why the map would make no sense, and what to give instead. It is empty if the map does."""
        return ""

    def survey(self) -> list[list[float]]:
        """Where spectra must be read to set the map up, beyond the windows that it leans on."""
        return []

    def combine(self, linear: Floats) -> Floats:
        """From (functional, pixel), return the map as (component, pixel)."""
        with np.errstate(all="ignore"):
            return self.offset + self.scale * linear[:-1] / linear[-1]

    def amount(self, linear: Floats) -> Floats:
        """How much of the element each pixel holds."""
        return linear[-1]

    def of_references(self, spectra: Floats, images: Floats, confidence: float) -> Floats | float:
        """The half-widths that references give the map of ``spectra @ images``, (component, pixel)."""
        return 0.0

    def inside(self, window: str) -> Bools:
        low, high = self.spec[window]
        return (self.energies >= low) & (self.energies <= high)

    def indices(self, window: str) -> Ints:
        """The energies inside a window, lowest first."""
        return self.ascending[self.inside(window)[self.ascending]]

    def mean_over(self, window: str) -> Floats:
        inside = self.inside(window)
        return inside / inside.sum()

    @property
    def numerators(self) -> Floats:
        """N, (component, energy), such that the map is ``N @ spectrum / amount`` but for a constant."""
        return self.scale * self.functionals[:-1]

    def present(self, amount: Floats) -> Bools:
        """Where there is enough of the element for a map."""
        known = amount[np.isfinite(amount)]
        least = self.spec.get("min_amount", MIN_AMOUNT) * np.percentile(known, 99) if known.size else np.inf
        return (amount >= least) & (amount > 0)

    @property
    def near_edge(self) -> list[float]:
        """From the end of the default pre-edge to the start of the default post-edge."""
        return [*edge_windows(self.energies[self.ascending], self.typical[self.ascending])["fit"]]

    @property
    def is_soft(self) -> bool:
        return bool(self.energies.min() < _SOFT * electronvolt(self.energies))

    @property
    def unexplored(self) -> list[float]:
        """Where a peak that sets the default windows may lie. A soft edge's can hide in the pre-edge."""
        low, high = self.near_edge
        return [float(self.energies.min()) if self.is_soft else low, high]

    @property
    def heights(self) -> tuple[Floats, float]:
        """The typical spectrum above its pre-edge, lowest energy first, and its edge step."""
        above = (self.typical - self.mean_over("pre") @ self.typical)[self.ascending]
        return above, float(above[self.energies[self.ascending] >= self.near_edge[1]].mean())

    @property
    def is_white_line(self) -> bool:
        above, step = self.heights
        return bool(above.max() > WHITE_LINE * abs(step))
