"""Everything that is fixed before a scan starts. Each setting is declared here, once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import inf, isclose, nan
from typing import Any, Literal

import numpy as np

from . import _checks
from ._arrays import Bools, Floats, Ints
from ._costs import ASSUMED, Costs
from ._dwell import Dwell
from ._packing import pack, unpack
from .targets import Spec, checked_targets, electronvolt, labels_of, stored_target

#: A check takes the user's value, and settings that have all those declared above it.
Check = Callable[[Any, "Settings"], Any]
#: The arrays that are stored packed: their type as stored, and in memory.
_PACKED = {
    "labels": ("<i4", np.intp),
    "references": ("<f8", float),
    "mask": ("?", bool),
    "probe_weights": ("<f4", float),
    "spectra_at": ("?", bool),
}
#: What restores the other values that JSON does not keep as they are.
_RESTORE: dict[str, Callable[[Any], Any]] = {
    "energies": lambda stored: np.array(stored, float),
    "dwell": lambda stored: Dwell(**stored),
    "costs": lambda stored: Costs(**stored),
    **dict.fromkeys(("shape", "signals", "include", "images", "targets"), tuple),
}


def _setting(about: str, takes: Any, check: Check, default: Any = None, **more: Any) -> Any:
    """`about` is its help. `takes` is its keyword's annotation, from which a server validates JSON."""
    declared = {"about": about, "takes": takes, "keyword_default": default, "check": check}
    return field(default=default, metadata=declared | more)


def _one_of(name: str, about: str, *options: str) -> Any:
    return _setting(
        about,
        Literal[options],
        lambda value, _: _checks.choice(name, value, options),
        options[0],
        choices=options,
    )


