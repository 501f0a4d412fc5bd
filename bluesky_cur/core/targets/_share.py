"""One peak's share of two."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Floats
from ._measure import Measure, edge_windows


class Share(Measure):
    """The mean over `part`, as a share of that and the mean over `rest`, each above the pre-edge."""

    windows = ("pre", "part", "rest")

    def default_windows(self, energies: Floats, spectrum: Floats) -> Mapping[str, tuple[float, float]]:
        """`part` is the upper of the two highest peaks, and `rest` the lower."""
        inner = spectrum[1:-1]
        peaks = 1 + np.flatnonzero((inner > spectrum[:-2]) & (inner >= spectrum[2:]))
        first = peaks[spectrum[peaks].argmax()] if peaks.size else spectrum.argmax()
        apart = np.flatnonzero(np.abs(np.arange(spectrum.size) - first) > 2)
        others = np.intersect1d(peaks, apart) if np.isin(peaks, apart).any() else apart
        rest, part = sorted([first, others[spectrum[others].argmax()] if others.size else 0])
        half = (energies[part] - energies[rest]) / 4
        around = {"rest": energies[rest], "part": energies[part]}
        return edge_windows(energies, spectrum) | {
            name: (at - half, at + half) for name, at in around.items()
        }

    def prepare(self, spectrum: Floats) -> None:
        part = self.mean_over("part") - self.mean_over("pre")
        self.functionals = np.array([part, part + self.mean_over("rest") - self.mean_over("pre")])

    def combine(self, linear: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return linear[:1] / linear[1]

    @property
    def numerators(self) -> Floats:
        return self.functionals[:1]
