"""The experiment on measured cubes: CURISS, then two extra lines."""

import numpy as np

from bluesky_cur._files import read_cube, read_references
from bluesky_cur.core.planner._curiss_selection import budget_split, energy_order, pivot_units

from .approximations import Approximation, probe, squared_residuals
from .synthetic import accuracy, follows_the_error
from .table import Table

DATASETS = [*(f"DS{n}.hdf5" for n in range(1, 9)), "als_71214078.hdf5"]


def curiss_residuals(cube, references, fraction, rng):
    """The skeleton lines of a CURISS scan, and every line's squared residual under its plain CUR."""
    n_energies, n_lines, _ = cube.shape
    n_images, n_skeleton = budget_split(fraction, n_energies, n_lines)
    images = energy_order(references, n_energies, rng)[:n_images]
    skeleton = pivot_units(np.hstack(cube[images]), n_skeleton, rng)
    matrix, spectra = cube.reshape(n_energies, -1), cube[:, skeleton].reshape(n_energies, -1)
    squared = squared_residuals([matrix], Approximation(spectra, spectra[images], matrix[images]))
    return skeleton, squared.reshape(n_lines, -1).sum(axis=1)


def references_beside(path, energies):
    """The iron references in the dataset's folder, if they are there and on the same edge."""
    try:
        return read_references(path.with_name("fe_k_references.csv"), energies)
    except (FileNotFoundError, ValueError):
        return None


def two_extra_lines(path, rng, fractions=(0.05, 0.1, 0.2, 0.3), trials=100):
    dataset = read_cube(path)
    cube = np.ascontiguousarray(dataset.values / np.linalg.norm(dataset.values))
    references = references_beside(path, dataset.energies)
    rows = []
    for fraction in fractions:
        results, covered = [], 0
        for _ in range(trials):
            skeleton, squared = curiss_residuals(cube, references, fraction, rng)
            # The core is wide, so the skeleton lines keep a residual. They are measured: it is known.
            found = probe(squared, 2, rng, known=skeleton)
            error = np.sqrt(squared.sum())
            lower, upper = found.gaussian
            results.append((error, found.estimate))
            covered += lower <= error <= upper
        rows.append({"fraction": fraction, **accuracy(results), "95% Gaussian covers": covered / trials})
    energies = "uniform energies" if references is None else "energies by leverage"
    return Table(
        f"{path.stem}, {' x '.join(map(str, cube.shape))}, relative error of CURISS ({energies}), "
        f"two extra lines, {trials} trials",
        "on DS1 and DS2 the mean estimate is very close to the mean error (plot only).",
        rows,
        claims=follows_the_error(0.25),
    )
