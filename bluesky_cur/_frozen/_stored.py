"""What a stored run holds. Energies are indices, and maps are flat over the grid: pixel ``y * nx + x``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Bools, Floats, Ints

Json = Mapping[str, Any]
#: Its stream's name, `seq_num`, `data` and `time`.
Event = tuple[str, int, Json, float]
#: An estimate, its lower and upper bounds, and the noise floor.
Figures = list[float]
#: The maps (map, pixel), the spectra (energy, component), and the pixels that have had a whole spectrum.
Prior = tuple[Floats, Floats, Ints]


@dataclass(frozen=True, eq=False)
class Visit:
    """The raw readings of one step at one energy.

    Format 1 read no entry twice outside a check: where its steps cross, the later holds a copy.
    """

    step: int
    energy: int
    #: Ascending.
    pixels: Ints
    #: (signal, pixel): NaN where nothing good was read, and +inf where the reading saturated.
    values: Floats
    #: In seconds since 1970, or NaN.
    times: Floats
    #: Of each exposure, as a share of the full dwell.
    dwell: float
    #: The steering, (dy, dx) in pixels.
    shift: tuple[float, ...] = (0.0, 0.0)
    #: Those that were planned, second readings, looks and lock among them.
    exposures: int = 0
    #: The pixels that had a second look.
    looks: tuple[int, ...] = ()
    #: The second readings, and those that found the sample before an image.
    again: "Visit | None" = None
    lock: "Visit | None" = None

    @property
    def read(self) -> Bools:
        """Which pixels have a value."""
        return ~np.asarray(np.isnan(self.values).any(axis=0))


@dataclass(frozen=True, eq=False)
class Step:
    #: As logged, with the arrays that are of use decoded. An array that was left out is empty.
    request: Json
    #: By energy, in the order made.
    visits: dict[int, Visit]
    #: Only the last step can be open.
    closed: bool = False


@dataclass(frozen=True, eq=False)
class Region:
    """One signal in one region, whose cube at `pixels` is ``spectra @ images``."""

    pixels: Ints
    #: (k, pixel): the signal's own images, other regressors, and a row of ones. NaN where there is no model.
    images: Floats
    #: (energy, k)
    spectra: Floats


@dataclass(frozen=True, eq=False)
class SignalFit:
    #: By label. Without labels there is one region, 1.
    regions: dict[int, Region]
    #: The energies, pixels and values at which the cube is not the product. NaN is a saturated reading.
    entries: tuple[Ints, Ints, Floats]
    figures: Figures
    region_figures: dict[int, Figures]
    uncertainty: Floats
    error_by_energy: Floats


@dataclass(frozen=True, eq=False)
class TargetFit:
    #: By region, with the windows filled in.
    specs: dict[int, Json]
    figures: Figures
    #: (component, pixel)
    half_widths: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    #: How many steps it rests on.
    steps: int
    signals: list[SignalFit]
    targets: dict[str, TargetFit]
    registered: bool
    #: By step and energy: (dy, dx) in pixels, then the change in each from an image's first line to its last.
    drifts: dict[tuple[int, int], Floats]
    #: By step and energy: for each signal, what an image read over what the spectra read there.
    gains: dict[tuple[int, int], Floats]
    #: For each signal, the magnitude from which a reading was kept out of the model.
    limits: Floats
    #: As stored, with None for a dose that is not known. Empty before format 3.
    damage: Json


@dataclass(frozen=True, eq=False)
class StoredRun:
    steps: list[Step]
    #: How many steps had been opened at each pause, and at the start of a run that carries on.
    breaks: list[int]
    excluded: Bools
    retakes: int
    #: In full dwells: by pixel, the dose and the beam between readings; by closed step, the peak dose.
    dose: Floats
    stray: Floats
    peaks: list[float]
    prior: Prior | None
    #: Whether a finished run lacks documents. Its steps then end at the first gap.
    missing: bool
    fit: Fit | None
