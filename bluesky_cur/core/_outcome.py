"""A finished model with its figures, as plain values. A run stores it outright, and it is read as it is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Any

import numpy as np

from ._arrays import Floats
from .change import Damage
from .instrument import Alignment
from .model import Model


@dataclass(frozen=True)
class Figures:
    """An error and its one-sided bounds: relative for a cube, and in its own units for a map."""

    estimate: float = nan
    lower: float = nan
    upper: float = nan
    noise_floor: float = nan


@dataclass(frozen=True, eq=False)
class MapOutcome:
    """One target over all regions. Arrays are flat over the grid, and NaN where there is no map."""

    #: With its windows filled in.
    spec: Mapping[str, Any]
    figures: Figures
    #: (component, pixel)
    values: Floats
    half_widths: Floats
    amount: Floats
    #: Why the map makes no sense and has no bound, with the remedy. It is empty for one that does.
    refusal: str = ""


@dataclass(frozen=True, eq=False)
class SignalOutcome:
    """One signal over all regions."""

    #: By label. A region with no finished image has none.
    models: Mapping[int, Model]
    figures: Figures
    regions: Mapping[int, Figures]
    #: Each spectrum's expected root-mean-square error, flat over the grid.
    uncertainty: Floats
    error_by_energy: Floats
    #: The entries at which the cube is not the model, as rows of energy, pixel and value. A saturated one is
    #: NaN. Runs of formats 1 to 3 also kept their readings here.
    entries: Floats = field(default_factory=lambda: np.empty((3, 0)))
    #: What the images read over what the spectra read. The model is on the scale of the spectra.
    image_gain: float = 1.0
    #: A table with a row for each unit of the panel, and the estimate's other terms: see `_summary`.
    probes: Mapping[str, np.ndarray] = field(default_factory=dict)
    terms: Mapping[str, float] = field(default_factory=dict)
    #: The median and the worst probe, as rows of the pixel and then its spectrum as predicted without it.
    examples: Floats = field(default_factory=lambda: np.empty((0, 0)))


@dataclass(frozen=True, eq=False)
class Outcome:
    #: How many of the ledger's steps it rests on.
    steps: int
    alignment: Alignment
    signals: tuple[SignalOutcome, ...]
    #: The scan's targets, by name.
    maps: Mapping[str, MapOutcome] = field(default_factory=dict)
    damage: Damage = field(default_factory=Damage)
