"""The noise in the measured spectra, found without repeating any reading."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from ._arrays import Floats

_FEWEST = 8  # energies, and spectra, from which noise can be told from signal


@dataclass(frozen=True, eq=False)
class Noise:
    """`squared_noise`, summed for each energy and for each spectrum."""

    by_energy: Floats
    by_spectrum: Floats


def squared_noise(spectra: Floats) -> Floats | None:
    """Estimate each reading's squared noise, (energy, spectrum), for energies in ascending order.

    Noise is what neither a low-rank matrix nor a curve smooth in energy explains. Returns None when
    there is too little data to tell.
    """
    if min(spectra.shape) < _FEWEST:
        return None
    rough = np.array(spectra, float, order="C")
    _roughen(rough)
    for _ in range(2):  # the first guess counts the edge as noise; the second does not
        if rough.any():
            _improve(rough, spectra)
    return rough


def _improve(rough: Floats, spectra: Floats) -> None:
    """Improve `rough`, a guess at the squared noise, by taking the low-rank part out of the spectra.

    This works in place, since line spectra can be half of all that a scan holds.
    """
    # Level the noise over rows and columns, so that the singular values of noise form one bulk.
    means = rough.mean(axis=1)
    rows = uniform_filter1d(means, 9, mode="nearest") + 1e-3 * means.mean()
    columns = (1 / rows) @ rough / rows.size
    columns += 0.1 * columns.mean()
    level = np.divide(spectra, np.sqrt(rows)[:, None], out=rough)
    level /= np.sqrt(columns)
    wide = level if level.shape[0] <= level.shape[1] else level.T
    powers, vectors = np.linalg.eigh(wide @ wide.T)
    short, long = wide.shape
    # Gavish and Donoho's hard threshold for unknown noise (IEEE Trans. Inf. Theory 60, 5040).
    ratio = short / long
    cut = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) ** 2 * np.median(powers)
    signal = vectors[:, powers > max(cut, 1e-14 * powers[-1])][:, -(short // 2) :]
    wide -= signal @ (signal.T @ wide)
    rank = signal.shape[1]
    _roughen(level)
    level *= rows[:, None] / ((1 - rank / short) * (1 - rank / long))
    level *= columns


def _roughen(spectra: Floats) -> None:
    """Replace values by squared first differences along energy, scaled to the variance of white noise."""
    steps = np.diff(spectra, axis=0)
    steps *= steps
    np.add(steps[1:], steps[:-1], out=spectra[1:-1])
    spectra[[0, -1]] = 2 * steps[[0, -1]]
    spectra /= 4
