"""Made-up absorption scans, and tables of them."""

import numpy as np

E = np.r_[np.arange(7040, 7104, 4.0), np.arange(7104, 7150, 1.0), np.arange(7150, 7260, 5.0)]


def absorption(edge, at=E, white_line=0.5):
    return 0.5 + np.arctan((at - edge) / 2) / np.pi + white_line * np.exp(-(((at - edge - 9) / 6) ** 2))


def noisy(values, seed):
    return values * (1 + 3e-4 * np.random.default_rng(seed).standard_normal(len(E)))


MU, FOIL, OTHER = absorption(7122), absorption(7112, white_line=0), absorption(7118, white_line=0.9)
I0 = noisy(1e5 * (1 + 0.08 * np.sin(E / 37)), 0)
IT = noisy(I0 * np.exp(-0.4 - MU), 1)
IREF = noisy(IT * np.exp(-FOIL), 2)
THICK = noisy(I0 * np.exp(-4 + 1e-3 * (E - E[0])), 3)
IF = noisy(I0 * (0.002 + 0.03 * MU), 4)
DWELL, CLOCK = np.ones(len(E)), 1.5 * np.arange(len(E)) + 3


def table(folder, header, *columns, between="  ", footer="", name="scan.dat"):
    rows = (between.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
    (folder / name).write_text(header + "\n" + "".join(row + "\n" for row in rows) + footer, encoding="utf-8")
    return folder / name


def assert_same_shapes(found, *expected):
    """Each column must be its spectrum, but for a scale, an offset and noise."""
    assert found.shape == (len(E), len(expected))
    for column, spectrum in zip(np.asarray(found).T, expected, strict=True):
        assert np.corrcoef(column, spectrum)[0, 1] > 0.99995
