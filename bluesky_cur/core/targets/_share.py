"""One peak's share of two."""

import numpy as np

from .._arrays import Floats
from ._measure import Measure, Windows, edge_windows


class Share(Measure):
    """The mean over `part`, as a share of that and the mean over `rest`, each above the pre-edge."""

    windows = ("pre", "part", "rest")

    def default_windows(self, energies: Floats, spectrum: Floats) -> Windows:
        """`part` is the upper of the two highest peaks, and `rest` the lower."""
        inner = spectrum[1:-1]
        peaks = 1 + np.flatnonzero((inner > spectrum[:-2]) & (inner >= spectrum[2:]))
        first = peaks[spectrum[peaks].argmax()] if peaks.size else spectrum.argmax()
        apart = np.flatnonzero(np.abs(np.arange(spectrum.size) - first) > 2)
        others = np.intersect1d(peaks, apart) if np.isin(peaks, apart).any() else apart
        rest, part = sorted([first, others[spectrum[others].argmax()] if others.size else 0])
        half = (energies[part] - energies[rest]) / 4
        return edge_windows(energies, spectrum) | {
            "rest": (energies[rest] - half, energies[rest] + half),
            "part": (energies[part] - half, energies[part] + half),
        }

    def prepare(self) -> None:
        part = self.mean_over("part") - self.mean_over("pre")
        self.functionals = np.array([part, part + self.mean_over("rest") - self.mean_over("pre")])
