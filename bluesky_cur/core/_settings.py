"""Everything that is fixed before a scan starts. Each setting is declared here, once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import inf, isclose, nan
from typing import Any

import numpy as np

from . import _checks
from ._arrays import Bools, Floats, Ints
from ._costs import Costs
from ._dwell import Dwell
from ._packing import pack, unpack
from .targets import Spec, checked_targets, labels_of, stored_target

#: A check takes the user's value, and the settings declared above it.
Check = Callable[[Any, Mapping[str, Any]], Any]


def _setting(
    default: Any,
    check: Check,
    store: Callable[[Any], Any] = lambda value: value,
    load: Check = lambda value, _: value,
) -> Any:
    return field(default=default, metadata={"check": check, "store": store, "load": load})


def _one_of(name: str, *options: str) -> Any:
    declared = _setting(options[0], lambda value, _: _checks.choice(name, value, options))
    return field(default=options[0], metadata={**declared.metadata, "choices": options})


def _packed(check: Check, dtype: str, shape: Callable[[Mapping[str, Any]], Any], kind: type = float) -> Any:
    def load(text: str, known: Mapping[str, Any]) -> Any:
        return np.array(unpack(text, dtype, shape(known)), kind)

    return _setting(None, check, lambda array: pack(array, dtype), load)


def _gray(known: Mapping[str, Any]) -> float:
    dwell, costs = known.get("dwell"), known.get("costs")
    seconds = dwell.full if dwell else costs and costs.dwell
    return float((known.get("dose_rate") or nan) * (seconds or nan) * known["energies"].size)


@dataclass(frozen=True, eq=False)
class Settings:
    """A scan's settings. Energies are indexed in the order given, and pixels by ``y * nx + x``."""

    energies: Floats
    shape: tuple[int, int]
    #: The signals' names. A single signal may have the empty name.
    signals: tuple[str, ...] = ("",)
    #: A flown line cannot skip pixels.
    flown: bool = False
    #: Whether `max_dose` leaves room for the beam between readings, as `costs` forecast it.
    plans_stray: bool = False
    #: Each pixel's region, where `mask` was given as a label image.
    labels: Ints | None = None
    #: What `references` said of themselves if they came from files: their "names", and the shift, "moved_by".
    reference_labels: Mapping[str, Any] | None = None

    threshold: float | Mapping[str, float | None] | None = _setting(
        None, lambda value, known: _checks.threshold(value, known["signals"])
    )
    confidence: float = _setting(
        0.95, lambda value, _: _checks.share("confidence", value, example=0.95, low=0.5)
    )
    metric: str = _one_of("metric", "total", "contrast")
    unit: str = _one_of("unit", "pixel", "line")
    strategy: str = _one_of("strategy", "adaptive", "curiss")
    drift: str = _one_of("drift", "register", "follow", "ignore")
    max_shift: float = _setting(16.0, lambda value, _: _checks.positive("max_shift", value, "pixels"))
    dwell: Dwell | None = _setting(
        None, lambda value, _: Dwell.checked(value), Dwell.to_json, lambda value, _: Dwell(**value)
    )
    #: Gray for each second of beam on a pixel.
    dose_rate: float | None = _setting(
        None, lambda value, _: _checks.positive("dose_rate", value, "gray per second")
    )
    #: The most that any pixel may get, as a share of what a full scan gives it.
    max_dose: float | None = _setting(
        None, lambda value, known: _checks.dose("max_dose", value, _gray(known))
    )
    max_fraction: float = _setting(
        0.5, lambda value, known: _checks.max_fraction(value, free_dwell="dwell" in known)
    )
    max_time: float | None = _setting(None, lambda value, _: _checks.positive("max_time", value, "seconds"))
    seed: int = _setting(0, lambda value, _: _checks.seed(value))
    costs: Costs | None = _setting(
        None,
        lambda value, known: Costs.checked(value, known["energies"].size),
        Costs.to_json,
        lambda value, _: Costs(**value),
    )
    references: Floats | None = _packed(
        lambda value, known: _checks.references(value, known["energies"].size),
        "<f8",
        lambda known: (known["energies"].size, -1),
    )
    mask: Bools | None = _packed(
        lambda value, known: _checks.mask(value, known["shape"]) > 0, "?", lambda known: known["shape"], bool
    )
    probe_weights: Floats | None = _packed(
        lambda value, known: _checks.probe_weights(value, known["shape"], known.get("mask")),
        "<f4",
        lambda known: known["shape"],
    )
    #: Energies that are always imaged, as the grid has them.
    include: tuple[float, ...] | None = _setting(
        None, lambda value, known: _checks.include(value, known["energies"]), list, lambda value, _: (*value,)
    )
    #: Pixels whose spectra are measured whatever the error.
    spectra_at: Bools | None = _packed(
        lambda value, known: _checks.pixel_choice("spectra_at", value, known["shape"], known.get("mask")),
        "?",
        lambda known: known["shape"],
        bool,
    )
    #: Images taken at random at the end, and scored against what was predicted.
    test_images: int = _setting(0, lambda value, known: _checks.test_images(value, known["energies"].size))
    targets: tuple[Spec, ...] | None = _setting(
        None,
        lambda value, known: checked_targets(
            value, known["energies"], known["signals"], known.get("references"), known["reference_labels"]
        ),
        lambda specs: [stored_target(spec) for spec in specs],
        lambda specs, _: (*specs,),
    )

    @classmethod
    def names(cls) -> list[str]:
        """The settings that the plan and `simulate` take as keywords."""
        return [item.name for item in fields(cls) if item.metadata]

    @classmethod
    def checked(
        cls, energies: Any, shape: Any, *, signals: tuple[str, ...] = ("",), flown: bool = False, **given: Any
    ) -> "Settings":
        """Build settings from a user's arguments, or raise ValueError."""
        known: dict[str, Any] = {"energies": _checks.energies(energies), "shape": _checks.shape(shape)}
        known["signals"] = _checks.signals(signals)
        known["reference_labels"] = labels_of(given.get("references"))
        given.setdefault("seed", None)
        for item in fields(cls):
            if item.metadata and item.name in given:
                value = given.pop(item.name)
                if value is not None or item.default is not None:
                    known[item.name] = item.metadata["check"](value, known)
                if item.name == "mask" and value is not None:
                    labels = _checks.mask(value, known["shape"])
                    known["labels"] = labels if labels.max() > 1 else None
        if given:
            raise TypeError(f"Unknown settings: {sorted(given)}.")
        settings = cls(flown=flown, **known)
        settings._check_together()
        return settings

    def changed(self, **changes: Any) -> "Settings":
        """Return these settings with some checked values in place of their own, or raise ValueError."""
        settings = replace(self, **changes)
        settings._check_together()
        return settings

    def _check_together(self) -> None:
        self._check_dwell()
        if self.dose_rate is not None and not self.gray < inf:
            raise ValueError(
                "dose_rate needs the seconds of a full scan's dwell. Give dwell, or costs['dwell']."
            )
        image = self.dose(int(self.ascending[-1]), self.pixels.size) * self.shortest
        if self.budget < image:
            raise ValueError(
                f"max_fraction={self.max_fraction:g} does not pay for one image of the {self.energies.size}. "
                f"Raise it above {image / self.full_scan:.3g}."
            )
        if self.budget < sum(self.dose(energy, self.pixels.size) for energy in self.included) * self.shortest:
            raise ValueError(
                f"max_fraction={self.max_fraction:g} does not pay for the {len(self.included)} images of "
                "include. Raise it, or include fewer."
            )
        if self.max_time is not None:
            if self.costs is None:
                raise ValueError("max_time needs costs, to plan with. Give at least dwell and energy_move.")
            needed = self.prices.raster(image, self.shape[0], 1)
            if self.max_time < needed:
                raise ValueError(f"max_time is {self.max_time:g} seconds, but one image takes {needed:.3g}.")
        if self.strategy == "curiss" and (self.tolerances or self.labels is not None):
            raise ValueError("strategy='curiss' knows no tolerance and no regions. Use strategy='adaptive'.")

    def _check_dwell(self) -> None:
        if self.dwell is None:
            if self.costs and self.costs.dead_time:
                raise ValueError("costs['dead_time'] needs dwell. A fixed costs['dwell'] includes it.")
            if self.max_dose is not None:
                raise ValueError(
                    "max_dose needs dwell: at a fixed dwell, a pixel whose spectrum is measured gets a full "
                    "scan's dose. Give dwell={'full': ..., 'min': ..., 'max': ...}, in seconds."
                )
            return
        if self.strategy == "curiss":
            raise ValueError("strategy='curiss' cannot choose its dwell. Use strategy='adaptive'.")
        if self.costs and (
            self.costs.dwells or not isclose(self.costs.dwell or self.dwell.full, self.dwell.full)
        ):
            raise ValueError(
                f"costs['dwell'] must be dwell['full'], {self.dwell.full:g} seconds, or be left out: the "
                "scan chooses the dwell at each energy."
            )
        least = max(len(self.included), 1) * self.shortest / self.energies.size
        if self.max_dose is not None and self.max_dose < least:
            raise ValueError(
                f"max_dose={self.max_dose:g} does not pay for the first images at the shortest dwell. "
                f"Raise it above {least:.3g}, or lower dwell['min']."
            )

    def to_json(self) -> dict[str, Any]:
        """Return plain values that any document store keeps exactly."""
        stored = {
            "energies": self.energies.tolist(),
            "shape": list(self.shape),
            "signals": list(self.signals),
            "flown": self.flown,
            "plans_stray": self.plans_stray,
            "labels": pack(self.labels, "<i4"),
            "reference_labels": self.reference_labels,
        }
        for item in fields(self):
            if item.metadata:
                value = getattr(self, item.name)
                stored[item.name] = None if value is None else item.metadata["store"](value)
        return stored

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Settings":
        """Undo `to_json`. Nothing is checked and what is missing has its default, so any stored run opens."""
        known: dict[str, Any] = {
            "energies": np.array(stored["energies"], dtype=float),
            "shape": tuple(stored["shape"]),
            "signals": tuple(stored.get("signals") or ("",)),
            "flown": stored["flown"],
            "plans_stray": stored.get("plans_stray", False),
            "reference_labels": stored.get("reference_labels"),
        }
        if stored.get("labels") is not None:
            known["labels"] = np.array(unpack(stored["labels"], "<i4", known["shape"]), np.intp)
        for item in fields(cls):
            if item.metadata and stored.get(item.name) is not None:
                known[item.name] = item.metadata["load"](stored[item.name], known)
        return cls(**known)

    def threshold_of(self, signal: int) -> float | None:
        if isinstance(self.threshold, Mapping):
            return self.threshold.get(self.signals[signal])
        return self.threshold

    @property
    def tolerances(self) -> list[Spec]:
        """The targets that hold the scan up."""
        return [spec for spec in self.targets or () if spec.get("tolerance") is not None]

    @cached_property
    def included(self) -> list[int]:
        return [int(np.abs(self.energies - energy).argmin()) for energy in self.include or ()]

    @property
    def n_pixels(self) -> int:
        """Pixels in the grid, masked ones included."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def region(self) -> Bools:
        """The mask, flat."""
        return np.ones(self.n_pixels, bool) if self.mask is None else self.mask.ravel()

    @cached_property
    def pixels(self) -> Ints:
        """The pixels inside the mask."""
        return np.flatnonzero(self.region)

    @cached_property
    def regions(self) -> dict[int, Ints]:
        """Each region's pixels, by its label. Without labels there is one region, 1."""
        if self.labels is None:
            return {1: self.pixels}
        labels = self.labels.ravel()
        return {int(label): np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])}

    def pixels_in(self, labels: Ints) -> Ints:
        """The pixels of these regions in ascending order; with none, of all."""
        if self.labels is None or not labels.size:
            return self.pixels
        return np.flatnonzero(np.isin(self.labels.ravel(), labels))

    @property
    def electronvolt(self) -> float:
        """In the unit of `energies`. Those under 100 are taken to be in keV."""
        return 1e-3 if np.abs(self.energies).max() < 100 else 1.0

    @property
    def gray(self) -> float:
        """What a full scan gives one pixel. NaN without `dose_rate`."""
        return _gray(vars(self))

    @property
    def shortest(self) -> float:
        """The shortest dwell, as a share of the full one."""
        return self.dwell.min / self.dwell.full if self.dwell else 1.0

    def dose(self, energy: int, exposures: float) -> float:
        """Exposures at the full dwell, counted by its length at this energy."""
        return (
            exposures * self.costs.dwells[energy] / self.costs.dwell
            if self.costs and self.costs.dwells
            else exposures
        )

    @cached_property
    def full_scan(self) -> float:
        """The dose of a full scan of the masked region."""
        return sum(self.dose(energy, self.pixels.size) for energy in range(self.energies.size))

    @property
    def budget(self) -> float:
        """The most dose that may be planned."""
        budget = self.max_fraction * self.full_scan
        return budget if self.dwell else int(budget)

    @property
    def pixel_budget(self) -> float:
        """The most dose that any one pixel may get."""
        return inf if self.max_dose is None else self.max_dose * self.energies.size

    @property
    def prices(self) -> Costs:
        """What the planner minimises. Without costs that is dose, and a sweep's moves count as one image."""
        if self.costs and self.dwell:
            return replace(self.costs, dwell=self.dwell.full)
        return self.costs or Costs(dwell=1.0, energy_move=self.pixels.size / self.energies.size)

    @cached_property
    def ascending(self) -> Ints:
        """Energy indices, lowest energy first."""
        return np.argsort(self.energies)

    @cached_property
    def sweep_order(self) -> Ints:
        """Energy indices as a sweep visits them: downwards only if they were given so."""
        return self.ascending[::-1] if (np.diff(self.energies) < 0).all() else self.ascending

    @cached_property
    def sweep_position(self) -> Ints:
        """Each energy's place in `sweep_order`."""
        return np.argsort(self.sweep_order)

    @property
    def unit_width(self) -> int:
        """Pixels in one unit of the grid: unit ``u`` holds the pixels with ``pixel // unit_width == u``."""
        return self.shape[1] if self.unit == "line" else 1

    def pixels_of(self, units: Ints) -> Ints:
        """Return the pixels of these units that lie inside the mask, unit by unit."""
        pixels = (units[:, None] * self.unit_width + np.arange(self.unit_width)).ravel()
        return pixels[self.region[pixels]]
