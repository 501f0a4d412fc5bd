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
from .targets import Spec, checked_targets, labels_of, stored_target

#: A check takes the user's value, and the settings declared above it.
Check = Callable[[Any, Mapping[str, Any]], Any]


def _setting(
    about: str,
    takes: Any,
    check: Check,
    default: Any = None,
    store: Callable[[Any], Any] = lambda value: value,
    load: Check = lambda value, _: value,
    **more: Any,
) -> Any:
    """`about` is its help. `takes` is its keyword's annotation, from which a server validates JSON."""
    declared = {"about": about, "takes": takes, "keyword_default": default, "check": check}
    return field(default=default, metadata={**declared, "store": store, "load": load, **more})


def _one_of(about: str, name: str, *options: str) -> Any:
    def check(value: Any, _: Any) -> str:
        return _checks.choice(name, value, options)

    return _setting(about, Literal[options], check, options[0], choices=options)


def _packed(
    about: str, check: Check, dtype: str, shape: Callable[[Mapping[str, Any]], Any], kind: type = float
) -> Any:
    def load(text: str, known: Mapping[str, Any]) -> Any:
        return np.array(unpack(text, dtype, shape(known)), kind)

    return _setting(about, Any, check, store=lambda array: pack(array, dtype), load=load)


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
        """Stop when the upper bound on the relative error is at most this, such as 0.03. With None, stop when
        more beam no longer pays. A dict has a threshold for each signal, by name.""",
        float | dict[str, float | None] | None,
        lambda value, known: _checks.threshold(value, known["signals"]),
    )
    confidence: float = _setting(
        "The confidence of that bound.",
        float,
        lambda value, _: _checks.share("confidence", value, example=0.95, low=0.5),
        default=0.95,
    )
    metric: str = _one_of(
        "The error of the whole signal, or of the part that varies with energy, which suits transmission.",
        *("metric", "total", "contrast"),
    )
    unit: str = _one_of("Whether spectra are taken at pixels or along whole lines.", "unit", "pixel", "line")
    strategy: str = _one_of('"curiss" is the published baseline.', "strategy", "adaptive", "curiss")
    drift: str = _one_of(
        "Correct for the sample's motion; also steer the stage after it; or trust the positions.",
        *("drift", "register", "follow", "ignore"),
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
        store=Dwell.to_json,
        load=lambda value, _: Dwell(**value),
    )
    dose_rate: float | None = _setting(
        """Gray for each second that the beam is on a pixel. It needs `dwell`, or a "dwell" in `costs`.""",
        float | None,
        lambda value, _: _checks.positive("dose_rate", value, "gray per second"),
    )
    max_dose: float | None = _setting(
        """No pixel's readings, retakes included, give it more than this share of what a full scan would.
        Without it, none is planned more than a full scan's. With `dose_rate` it may be a dose, such as
        "2 MGy".""",
        float | str | None,
        lambda value, known: _checks.dose("max_dose", value, _gray(known)),
    )
    max_fraction: float = _setting(
        "No step is begun that would take the mean dose past this share of a full scan's.",
        float,
        lambda value, known: _checks.max_fraction(value, free_dwell="dwell" in known),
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
        lambda value, known: Costs.checked(value, known["energies"].size),
        store=Costs.to_json,
        load=lambda value, _: Costs(**value),
    )
    references: Floats | None = _packed(
        "Spectra that the sample may contain: a path, a list of paths, or an array (energy, component).",
        lambda value, known: _checks.references(value, known["energies"].size),
        "<f8",
        lambda known: (known["energies"].size, -1),
    )
    mask: Bools | None = _packed(
        """Boolean (y, x), True at the pixels to measure. Or whole-number labels of regions, each of which
        gets its own bound; 0 is left out.""",
        lambda value, known: _checks.mask(value, known["shape"]) > 0,
        "?",
        lambda known: known["shape"],
        bool,
    )
    probe_weights: Floats | None = _packed(
        "(y, x) weights for drawing probes.",
        lambda value, known: _checks.probe_weights(value, known["shape"], known.get("mask")),
        "<f4",
        lambda known: known["shape"],
    )
    include: tuple[float, ...] | None = _setting(
        "Energies that are always imaged. The nearest of the scan's own is taken.",
        Any,
        lambda value, known: _checks.on_grid("include", value, known["energies"]),
        store=list,
        load=lambda value, _: (*value,),
    )
    images: tuple[float, ...] | None = _setting(
        """Your own list of energies to image, at the full dwell. No other is imaged, but for `include`.
        Spectra are added to bound the error, and to fill in between them.""",
        Any,
        lambda value, known: _checks.on_grid("images", value, known["energies"]),
        store=list,
        load=lambda value, _: (*value,),
    )
    spectra_at: Bools | None = _packed(
        "Boolean (y, x): pixels whose spectra are measured whatever the error, or an even sample of many.",
        lambda value, known: _checks.pixel_choice("spectra_at", value, known["shape"], known.get("mask")),
        "?",
        lambda known: known["shape"],
        bool,
    )
    test_images: int = _setting(
        "Images to take at random at the end, and score against what was predicted.",
        int,
        lambda value, known: _checks.test_images(value, known["energies"].size),
        default=0,
    )
    targets: tuple[Spec, ...] | None = _setting(
        """Chemical maps to work toward: a dict or a list. The scan goes on until each "tolerance" is met.""",
        Any,
        lambda value, known: checked_targets(
            value, known["energies"], known["signals"], known.get("references"), known["reference_labels"]
        ),
        store=lambda specs: [stored_target(spec) for spec in specs],
        load=lambda specs, _: (*specs,),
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
                f"max_fraction={self.max_fraction:g} does not pay for the {len(self.included)} images that "
                "are asked for. Raise it, or ask for fewer."
            )
        count = max(len(self.included), 1)
        if self.pixel_budget < (least := count * self.shortest):
            raise ValueError(
                f"max_dose={self.max_dose or 1:g} does not pay for the first images at the shortest dwell. "
                f"Raise it above {least / self.energies.size:.3g}."
            )
        if self.max_time is not None and self.costs is not None:
            needed = count * self.prices.raster(image, self.shape[0], 1)
            if self.max_time < needed:
                first = "one image takes" if count == 1 else f"the {count} images that are asked for take"
                raise ValueError(f"max_time is {self.max_time:g} seconds, but {first} {needed:.3g}.")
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
