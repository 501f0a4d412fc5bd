"""What a planner asks for."""

import json
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._arrays import Floats, Ints


class Role(IntEnum):
    """Why an exposure was made. Documents hold the name, in lower case."""

    IMAGE = 0
    #: A spectrum that was chosen, and one that was drawn.
    SKELETON = 1
    PROBE = 2
    #: The check.
    REPEAT = 3
    #: Finds the sample before a visit is steered to it.
    LOCK = 4
    #: A second look at a wild reading.
    LOOK = 5
    #: Reads an entry again at once, which shows the noise.
    AGAIN = 6
    #: A short first exposure, which shows damage that the first image would complete.
    GLANCE = 7

    @property
    def is_extra(self) -> bool:
        """Whether a visit can do without such a reading."""
        return self in (Role.LOCK, Role.LOOK, Role.AGAIN)


def _ints() -> Ints:
    return np.empty(0, np.intp)


def _floats() -> Floats:
    return np.empty(0)


_ARRAYS: dict[str, type] = {
    **dict.fromkeys(["energies", "skeleton", "probes", "repeats", "spared", "regions"], np.intp),
    **dict.fromkeys(["probabilities", "dwells"], float),
}
_SCALARS = {"replaces": False, "test": False, "again": 0.0}


@dataclass(frozen=True, eq=False)
class Request:
    """One step of a scan: a visit to each of `energies`, in that order.

    An ``image`` covers every pixel. A ``sweep`` covers the units in `skeleton` and `probes`, and a
    ``repeat``, the check, or a ``glance`` those in `repeats`. A unit is a pixel or a line.
    """

    kind: Literal["image", "sweep", "repeat", "glance"]
    energies: Ints
    skeleton: Ints = field(default_factory=_ints)
    probes: Ints = field(default_factory=_ints)
    #: Each probe's probability of being drawn. Only the sweep that draws the probes has these.
    probabilities: Floats = field(default_factory=_floats)
    repeats: Ints = field(default_factory=_ints)
    #: The units that an image leaves out, because a sweep has read them at its energy.
    spared: Ints = field(default_factory=_ints)
    #: The regions that the step is confined to. None stands for all.
    regions: Ints = field(default_factory=_ints)
    #: Whether it sets aside the earlier visits of its kind at its energies. Otherwise it adds to them.
    replaces: bool = False
    #: Whether an image was drawn at random to test the model, and so stays out of it.
    test: bool = False
    #: The dwell of each visit, as a share of the full one. Without these it is the full one.
    dwells: Floats = field(default_factory=_floats)
    #: The share of its units that are read twice. Of an image, those are lines.
    again: float = 0.0

    def dwell(self, row: int) -> float:
        return float(self.dwells[row]) if self.dwells.size else 1.0

    def covers(self, label: int) -> bool:
        return not self.regions.size or label in self.regions

    @cached_property
    def units(self) -> Ints:
        """The units of a sweep or a check, in ascending order."""
        return np.unique(np.concatenate([self.skeleton, self.probes, self.repeats]))

    def to_json(self) -> str:
        stored: dict[str, Any] = {"kind": self.kind}
        stored |= {name: array.tolist() for name in _ARRAYS if (array := getattr(self, name)).size}
        stored |= {name: value for name in _SCALARS if (value := getattr(self, name))}
        return json.dumps(stored, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Request":
        stored = json.loads(text)
        given: dict[str, Any] = {name: np.array(stored.get(name, []), kind) for name, kind in _ARRAYS.items()}
        given |= {name: stored.get(name, default) for name, default in _SCALARS.items()}
        return cls(stored["kind"], **given)


def image(*energies: int) -> Request:
    return Request("image", np.array(energies, np.intp))
