"""The modelled quantity, and how it follows from raw readings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats

if TYPE_CHECKING:
    from .._files._expression import Formula

#: In an expression, the seconds for which the reading counted.
DWELL = "cur_dwell"
#: Whole numbers are taken for photons if the open beam gives at least this many in the full dwell.
_COUNTS = 10
#: The open beam must give this many photons. Then the logarithm's bias is under 0.03, up to a density of 3.
_FEWEST_PHOTONS = 40
#: The photons in the open beam that a reading which is not a count is taken to stand for.
_ANALOG = 1000
#: Taking off a dark level leaves a transmission less far below zero than this.
_BELOW_DARK = 0.01


@dataclass(frozen=True)
class Quantity:
    """``sum(keys) / monitor / i0``, or minus the logarithm of that."""

    #: Each of these, and the monitor, is a data key or arithmetic on the data keys in `names`.
    keys: list[str]
    monitor: str | None = None
    #: A monitor whose size is at or below this has dropped out.
    monitor_min: float | None = None
    i0: list[float] | None = None
    optical_density: bool = False
    elements: list[int] | None = None
    #: The first channel, and the one after the last.
    channels: list[int] | None = None
    #: With a free dwell, whether the monitor reads in proportion to it, as the keys do.
    monitor_follows_dwell: bool | None = None
    #: None if there is no arithmetic.
    names: list[str] | None = None
    #: The format of the run, if that is an earlier one. Each derives its values as it did then.
    earlier_format: int | None = None

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "earlier_format"}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], format: int) -> "Quantity":
        given = {item.name: stored[item.name] for item in fields(cls) if item.name in stored}
        return cls(**given, earlier_format=format if format < 4 else None)

    @property
    def strict(self) -> bool:
        """Before format 3, a negative monitor made a bad reading, and so did no counts with no monitor."""
        return self.earlier_format in (1, 2)

    @cached_property
    def formulas(self) -> dict[str, "Formula"]:
        """Those of the keys and the monitor that are not plain data keys."""
        if self.names is None:
            return {}
        from .._files._expression import Formula

        texts = [text for text in (*self.keys, self.monitor) if text and text not in self.names]
        return {text: Formula(text, [*self.names, DWELL]) for text in texts}

    @cached_property
    def counted(self) -> list[str]:
        """The data keys that `keys` needs."""
        return self._data_keys(self.keys)

    @cached_property
    def inputs(self) -> list[str]:
        """Every data key that is needed."""
        return self._data_keys(self.keys if self.monitor is None else [*self.keys, self.monitor])

    def flux(self, readings: Mapping[str, Floats], dwell: float = 1.0) -> Floats | None:
        """Return the monitor's size at each point as at the full dwell, if there is a monitor."""
        if self.monitor is None:
            return None
        flux = _total(self._value(self.monitor, readings)) / (dwell if self.monitor_follows_dwell else 1.0)
        return flux if self.strict else np.abs(flux)

    def derive(self, readings: Mapping[str, Floats], energy: int, dwell: float | None = None) -> Floats:
        """Return a value for each point. The first axis of a reading counts points.

        A free `dwell` is the readings' share of the full dwell, to which the values are scaled.
        NaN is a bad reading. +inf is a saturated one: nothing came through the sample.
        """
        with np.errstate(all="ignore"):
            values: Any = self.transmitted(readings, energy, dwell or 1.0)
            half: Any = 0.0
            if dwell is not None and self.optical_density:
                # Half a photon more keeps a count of none finite, and cancels the logarithm's leading bias.
                counts = self.are_counts(readings, energy, dwell)
                values = np.where(counts & np.isfinite(values), np.maximum(values, 0) + 0.5, values)
                if self.monitor and self.monitor_follows_dwell:
                    whole = _total(readings[self._data_keys([self.monitor])[0]]) % 1 == 0
                    half = (counts & whole) * 0.5 / dwell
            values = values / (dwell or 1.0)
            if (flux := self.flux(readings, dwell or 1.0)) is not None:
                lit = (flux > (self.monitor_min or 0)) & (flux < np.inf)
                values = np.where(lit, values / (flux + half), np.nan)
            # Counts from which a dark level was taken can be below zero.
            saturates = self.optical_density and not (self.strict and flux is None)
            saturated = saturates & np.isfinite(values) & (values <= 0)
            if self.i0 is not None:
                values = values / self.i0[energy]
            if self.optical_density:
                values = -np.log(values)
        return np.where(np.isfinite(values), values, np.where(saturated, np.inf, np.nan))

    def total(self, readings: Mapping[str, Floats]) -> Floats:
        """The sum of the keys."""
        total: Any = sum(_total(self.select(key, self._value(key, readings))) for key in self.keys)
        return total

    def transmitted(self, readings: Mapping[str, Floats], energy: int, dwell: float) -> Floats:
        """The same, but a transmitted current counts by its size if its amplifier reads negative."""
        total = self.total(readings)
        if not self.optical_density or self.strict:
            return total
        negative = self.monitor is not None and _total(self._value(self.monitor, readings)) < 0
        if self.earlier_format is None:
            negative = negative | (total < -_BELOW_DARK * dwell * self._open_beam(readings, energy, dwell))
        return np.where(negative, np.abs(total), total)

    def _open_beam(self, readings: Mapping[str, Floats], energy: int, dwell: float) -> Any:
        flux = self.flux(readings, dwell)
        return (1.0 if flux is None else flux) * (1.0 if self.i0 is None else self.i0[energy])

    def are_counts(self, readings: Mapping[str, Floats], energy: int, dwell: float) -> Any:
        """Whether each reading of a transmission is a number of photons, and not a current or a rate."""
        whole = _total(readings[self.counted[0]]) % 1 == 0
        return (self._open_beam(readings, energy, dwell) >= _COUNTS) & whole

    def photons(self, readings: Mapping[str, Floats], energy: int, dwell: float) -> Floats:
        """How much came through at each point, where there is `i0` and no monitor."""
        assert self.i0 is not None
        with np.errstate(all="ignore"):
            scale = np.where(self.are_counts(readings, energy, dwell), 1, _ANALOG / self.i0[energy] / dwell)
            return self.transmitted(readings, energy, dwell) * scale

    @property
    def least_dwell(self) -> float:
        """The shortest share of the full dwell whose counts suit a logarithm, as far as `i0` tells."""
        known = self.optical_density and self.monitor is None and self.i0 and min(self.i0) >= _COUNTS
        return _FEWEST_PHOTONS / min(self.i0 or ()) if known else 0.0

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

    def _data_keys(self, texts: list[str]) -> list[str]:
        found = (self.formulas[text].names if text in self.formulas else [text] for text in texts)
        return list(dict.fromkeys(name for names in found for name in names if name != DWELL))

    def _value(self, text: str, readings: Mapping[str, Floats]) -> Floats:
        if text not in self.formulas:
            return readings[text]
        formula = self.formulas[text]
        arrays = _aligned({name: readings[name] for name in formula.names})
        try:
            np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = {name: readings[name].shape[1:] for name in arrays}
            raise ValueError(
                f"The arrays in {text!r} do not match along their first axes: {shapes}."
            ) from None
        return formula(arrays)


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

    @cached_property
    def transmission(self) -> Quantity | None:
        """A quantity that is an optical density, if any is."""
        return next((quantity for quantity in self.quantities if quantity.optical_density), None)

    @property
    def least_dwell(self) -> float:
        return max(quantity.least_dwell for quantity in self.quantities)

    def derive(self, readings: Mapping[str, Floats], energy: int, dwell: float | None = None) -> Floats:
        """Return the values as (signal, point). With a free `dwell`, the readings must hold `DWELL`."""
        return np.array([quantity.derive(readings, energy, dwell) for quantity in self.quantities])


def _total(reading: Floats) -> Floats:
    return reading if reading.ndim == 1 else reading.reshape(len(reading), -1).sum(axis=1)


def _aligned(readings: Mapping[str, Floats]) -> dict[str, Floats]:
    """Line arrays up by their first axes, so that a factor for each element meets that element's spectrum."""
    arrays = dict(readings)
    for name, array in arrays.items():
        while array.ndim > 1 and array.shape[1] == 1:  # A file has an axis for the frames of one point.
            array = arrays[name] = array[:, 0]
    axes = max(array.ndim for array in arrays.values())
    return {name: array.reshape(array.shape + (1,) * (axes - array.ndim)) for name, array in arrays.items()}
