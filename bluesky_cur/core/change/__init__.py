"""Whether the sample and the beam held, from entries that were read at two different times."""

from ._crossings import Crossing, History, crossings, history_of
from ._damage import Damage, damage_of
from ._health import has_signal, suspect_visits
from ._laws import Change, corrected, infer_change

__all__ = [
    "Change",
    "Crossing",
    "Damage",
    "History",
    "corrected",
    "crossings",
    "damage_of",
    "has_signal",
    "history_of",
    "infer_change",
    "suspect_visits",
]
