"""Scans to a threshold: their dose, and whether what they say of their error is true."""

import numpy as np
import pandas as pd

from .. import UNITS
from ..trials import honesty
from .table import Table, failures


def hindsight(cube):
    """Dose and error after each image, chosen greedily and fitted with the whole cube in view."""
    matrix = cube.reshape(len(cube), -1)
    gram = matrix @ matrix.T
    total, rows = np.trace(gram), []
    for images in range(1, len(cube) // 2 + 1):
        left = np.maximum(np.diag(gram), 1e-12 * total)
        best = np.argmax(np.sum(gram**2, axis=0) / left)
        gram = gram - np.outer(gram[best], gram[best]) / left[best]
        rows.append({"dose": images / len(cube), "error": np.sqrt(max(np.trace(gram), 0) / total)})
    return pd.DataFrame(rows)


def first_reliable(ladder, threshold):
    """The dose at the smallest budget that meets the threshold 19 times in 20."""
    return next((rung.dose.median() for rung in ladder if (rung.error <= threshold).mean() >= 0.95), np.inf)


def _percent(dose):
    return f"{dose:.1%}" if dose <= 1 else "over 50%"


def dose(cubes, count):
    table = Table("dose")
    for cube in cubes:
        limit = hindsight(cube.values)
        for threshold in cube.thresholds:
            for unit in UNITS:
                trials = cube.scans(count, threshold=threshold, unit=unit)
                curiss = first_reliable(cube.curiss_ladder(max(count // 3, 1), unit), threshold)
                row = {
                    "Cube, threshold": f"{cube.name}, {threshold:.0%}",
                    "Unit": unit,
                    "Dose": _percent(trials.dose.median()),
                    "True error": f"{trials.error.median():.1%}",
                    **failures(trials),
                    "Dose of CURISS": _percent(curiss),
                    "Hindsight limit": _percent(limit.dose[limit.error <= threshold].min()),
                }
                table.add(row, honesty(trials) | {"less dose than CURISS": trials.dose.median() < curiss})
    return table


def errors(cubes, count):
    """It uses the scans of `dose` again."""
    table = Table("errors")
    for cube in cubes:
        for unit in UNITS:
            trials = pd.concat(cube.scans(count, threshold=each, unit=unit) for each in cube.thresholds)
            row = {
                "Cube": cube.name,
                "Unit": unit,
                "Bound over true error": f"{(trials.bound / trials.error).median():.2f}",
                "Under the bound": f"{(trials.error <= trials.bound).mean():.0%}",
                "In the paper's Gaussian interval": f"{trials.gaussian.mean():.0%}",
                "In its bootstrap": f"{trials.bootstrap.mean():.0%}",
                "Energies within a factor 1.5": f"{trials.foreseen.mean():.1%}",
            }
            table.add(row, {"nine energies in ten are within a factor 1.5": trials.foreseen.mean() >= 0.9})
    return table
