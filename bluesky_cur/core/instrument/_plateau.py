"""The noise of spectra in which no entry can be read afresh, as in a replay."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._arrays import Floats

_FEWEST_ENERGIES, _FEWEST_SPECTRA, _MOST_SPECTRA = 16, 8, 64


def plateau(spectra: Floats) -> tuple[Floats, Floats, bool]:
    """Return some of the spectra, (energy, spectrum), what a few components leave of each entry, squared, and
    whether that is noise: its singular values must level off as those of noise do (Marchenko and Pastur).
    """
    spectra = spectra[:, :: 1 + (spectra.shape[1] - 1) // _MOST_SPECTRA] if spectra.size else spectra
    if len(spectra) < _FEWEST_ENERGIES or spectra.shape[1] < _FEWEST_SPECTRA or not spectra.any():
        return spectra[:, :0], spectra[:, :0], False
    short, long = sorted(spectra.shape)
    bends = np.diff(spectra, 2, axis=0) ** 2
    columns = first = np.sqrt(bends.mean(axis=0) + (0.001 * bends.mean() or 1.0))
    rough = np.pad(np.mean(bends / columns**2, axis=1), 1, mode="edge")
    rows = np.sqrt(uniform_filter1d(rough, 5, mode="reflect").clip(0) + (0.01 * rough.mean() or 1.0))[:, None]
    for _ in range(3):  # Level the noise over rows and columns, so that its singular values form one bulk.
        left, values, right = np.linalg.svd(spectra / rows / columns, full_matrices=False)
        # Gavish and Donoho's hard threshold for unknown noise (IEEE Trans. Inf. Theory 60, 5040).
        ratio = short / long
        cut = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) * np.median(values)
        rank = int(np.count_nonzero(values > max(cut, 1e-7 * values[0])))
        if values[rank:].max(initial=0) <= 1e-7 * values[0]:
            return spectra, 0 * spectra, True
        squares = ((left[:, rank:] * values[rank:]) @ right[rank:] * rows * columns) ** 2
        by_row = uniform_filter1d(squares.mean(axis=1), 5, mode="reflect").clip(0) + 0.01 * squares.mean()
        rows = np.sqrt(by_row)[:, None]
        by_column = np.mean(squares / rows**2, axis=0)
        columns = np.sqrt(by_column + 0.3 * by_column.mean() * first**2 / np.mean(first**2))
    bulk, edge = values[rank:], np.sqrt((short - rank) / (long - rank))
    # Between its quartiles the bulk of noise spans this ratio.
    level = np.quantile(bulk, 0.75) <= 1.25 * (1 + 0.4 * edge) / (1 - 0.45 * edge) * np.quantile(bulk, 0.25)
    squares *= squares.size / ((short - rank) * (long - rank))
    # Many weak species can level off too, but they are smooth along energy. Noise gives bends of 6 variances.
    rough = np.mean(6 * squares[1:-1].mean(axis=1) < 2 * bends.mean(axis=1)) > 0.5
    return spectra, squares, bool(level and rough)
