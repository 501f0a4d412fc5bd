"""What the policy asks for."""

import json
from dataclasses import dataclass, field, fields
from typing import Literal

import numpy as np

from ._arrays import Floats, Ints


def _none() -> Ints:
    return np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Request:
    """One step of a scan: the same pixels at each of `energies`, in that order.

    An ``image`` covers every pixel. A ``sweep`` covers the units in `skeleton` and `probes`; if it has
    probes, the earlier probes join the skeleton. A ``repeat`` measures the units in `repeats` again.
    """

    kind: Literal["image", "sweep", "repeat"]
    energies: Ints
    skeleton: Ints = field(default_factory=_none)
    probes: Ints = field(default_factory=_none)
    #: Each probe's probability of being in the sample, given the skeleton.
    probabilities: Floats = field(default_factory=lambda: np.empty(0))
    repeats: Ints = field(default_factory=_none)

    @property
    def units(self) -> Ints:
        """Every unit named, in ascending order."""
        return np.sort(np.concatenate([self.skeleton, self.probes, self.repeats]))

    def to_json(self) -> str:
        arrays = {item.name: getattr(self, item.name) for item in fields(self)[1:]}
        filled = {name: array.tolist() for name, array in arrays.items() if array.size}
        return json.dumps({"kind": self.kind, **filled}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Request":
        stored = json.loads(text)
        arrays = {
            item.name: np.array(stored.get(item.name, []), float if item.name == "probabilities" else np.intp)
            for item in fields(cls)[1:]
        }
        return cls(stored["kind"], **arrays)


@dataclass(frozen=True)
class Stop:
    """The policy's last word."""

    reason: str
    warnings: tuple[str, ...] = ()
