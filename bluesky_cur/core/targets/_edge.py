"""The edge's position by the integral method."""

import numpy as np

from ._measure import Measure


class Edge(Measure):
    """The top of the `edge` window, less the integral over it of the normalised spectrum."""

    windows = ("pre", "post", "edge")
    scale = -1.0

    def prepare(self) -> None:
        inside, pre = self.indices("edge"), self.mean_over("pre")
        steps, weights = np.diff(self.energies[inside]), np.zeros(self.energies.size)
        weights[inside] = (np.append(steps, 0) + np.append(0, steps)) / 2
        self.functionals = np.array([weights - weights.sum() * pre, self.mean_over("post") - pre])
        self.offset = self.energies[inside[-1]]
