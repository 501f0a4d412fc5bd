"""What a planner asks for."""

import json
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._arrays import Floats, Ints
from .._packing import pack, unpack


class Role(IntEnum):
    """Why an exposure was made. Documents hold the name, in lower case."""

    IMAGE = 0
    SKELETON = 1
    PROBE = 2
    SCATTERED = 3
    REPEAT = 4
    #: Finds the sample before an image is steered to it.
    LOCK = 5
    #: A second look at a wild reading.
    LOOK = 6
    #: Reads an entry again at once, which shows the noise.
    AGAIN = 7

    @property
    def is_extra(self) -> bool:
        """Whether a visit can do without such a reading."""
        return self in (Role.LOCK, Role.LOOK, Role.AGAIN)


def _ints() -> Ints:
    return np.empty(0, np.intp)


def _floats() -> Floats:
    return np.empty(0)


_LISTED = {"skeleton": np.intp, "probes": np.intp, "repeats": np.intp, "regions": np.intp}
_LISTED |= dict.fromkeys(["probabilities", "energy_probabilities", "dwells"], np.float64)  # type: ignore[arg-type]
_SCALARS = {"replaces": False, "test": False, "adds": False, "again": 0.0}
_PACKED = {"scattered": "<i8", "scattered_counts": "<i8", "scattered_probabilities": "<f8"}


@dataclass(frozen=True, eq=False)
class Request:
    """One step of a scan: a visit to each of `energies`, in that order.

    An ``image`` covers every pixel. A ``sweep`` covers the units in `skeleton` and `probes` at every
    visit, and its own share of `scattered` at each. A ``repeat``, the check, covers `repeats` and its share
    of `scattered`.
    """

    kind: Literal["image", "sweep", "repeat"]
    energies: Ints
    skeleton: Ints = field(default_factory=_ints)
    probes: Ints = field(default_factory=_ints)
    #: Each probe's probability of being drawn.
    probabilities: Floats = field(default_factory=_floats)
    repeats: Ints = field(default_factory=_ints)
    #: The units drawn afresh for each visit, visit after visit; how many each has; and their probabilities.
    scattered: Ints = field(default_factory=_ints)
    scattered_counts: Ints = field(default_factory=_ints)
    scattered_probabilities: Floats = field(default_factory=_floats)
    #: Each energy's probability of being visited, where some were drawn by chance.
    energy_probabilities: Floats = field(default_factory=_floats)
    #: The regions that the step is confined to. None stands for all.
    regions: Ints = field(default_factory=_ints)
    #: Whether a sweep takes the place of all earlier ones.
    replaces: bool = False
    #: Whether an image was drawn at random, to test the model.
    test: bool = False
    #: Whether an image adds to the earlier ones at its energy. Otherwise it takes their place.
    adds: bool = False
    #: The dwell of each visit, as a share of the full one. Without these it is the full one.
    dwells: Floats = field(default_factory=_floats)
    #: The share of its units that are read twice. Of an image, those are lines.
    again: float = 0.0

    def dwell(self, row: int) -> float:
        return float(self.dwells[row]) if self.dwells.size else 1.0

    @cached_property
    def whole(self) -> Ints:
        """The units that every visit has, in ascending order."""
        return np.sort(np.concatenate([self.skeleton, self.probes, self.repeats]))

    @cached_property
    def _ends(self) -> Ints:
        counts = self.scattered_counts if self.scattered_counts.size else np.zeros_like(self.energies)
        return np.concatenate([[0], np.cumsum(counts)])

    def scattered_at(self, row: int) -> slice:
        """Where the units of one visit lie in `scattered`."""
        return slice(self._ends[row], self._ends[row + 1])

    def to_json(self) -> str:
        stored: dict[str, Any] = {"kind": self.kind, "energies": self.energies.tolist()}
        stored |= {name: array.tolist() for name in _LISTED if (array := getattr(self, name)).size}
        stored |= {
            name: pack(array, kind) for name, kind in _PACKED.items() if (array := getattr(self, name)).size
        }
        stored |= {name: value for name in _SCALARS if (value := getattr(self, name))}
        return json.dumps(stored, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Request":
        stored = json.loads(text)
        arrays: dict[str, Any] = {
            name: np.array(stored.get(name, []), kind) for name, kind in _LISTED.items()
        }
        arrays |= {
            name: unpack(stored[name], kind, (-1,)) for name, kind in _PACKED.items() if name in stored
        }
        arrays |= {name: stored.get(name, default) for name, default in _SCALARS.items()}
        return cls(stored["kind"], np.array(stored["energies"], np.intp), **arrays)


def image(*energies: int, regions: Ints | None = None) -> Request:
    return Request("image", np.array(energies, np.intp), regions=_ints() if regions is None else regions)
