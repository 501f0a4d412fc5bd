"""One peak's share of two."""

import numpy as np

from .._arrays import Floats
from ._measure import Measure, Spec
from ._windows import Windows, edge_windows

#: As shares of the highest peak: the height at which its line ends, and the dip that resolves a second peak.
_FOOT, _DIP = 0.25, 0.03


class Share(Measure):
    """The mean over `part`, as a share of that and the mean over `rest`, each above the pre-edge."""

    windows = ("pre", "part", "rest")

    @classmethod
    def loosest(cls, spec: Spec, energies: Floats) -> float:
        return 0.5

    def default_windows(self, energies: Floats, spectrum: Floats) -> Windows:
        """`part` is the upper of the white line's two peaks, and `rest` the lower."""
        first = int(spectrum.argmax())
        # Until a second peak shows, a neighbour of the first stands in, so that the scan can go on looking.
        second = _second_peak(spectrum) or abs(first - 1)
        rest, part = np.sort(energies[[first, second]])
        half = (part - rest) / 4
        return edge_windows(energies, spectrum) | {
            "rest": (rest - half, rest + half),
            "part": (part - half, part + half),
        }

    def refusal(self) -> str:
        if not self._seeks_peaks or (self.is_white_line and _second_peak(self.typical[self.ascending])):
            return ""
        return (
            "A share compares two peaks of one white line, and this spectrum shows no such pair. Give the "
            "windows 'part' and 'rest' around the two energies to compare, or map an 'edge' or 'fractions'."
        )

    def survey(self) -> list[list[float]]:
        return [self.unexplored] if self._seeks_peaks else []

    @property
    def _seeks_peaks(self) -> bool:
        return "part" in self.chosen or "rest" in self.chosen

    def prepare(self) -> None:
        part = self.mean_over("part") - self.mean_over("pre")
        self.functionals = np.array([part, part + self.mean_over("rest") - self.mean_over("pre")])


def _second_peak(spectrum: Floats) -> int | None:
    """The highest other peak in the line that holds the highest one. So an L3 is never set against an L2."""
    first = int(spectrum.argmax())
    heights = spectrum - spectrum[: first + 1].min()
    # The lowest value on the way from the first peak to each energy.
    lowest = np.minimum.accumulate(heights[first::-1])[:0:-1], np.minimum.accumulate(heights[first:])
    dips = np.concatenate(lowest)
    resolved = (dips > _FOOT * heights[first]) & (heights - dips > _DIP * heights[first])
    return int(np.argmax(heights * resolved)) if resolved.any() else None
