"""The edge's position by the integral method."""

import numpy as np

from .._arrays import Floats
from ._measure import Measure, Spec
from ._windows import electronvolt

#: In eV: about as far as an edge moves from an element's lowest valence to its highest.
_WIDEST_CHEMICAL_SHIFT = 10.0


class Edge(Measure):
    """The top of the `edge` window, less the integral over it of the normalised spectrum."""

    windows = ("pre", "post", "edge")
    scale = -1.0

    @classmethod
    def loosest(cls, spec: Spec, energies: Floats) -> float:
        return _WIDEST_CHEMICAL_SHIFT * electronvolt(energies)

    def prepare(self) -> None:
        inside, pre = self.indices("edge"), self.mean_over("pre")
        steps, weights = np.diff(self.energies[inside]), np.zeros(self.energies.size)
        weights[inside] = (np.append(steps, 0) + np.append(0, steps)) / 2
        self.functionals = np.array([weights - weights.sum() * pre, self.mean_over("post") - pre])
        self.offset = self.energies[inside[-1]]

    def survey(self) -> list[list[float]]:
        return [self.unexplored] if "edge" in self.chosen and self.is_soft else []

    def refusal(self) -> str:
        """The integral finds the middle of one rise to the edge step. A peak's area moves it."""
        above, step = self.heights
        # A resolved peak rises past half of the step, and falls back below a quarter of it.
        resolved = step > 0 and np.any((np.maximum.accumulate(above) > step / 2) & (above < step / 4))
        if "edge" not in self.chosen or not (self.is_white_line or resolved):
            return ""
        return (
            "Peaks dominate this edge, so its position would follow their heights. Map a 'share' of two "
            "peaks ('by': 'share' for a valence), or 'fractions' of references, or give the window 'edge'."
        )
