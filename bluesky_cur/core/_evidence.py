"""The probes behind a cube's estimate, laid out so that anyone can work it out again."""

from dataclasses import dataclass
from math import nan, sqrt

import numpy as np

from ._analysis import Part
from ._record import Record
from .measurements import Role


@dataclass(frozen=True, eq=False)
class Evidence:
    """``estimate**2 == (sum(weight * (measured - predicted)**2) + gain_term) / squared_norm``"""

    #: A row for each reading of a probe. A whole probe has no weight: the scattered ones make the estimate.
    columns: dict[str, np.ndarray]
    #: The squared error that the beam's wander between energies adds, which probes cannot see.
    gain_term: float
    squared_norm: float
    #: What these give. It is the stored estimate, unless a release that fits otherwise made the run.
    estimate: float


def evidence(record: Record, signal: int) -> Evidence | None:
    """Return None if the estimate does not rest on scattered probes."""
    parts = [part for part in record.analysis.of(signal) if part.survey.maps.valid.any()]
    probed = [part for part in parts if part.cube]
    if not probed or not all(part.cube or part.survey.complete for part in parts):
        return None
    tables = [_columns(part) for part in probed]
    norm = sum(part.squares[record.settings.metric] for part in parts)
    return Evidence(
        {name: np.concatenate([table[name] for table in tables]) for name in tables[0]},
        sum(part.squares["estimate"] - part.cube.squared for part in probed if part.cube),
        norm,
        sqrt(sum(part.squares["estimate"] for part in parts) / (norm or nan)),
    )


def _columns(part: Part) -> dict[str, np.ndarray]:
    assert part.cube is not None
    readings = part.survey.readings
    use = readings.good[part.signal] & np.isin(readings.role, (Role.PROBE, Role.SCATTERED))
    y, x = np.divmod(part.survey.maps.pixels[readings.place[use]], part.survey.settings.shape[1])
    measured = readings.values[part.signal, use]
    return {
        "energy_index": readings.energy[use],
        "y_index": y,
        "x_index": x,
        "region": np.full(y.size, part.label),
        "whole": readings.role[use] == Role.PROBE,
        "probability": (readings.probability * readings.energy_probabilities[readings.energy])[use],
        "measured": measured,
        "predicted": measured - part.cube.fit.unseen[use],
        "weight": part.cube.weights[use],
    }
