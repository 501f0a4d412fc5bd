"""The edge's position by the integral method."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Floats
from ._measure import Measure, edge_windows


class Edge(Measure):
    """The top of the `edge` window, less the integral over it of the normalised spectrum."""

    windows = ("pre", "post", "edge")

    def default_windows(self, energies: Floats, spectrum: Floats) -> Mapping[str, tuple[float, float]]:
        return edge_windows(energies, spectrum)

    def prepare(self, spectrum: Floats) -> None:
        inside = np.flatnonzero(self.inside("edge"))
        inside = inside[np.argsort(self.energies[inside])]
        steps, weights = np.diff(self.energies[inside]), np.zeros(self.energies.size)
        weights[inside] = (np.append(steps, 0) + np.append(0, steps)) / 2
        self._top, pre = self.energies[inside[-1]], self.mean_over("pre")
        self.functionals = np.array([weights - weights.sum() * pre, self.mean_over("post") - pre])

    def combine(self, linear: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._top - linear[:1] / linear[1]

    @property
    def numerators(self) -> Floats:
        return -self.functionals[:1]
