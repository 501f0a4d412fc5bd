"""The modelled quantity, and how it follows from raw readings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..core._arrays import Floats


@dataclass(frozen=True)
class Quantity:
    """``sum(keys) / monitor / i0``, or minus the logarithm of that."""

    keys: list[str]
    monitor: str | None = None
    #: A monitor at or below this has dropped out.
    monitor_min: float | None = None
    i0: list[float] | None = None
    optical_density: bool = False
    elements: list[int] | None = None
    #: The first channel, and the one after the last.
    channels: list[int] | None = None
    #: With a free dwell, whether the monitor reads in proportion to it, as the keys do.
    monitor_follows_dwell: bool | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Quantity":
        return cls(**{item.name: stored[item.name] for item in fields(cls) if item.name in stored})

    @property
    def inputs(self) -> list[str]:
        """Every data key that is needed."""
        return self.keys if self.monitor is None else [*self.keys, self.monitor]

    def flux(self, readings: Mapping[str, Floats], dwell: float = 1.0) -> Floats | None:
        """Return the monitor's value at each point as at the full dwell, if there is a monitor."""
        if self.monitor is None:
            return None
        return _total(readings[self.monitor]) / (dwell if self.monitor_follows_dwell else 1.0)

    def derive(self, readings: Mapping[str, Floats], energy: int, dwell: float = 1.0) -> Floats:
        """Return a value for each point. The first axis of a reading counts points.

        `dwell` is the readings' share of the full dwell, to which the values are scaled.
        NaN is a bad reading. +inf is a saturated one: the monitor saw beam, and none came through.
        """
        with np.errstate(all="ignore"):
            values: Any = sum(_total(self.select(key, readings[key])) for key in self.keys) / dwell
            saturated: Any = False
            if (flux := self.flux(readings, dwell)) is not None:
                values = np.where((flux > (self.monitor_min or 0)) & (flux < np.inf), values / flux, np.nan)
                # Counts from which a dark level was taken can be below zero.
                saturated = self.optical_density & np.isfinite(values) & (values <= 0)
            if self.i0 is not None:
                values = values / self.i0[energy]
            if self.optical_density:
                values = -np.log(values)
        return np.where(np.isfinite(values), values, np.where(saturated, np.inf, np.nan))

    def select(self, key: str, reading: Floats) -> Floats:
        """Keep the chosen elements and channels, which are the last two axes."""
        shape = reading.shape[1:]
        if self.channels is not None:
            if not shape or self.channels[1] > shape[-1]:
                raise ValueError(f"signal asks for channels {self.channels}, but {key!r} has shape {shape}.")
            reading = reading[..., slice(*self.channels)]
        if self.elements is not None:
            axis = -1 if self.channels is None and len(shape) == 1 else -2
            if len(shape) < -axis or max(self.elements) >= shape[axis]:
                raise ValueError(f"signal asks for elements {self.elements}, but {key!r} has shape {shape}.")
            reading = reading.take(self.elements, axis)
        return reading


@dataclass(frozen=True)
class Signals:
    """The quantities of one scan. They come from the same exposures, and share any monitor."""

    quantities: list[Quantity]

    def __len__(self) -> int:
        return len(self.quantities)

    @cached_property
    def inputs(self) -> list[str]:
        """Every data key that is needed, the first signal's first."""
        return list(dict.fromkeys(key for quantity in self.quantities for key in quantity.inputs))

    @cached_property
    def monitored(self) -> Quantity | None:
        """A quantity that has the monitor, if any has."""
        return next((quantity for quantity in self.quantities if quantity.monitor is not None), None)

    def derive(self, readings: Mapping[str, Floats], energy: int, dwell: float = 1.0) -> Floats:
        """Return the values as (signal, point)."""
        return np.array([quantity.derive(readings, energy, dwell) for quantity in self.quantities])


def _total(reading: Floats) -> Floats:
    return reading if reading.ndim == 1 else reading.reshape(len(reading), -1).sum(axis=1)
