"""Whether the sample and the beam held, from entries that were read at two different times."""

from ._crossings import Crossing, crossings
from ._damage import Damage, damage_of, size_of
from ._health import comparisons, has_signal, without_beam
from ._laws import Change, corrected, infer_change

__all__ = [
    "Change",
    "Crossing",
    "Damage",
    "comparisons",
    "corrected",
    "crossings",
    "damage_of",
    "has_signal",
    "infer_change",
    "size_of",
    "without_beam",
]
