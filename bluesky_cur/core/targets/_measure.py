"""What every chemical target is: a few linear functionals of a spectrum, over the element's amount."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._arrays import Bools, Floats, Ints

#: A target as the user gives it.
Spec = Mapping[str, Any]
#: The lowest and highest energy of each, by name.
Windows = dict[str, tuple[float, float]]
#: The default `min_amount`.
MIN_AMOUNT = 0.2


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
        self.energies = energies
        self.ascending = order = np.argsort(energies)
        #: The target with everything filled in.
        self.spec: dict[str, Any] = dict(spec)
        if missing := [name for name in self.windows if name not in spec]:
            found = self.default_windows(energies[order], spectrum[order])
            self.spec |= {name: [float(end) for end in found[name]] for name in missing}
        self.prepare()

    @classmethod
    def check(cls, spec: dict[str, Any], energies: Floats) -> None:
        """Refuse options that cannot work, and put the others in their working form."""

    def default_windows(self, energies: Floats, spectrum: Floats) -> Windows:
        return edge_windows(energies, spectrum)

    def prepare(self) -> None:
        """Set `functionals`."""
        raise NotImplementedError

    def combine(self, linear: Floats) -> Floats:
        """From (functional, pixel), return the map as (component, pixel)."""
        with np.errstate(all="ignore"):
            return self.offset + self.scale * linear[:-1] / linear[-1]

    def amount(self, linear: Floats) -> Floats:
        """How much of the element each pixel holds."""
        return linear[-1]

    def inside(self, window: str) -> Bools:
        low, high = self.spec[window]
        return (self.energies >= low) & (self.energies <= high)

    def indices(self, window: str) -> Ints:
        """The energies inside a window, lowest first."""
        return self.ascending[self.inside(window)[self.ascending]]

    def mean_over(self, window: str) -> Floats:
        inside = self.inside(window)
        return inside / inside.sum()

    def moved(self, spectra: Floats, shift: float) -> Floats:
        """Spectra, (energy, spectrum), moved up in energy."""
        at, ordered = self.energies[self.ascending], spectra[self.ascending]
        return np.transpose([np.interp(self.energies - shift, at, each) for each in ordered.T])

    @property
    def numerators(self) -> Floats:
        """N, (component, energy), such that the map is ``N @ spectrum / amount`` but for a constant."""
        return self.scale * self.functionals[:-1]

    def present(self, amount: Floats) -> Bools:
        """Where there is enough of the element for a map."""
        known = amount[np.isfinite(amount)]
        least = self.spec.get("min_amount", MIN_AMOUNT) * np.percentile(known, 99) if known.size else np.inf
        return (amount >= least) & (amount > 0)


def edge_windows(energies: Floats, spectrum: Floats) -> Windows:
    """Windows before, across and after the main rise of an ascending spectrum."""
    peak = max(int(spectrum.argmax()), 1)
    rise = spectrum - spectrum[: peak + 1].min()
    top = int(np.argmax(rise >= 0.9 * rise[peak]))
    below = np.flatnonzero(rise[:top] <= 0.1 * rise[peak])
    foot = int(below[-1]) if below.size else 0
    top = max(top, foot + 1)
    width = energies[top] - energies[foot]
    last_pre = max(energies[foot] - width, energies[foot // 3])
    first_post = min(energies[top] + 2 * width, energies[(top + 2 * (energies.size - 1)) // 3])
    return {
        "pre": (energies[0], last_pre),
        "edge": (energies[foot], energies[top]),
        "post": (first_post, energies[-1]),
        "fit": (last_pre, first_post),
    }
