"""What a step certifies, with all that is needed to rebuild that cube. It is stored, and read as it is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite, nan
from typing import Any

import numpy as np

from ._arrays import Floats
from ._damage import Damage
from ._packing import pack, unpack
from .instrument import Alignment
from .model import Denoising, Model

#: Maps of uncertainty keep a byte for each pixel, in steps of this factor.
_STEP = 2 ** (1 / 16)


@dataclass(frozen=True)
class Figures:
    """An error and its one-sided bounds: relative for a cube, and in its own units for a map."""

    estimate: float = nan
    lower: float = nan
    upper: float = nan
    noise_floor: float = nan

    def to_json(self) -> list[float | None]:
        return [
            each if isfinite(each) else None
            for each in (self.estimate, self.lower, self.upper, self.noise_floor)
        ]

    @classmethod
    def from_json(cls, stored: list[float | None]) -> "Figures":
        return cls(*(nan if each is None else each for each in stored))


@dataclass(frozen=True, eq=False)
class Coarse:
    """Values that are not negative, rounded up to 4%: ``largest / _STEP**code``; 254 is zero and 255 NaN."""

    largest: float
    codes: np.ndarray

    @classmethod
    def of(cls, values: Floats) -> "Coarse":
        known = np.isfinite(values)
        largest = float(values.max(where=known, initial=0)) or 1.0
        with np.errstate(all="ignore"):
            codes = np.minimum(np.floor(np.log(largest / values) / np.log(_STEP)), 253)
        return cls(largest, np.where(known, np.where(values > 0, codes, 254), 255).astype(np.uint8))

    @property
    def values(self) -> Floats:
        return np.append(self.largest / _STEP ** np.arange(254), [0, nan])[self.codes]

    def to_json(self) -> dict[str, Any]:
        return {"largest": self.largest, "shape": list(self.codes.shape), "codes": pack(self.codes, "u1")}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Coarse":
        return cls(stored["largest"], np.array(unpack(stored["codes"], "u1", tuple(stored["shape"]))))


@dataclass(frozen=True, eq=False)
class MapOutcome:
    """One target over all regions."""

    #: By region, with its windows filled in.
    specs: Mapping[int, Mapping[str, Any]]
    figures: Figures
    #: (component, pixel)
    half_widths: Coarse

    def to_json(self) -> dict[str, Any]:
        return {
            "specs": [[label, dict(spec)] for label, spec in self.specs.items()],
            "figures": self.figures.to_json(),
            "half_widths": self.half_widths.to_json(),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "MapOutcome":
        return cls(
            dict(stored["specs"]),
            Figures.from_json(stored["figures"]),
            Coarse.from_json(stored["half_widths"]),
        )


@dataclass(frozen=True, eq=False)
class SignalOutcome:
    """One signal over all regions."""

    models: Mapping[int, Model]
    figures: Figures
    regions: Mapping[int, Figures]
    uncertainty: Coarse
    error_by_energy: Floats
    #: The median and the worst whole probe: its pixel, and its spectrum as predicted without it.
    probes: tuple[tuple[int, Floats], ...] = ()

    def to_json(self) -> dict[str, Any]:
        return {
            "models": [
                [label, pack(np.vstack([each.offset, each.coefficients]), "<f8")]
                for label, each in self.models.items()
            ],
            "denoising": [
                [label, each.denoising.to_json()] for label, each in self.models.items() if each.denoising
            ],
            "figures": self.figures.to_json(),
            "regions": [[label, each.to_json()] for label, each in self.regions.items()],
            "uncertainty": self.uncertainty.to_json(),
            "error_by_energy": pack(self.error_by_energy, "<f8"),
            "probes": [[pixel, pack(spectrum, "<f8")] for pixel, spectrum in self.probes],
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "SignalOutcome":
        by_energy = np.array(unpack(stored["error_by_energy"], "<f8", (-1,)))
        rows = {
            label: np.array(unpack(text, "<f8", (-1, by_energy.size))) for label, text in stored["models"]
        }
        denoising = {label: Denoising.from_json(each) for label, each in stored.get("denoising", ())}
        return cls(
            {label: Model(each[1:], each[0], denoising.get(label)) for label, each in rows.items()},
            Figures.from_json(stored["figures"]),
            {label: Figures.from_json(each) for label, each in stored["regions"]},
            Coarse.from_json(stored["uncertainty"]),
            by_energy,
            tuple((pixel, np.array(unpack(text, "<f8", (-1,)))) for pixel, text in stored["probes"]),
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    #: How many of the ledger's steps it rests on.
    steps: int
    alignment: Alignment
    signals: tuple[SignalOutcome, ...]
    #: The scan's targets, by name.
    maps: Mapping[str, MapOutcome] = field(default_factory=dict)
    damage: Damage = field(default_factory=Damage)

    def to_json(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "alignment": self.alignment.to_json(),
            "signals": [each.to_json() for each in self.signals],
            "maps": {name: each.to_json() for name, each in self.maps.items()},
            "damage": self.damage.to_json(),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Outcome":
        return cls(
            stored["steps"],
            Alignment.from_json(stored["alignment"]),
            tuple(SignalOutcome.from_json(each) for each in stored["signals"]),
            {name: MapOutcome.from_json(each) for name, each in stored["maps"].items()},
            Damage.from_json(stored.get("damage", {})),
        )