@dataclass(frozen=True, eq=False)
class Settings:
    """A scan's settings. Energies are indexed in the order given, and pixels by ``y * nx + x``."""

    energies: Floats
    shape: tuple[int, int]
    #: The signals' names. A single signal may have the empty name.
    signals: tuple[str, ...] = ("",)
    #: Whether lines are flown.
    flown: bool = False
    #: Each pixel's region, where `mask` was given as a label image.
    labels: Ints | None = None
    #: What `references` said of themselves if they came from files: their "names", and the shift, "moved_by".
    reference_labels: Mapping[str, Any] | None = None

    threshold: float | Mapping[str, float | None] | None = _setting(
        """Stop when the upper bound on the relative error is at most this, such as 0.03. With None, stop when
        more beam no longer pays. A dict has a threshold for each signal, by name.""",
        float | dict[str, float | None] | None,
        lambda value, known: _checks.threshold(value, known.signals),
    )
    confidence: float = _setting(
        "The confidence of that bound.",
        float,
        lambda value, _: _checks.share("confidence", value, example=0.95, low=0.5),
        default=0.95,
    )
    metric: str = _one_of(
        "metric",
        "The error of the whole signal, or of the part that varies with energy, which suits transmission.",
        "total",
        "contrast",
    )
    unit: str = _one_of("unit", "Whether spectra are taken at pixels or along whole lines.", "pixel", "line")
    strategy: str = _one_of("strategy", '"curiss" is the published baseline.', "adaptive", "curiss")
    drift: str = _one_of(
        "drift",
        "Correct for the sample's motion; also steer the stage after it; or trust the positions.",
        "register",
        "follow",
        "ignore",
    )
    max_shift: float = _setting(
        """How many pixels "follow" may steer. It never takes a motor past its limit.""",
        float,
        lambda value, _: _checks.positive("max_shift", value, "pixels"),
        default=16.0,
    )
    dwell: Dwell | None = _setting(
        """Seconds for "full", "min" and "max": the scan chooses each visit's dwell between the last two.
        "full" is the dwell of the raster that the scan replaces, which is the unit of dose and the scale of
        the values. A plan narrows the range to what its devices take.""",
        dict[str, float] | None,
        lambda value, _: Dwell.checked(value),
    )
    dose_rate: float | None = _setting(
        """Gray for each second that the beam is on a pixel. It needs `dwell`, or a "dwell" in `costs`.""",
        float | None,
        lambda value, _: _checks.positive("dose_rate", value, "gray per second"),
    )
    max_dose: float | None = _setting(
        """No pixel gets more than this share of what a full scan would give it, with retakes and the beam
        between readings. Without it, no pixel's readings are planned more than a full scan's. With
        `dose_rate` it may be a dose, such as "2 MGy".""",
        float | str | None,
        lambda value, known: _checks.dose("max_dose", value, known.gray),
    )
    max_fraction: float = _setting(
        "No step is begun that would take the mean dose past this share of a full scan's.",
        float,
        lambda value, known: _checks.max_fraction(value, free_dwell=known.dwell is not None),
        default=0.5,
    )
    max_time: float | None = _setting(
        "Seconds by the wall clock, pauses aside, within which the scan ends. `simulate` needs `costs`.",
        float | None,
        lambda value, _: _checks.positive("max_time", value, "seconds"),
    )
    seed: int = _setting(
        "Drawn and recorded when None, or taken from `resume_from`.",
        int | None,
        lambda value, _: _checks.seed(value),
        default=0,
        keyword_default=None,
    )
    costs: Costs | None = _setting(
        """Seconds for "dwell", "point_move", "line_turnaround" and "energy_move"; those left out are zero.
        "dwell" may be a list, with a value for each energy. With `dwell` there is "dead_time" too. Without
        costs, the scan assumes 0.01, 0.05, 0.3 and 5. An earlier result's `costs` are the measured ones.""",
        dict[str, float | list[float]] | None,
        lambda value, known: Costs.checked(value, known.energies.size),
    )
    references: Floats | None = _setting(
        "Spectra that the sample may contain: a path, a list of paths, or an array (energy, component).",
        Any,
        lambda value, known: _checks.references(value, known.energies.size),
    )
    mask: Bools | None = _setting(
        """Boolean (y, x), True at the pixels to measure. Or whole-number labels of regions, each of which
        gets its own bound; 0 is left out.""",
        Any,
        lambda value, known: _checks.mask(value, known.shape) > 0,
    )
    probe_weights: Floats | None = _setting(
        "(y, x) weights for drawing probes.",
        Any,
        lambda value, known: _checks.probe_weights(value, known.shape, known.mask),
    )
    include: tuple[float, ...] | None = _setting(
        "Energies that are always imaged. The nearest of the scan's own is taken.",
        Any,
        lambda value, known: _checks.on_grid("include", value, known.energies),
    )
    images: tuple[float, ...] | None = _setting(
        """Your own list of energies to image, at the full dwell. No other is imaged, but for `include`.
        Spectra are added to bound the error, and to fill in between them.""",
        Any,
        lambda value, known: _checks.on_grid("images", value, known.energies),
    )
    spectra_at: Bools | None = _setting(
        "Boolean (y, x): pixels whose spectra are measured whatever the error, or an even sample of many.",
        Any,
        lambda value, known: _checks.pixel_choice("spectra_at", value, known.shape, known.mask),
    )
    test_images: int = _setting(
        "Images to take at random at the end, and score against what was predicted.",
        int,
        lambda value, known: _checks.whole("test_images", value, known.energies.size - 1),
        default=0,
    )
    targets: tuple[Spec, ...] | None = _setting(
        """Chemical maps to work toward: a dict or a list. The scan goes on until each "tolerance" is met.""",
        Any,
        lambda value, known: checked_targets(
            value, known.energies, known.signals, known.references, known.reference_labels
        ),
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
        settings = cls(_checks.energies(energies), _checks.shape(shape), _checks.signals(signals), flown)
        settings = replace(settings, reference_labels=labels_of(given.get("references")))
        given.setdefault("seed", None)
        for name in sorted(given, key=cls.names().index):
            item = cls.__dataclass_fields__[name]
            if given[name] is not None or item.default is not None:
                settings = replace(settings, **{name: item.metadata["check"](given[name], settings)})
        if settings.mask is not None and (labels := _checks.mask(given["mask"], settings.shape)).max() > 1:
            return settings.changed(labels=labels)
        return settings.changed()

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
        asked = sum(self.dose(energy, self.pixels.size) for energy in self.included) * self.shortest
        count = max(len(self.included), 1)
        first = "one image" if count == 1 else f"the {count} images that are asked for"
        if self.budget < (dose := max(image, asked)):
            raise ValueError(
                f"max_fraction={self.max_fraction:g} does not pay for {first}. "
                f"Raise it above {dose / self.full_scan:.3g}."
            )
        if self.pixel_budget < (dose := count * self.shortest):
            raise ValueError(
                f"max_dose={self.max_dose or 1:g} does not pay for the first images at the shortest dwell. "
                f"Raise it above {dose / self.energies.size:.3g}."
            )
        needed = count * self.prices.raster(image, self.shape[0], 1)
        if self.costs and (self.max_time or inf) < needed:
            takes = "takes" if count == 1 else "take"
            raise ValueError(f"max_time is {self.max_time:g} seconds, but {first} {takes} {needed:.3g}.")
        if self.images == ():
            raise ValueError("images is empty. Give the energies to image, or leave it out.")
        if self.images and (self.test_images or self.strategy == "curiss"):
            raise ValueError("images allows no other image, so it takes no test_images or strategy='curiss'.")
        if self.strategy == "curiss" and (self.tolerances or self.labels is not None):
            raise ValueError("strategy='curiss' knows no tolerance and no regions. Use strategy='adaptive'.")

    def _check_dwell(self) -> None:
        if self.dwell is None:
            if self.costs and self.costs.dead_time:
                raise ValueError("costs['dead_time'] needs dwell. A fixed costs['dwell'] includes it.")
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

    def to_json(self) -> dict[str, Any]:
        """Return plain values that any document store keeps exactly."""
        stored = {item.name: getattr(self, item.name) for item in fields(self)}
        stored["energies"] = self.energies.tolist()
        stored["targets"] = self.targets and tuple(map(stored_target, self.targets))
        for name, value in stored.items():
            if name in _PACKED:
                stored[name] = pack(value, _PACKED[name][0])
            elif isinstance(value, Costs | Dwell):
                stored[name] = value.to_json()
            elif isinstance(value, tuple):
                stored[name] = list(value)
        return stored

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Settings":
        """Undo `to_json`. Nothing is checked and what is missing has its default, so any stored run opens."""
        known: dict[str, Any] = {}
        for name in cls.__dataclass_fields__:
            if (value := stored.get(name)) is None:
                continue
            if name in _PACKED:
                packed, kind = _PACKED[name]
                shape = (len(stored["energies"]), -1) if name == "references" else stored["shape"]
                value = np.array(unpack(value, packed, shape), kind)
            elif name in _RESTORE:
                value = _RESTORE[name](value)
            known[name] = value
        return cls(**known)

    def threshold_of(self, signal: int) -> float | None:
        if isinstance(self.threshold, Mapping):
            return self.threshold.get(self.signals[signal])
        return self.threshold

    @property
    def tolerances(self) -> list[Spec]:
        """The targets that hold the scan up."""
        return [spec for spec in self.targets or () if spec.get("tolerance") is not None]

    @property
    def conditions(self) -> int:
        """How many thresholds and tolerances each region must meet."""
        thresholds = [self.threshold_of(signal) for signal in range(len(self.signals))]
        return len(self.tolerances) + sum(each is not None for each in thresholds)

    @cached_property
    def included(self) -> list[int]:
        """The energies of `images` and `include`, which must be imaged."""
        wanted = dict.fromkeys([*(self.images or ()), *(self.include or ())])
        return [int(np.abs(self.energies - energy).argmin()) for energy in wanted]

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

    @property
    def electronvolt(self) -> float:
        """In the unit of `energies`."""
        return electronvolt(self.energies)

    @property
    def gray(self) -> float:
        """What a full scan gives one pixel. NaN without `dose_rate`."""
        seconds = self.dwell.full if self.dwell else self.costs and self.costs.dwell
        return (self.dose_rate or nan) * (seconds or nan) * self.energies.size

    @property
    def shortest(self) -> float:
        """The shortest dwell, as a share of the full one."""
        return self.dwell.min / self.dwell.full if self.dwell else 1.0

    @property
    def longest(self) -> float:
        return self.dwell.max / self.dwell.full if self.dwell else 1.0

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
        return float(self.pixels.size * self.energies.size)

    @property
    def budget(self) -> float:
        """The most dose that may be planned."""
        return self.max_fraction * self.full_scan

    @property
    def pixel_budget(self) -> float:
        """The most dose that any one pixel may get."""
        return (self.max_dose or 1.0) * self.energies.size

    @property
    def prices(self) -> Costs:
        """The costs by which the scan plans, with the full dwell."""
        costs = self.costs or ASSUMED
        return replace(costs, dwell=self.dwell.full) if self.dwell else costs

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
