"""The probes behind a cube's estimate, laid out so that anyone can work it out again."""

from dataclasses import dataclass, replace
from math import nan, sqrt

import numpy as np

from ._analysis import Part
from ._record import Record
from .certificate import CubeLoss
from .measurements import Role


@dataclass(frozen=True, eq=False)
class Evidence:
    """``estimate**2 == (sum(weight * ((measured - predicted)**2 - noise)) + gain_term) / squared_norm``"""

    #: A row for each reading of a probe. A whole probe has no weight: the scattered ones make the estimate.
    columns: dict[str, np.ndarray]
    #: What is known to be there though the probes do not show it: mostly the beam's wander between energies.
    gain_term: float
    squared_norm: float
    #: What these give. It is the stored estimate, unless a release that fits otherwise made the run.
    estimate: float


def evidence(record: Record, signal: int) -> Evidence | None:
    """Return None if the estimate does not rest on scattered probes."""
    # A copy's analysis is not kept, so it takes no memory while an export is written.
    parts = [part for part in replace(record).analysis.of(signal) if part.survey.maps.valid.any()]
    cubes = [part.cube for part in parts if part.cube]
    if not cubes or not all(part.cube or part.survey.complete for part in parts):
        return None
    tables = [_columns(part) for part in parts if part.cube]
    norm = sum(part.norm for part in parts)
    return Evidence(
        {name: np.concatenate([table.pop(name) for table in tables]) for name in list(tables[0])},
        sum(cube.estimate - sum(draw.total for draw in cube.draws) for cube in cubes),
        norm,
        sqrt(sum(part.squares["estimate"] for part in parts) / (norm or nan)),
    )


def _columns(part: Part) -> dict[str, np.ndarray]:
    """A probe at an energy that stands for skipped ones has a second row, predicted without that energy."""
    assert part.cube is not None and isinstance(part.cube.loss, CubeLoss)
    fit, readings = part.cube.fit, part.survey.readings
    probes, (own, drawn) = part.cube.loss.probes, part.cube.loss.rows()
    at = np.flatnonzero(readings.good[part.signal] & np.isin(readings.role, (Role.PROBE, Role.SCATTERED)))
    weight, residuals = np.bincount(probes, own, readings.role.size)[at], fit.unseen[at]
    if drawn.any():
        at, weight = np.append(at, probes[drawn > 0]), np.append(weight, drawn[drawn > 0])
        residuals = np.append(residuals, fit.unvisited[probes[drawn > 0]])
    y, x = np.divmod(part.survey.maps.pixels[readings.place[at]], part.survey.settings.shape[1])
    measured = readings.values[part.signal, at]
    return {
        "energy_index": readings.energy[at].astype(np.intp),
        "y_index": y,
        "x_index": x,
        "region": np.full(y.size, part.label),
        "whole": readings.role[at] == Role.PROBE,
        "probability": readings.probability[at] * readings.energy_probabilities[readings.energy[at]],
        "measured": measured,
        "predicted": measured - residuals,
        "noise": np.nan_to_num(readings.spread[part.signal, at]) ** 2,
        "weight": weight,
    }
