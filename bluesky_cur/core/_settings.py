"""Everything that is fixed before a scan starts."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import _checks
from ._arrays import Bools, Floats, Ints
from ._costs import Costs
from ._packing import pack, unpack

_PLAIN = ("threshold", "confidence", "metric", "unit", "max_fraction", "strategy", "seed", "flown")


@dataclass(frozen=True, eq=False)
class Settings:
    """A scan's settings. Energies are indexed in the order given, and pixels by ``y * nx + x``."""

    energies: Floats
    shape: tuple[int, int]
    threshold: float | None
    confidence: float
    metric: str
    unit: str
    max_fraction: float
    strategy: str
    seed: int
    references: Floats | None
    mask: Bools | None
    probe_weights: Floats | None
    costs: Costs | None
    #: A flown line cannot skip the pixels that are known already, so they count as dose again.
    flown: bool

    @classmethod
    def checked(
        cls,
        energies: Any,
        shape: Any,
        *,
        threshold: Any = None,
        confidence: Any = 0.95,
        metric: Any = "total",
        unit: Any = "pixel",
        max_fraction: Any = 0.5,
        strategy: Any = "adaptive",
        seed: Any = None,
        references: Any = None,
        mask: Any = None,
        probe_weights: Any = None,
        costs: Any = None,
        flown: bool = False,
    ) -> "Settings":
        """Build settings from a user's arguments, or raise ValueError."""
        energies = _checks.energies(energies)
        shape = _checks.shape(shape)
        mask = None if mask is None else _checks.mask(mask, shape)
        settings = cls(
            energies=energies,
            shape=shape,
            threshold=None if threshold is None else _checks.share("threshold", threshold, example=0.03),
            confidence=_checks.share("confidence", confidence, example=0.95, low=0.5),
            metric=_checks.choice("metric", metric, ("total", "contrast")),
            unit=_checks.choice("unit", unit, ("pixel", "line")),
            max_fraction=_checks.share("max_fraction", max_fraction, example=0.5, may_be_one=True),
            strategy=_checks.choice("strategy", strategy, ("adaptive", "curiss")),
            seed=_checks.seed(seed),
            references=None if references is None else _checks.references(references, energies.size),
            mask=mask,
            probe_weights=None
            if probe_weights is None
            else _checks.probe_weights(probe_weights, shape, mask),
            costs=None if costs is None else Costs.checked(costs),
            flown=flown,
        )
        if settings.budget < settings.pixels.size:
            raise ValueError(
                f"max_fraction={max_fraction:g} does not pay for one image of the {energies.size}. "
                f"Raise it above {1 / energies.size:.3g}."
            )
        return settings

    def to_json(self) -> dict[str, Any]:
        """Return plain values that any document store keeps exactly."""
        return {name: getattr(self, name) for name in _PLAIN} | {
            "energies": self.energies.tolist(),
            "shape": list(self.shape),
            "costs": None if self.costs is None else asdict(self.costs),
            "references": pack(self.references, "<f8"),
            "mask": pack(self.mask, "?"),
            "probe_weights": pack(self.probe_weights, "<f4"),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Settings":
        """Undo `to_json`, ignoring other keys. Nothing is checked, so a stored run always opens."""
        energies = np.array(stored["energies"], dtype=float)
        ny, nx = stored["shape"]
        weights = unpack(stored["probe_weights"], "<f4", (ny, nx))
        return cls(
            energies=energies,
            shape=(ny, nx),
            costs=None if stored["costs"] is None else Costs(**stored["costs"]),
            references=unpack(stored["references"], "<f8", (energies.size, -1)),
            mask=unpack(stored["mask"], "?", (ny, nx)),
            probe_weights=None if weights is None else weights.astype(float),
            **{name: stored[name] for name in _PLAIN},
        )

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

    @property
    def full_scan(self) -> int:
        """Exposures in a full scan of the masked region."""
        return self.energies.size * self.pixels.size

    @property
    def budget(self) -> int:
        """The most exposures that may be planned."""
        return int(self.max_fraction * self.full_scan)

    @property
    def prices(self) -> Costs:
        """What the policy minimises. Without costs that is dose, and a sweep's moves count as one image."""
        return self.costs or Costs(dwell=1.0, energy_move=self.pixels.size / self.energies.size)

    @cached_property
    def ascending(self) -> Ints:
        """Energy indices, lowest energy first."""
        return np.argsort(self.energies)

    @cached_property
    def sweep_order(self) -> Ints:
        """Energy indices as a sweep visits them: downwards only if they were given so."""
        return self.ascending[::-1] if (np.diff(self.energies) < 0).all() else self.ascending

    @property
    def unit_width(self) -> int:
        """Pixels in one unit of the grid: unit ``u`` holds the pixels with ``pixel // unit_width == u``."""
        return self.shape[1] if self.unit == "line" else 1

    def pixels_of(self, units: Ints) -> Ints:
        """Return the pixels of these units that lie inside the mask, unit by unit."""
        pixels = (units[:, None] * self.unit_width + np.arange(self.unit_width)).ravel()
        return pixels[self.region[pixels]]
