"""Default windows, from the shape of a spectrum. Energies ascend."""

import numpy as np
from scipy.ndimage import grey_opening

from .._arrays import Floats

#: The lowest and highest energy of each, by name.
Windows = dict[str, tuple[float, float]]
#: A spectrum that peaks at over this many times its edge step is a white line, as at an L edge.
WHITE_LINE = 2.0
#: A line is narrower than this, in eV, and a wiggle of the fine structure is wider.
_WIDEST_LINE = 8.0


def electronvolt(energies: Floats) -> float:
    """In the unit of `energies`. They are in keV if they are under 100, and span less than any scan in eV."""
    return 1e-3 if np.abs(energies).max() < 100 and np.ptp(energies) < 5 else 1.0


def edge_windows(energies: Floats, spectrum: Floats) -> Windows:
    """`edge` is the main rise. `fit` holds it and every sharp peak, and `pre` and `post` lie outside."""
    peak = max(int(spectrum.argmax()), 1)
    rise = spectrum - spectrum[: peak + 1].min()
    top = int(np.argmax(rise >= 0.9 * rise[peak]))
    below = np.flatnonzero(rise[:top] <= 0.1 * rise[peak])
    foot = int(below[-1]) if below.size else 0
    top = max(top, foot + 1)
    width = energies[top] - energies[foot]
    last_pre = max(energies[foot] - width, energies[foot // 3])
    first_post = min(energies[top] + 2 * width, energies[(top + 2 * (energies.size - 1)) // 3])
    if (lines := _lines(energies, spectrum, 0.05 * rise[peak])).size:
        clear = electronvolt(energies)
        last_pre = min(last_pre, max(lines[0] - clear, energies[0]))
        first_post = max(first_post, min(lines[-1] + clear, energies[-1] - np.ptp(energies) / 10))
    return {
        "pre": (energies[0], last_pre),
        "edge": (energies[foot], energies[top]),
        "post": (first_post, energies[-1]),
        "fit": (last_pre, first_post),
    }


def _lines(energies: Floats, spectrum: Floats, height: float) -> Floats:
    """The energies at which narrow peaks stand this far above the rest (a top-hat filter)."""
    even, step = np.linspace(energies[0], energies[-1], 4 * energies.size, retstep=True)
    values = np.interp(even, energies, spectrum)
    size = int(np.clip(_WIDEST_LINE * electronvolt(energies) / step, 1, even.size))
    return even[values - grey_opening(values, size, mode="nearest") > height]
