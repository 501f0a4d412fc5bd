"""What was exposed: at which energy, where, when, in which signal and role, and with what probability."""

from ._clock import approach, last_energy, price, visit_durations, visit_times
from ._ledger import ROUNDING, Block, Ledger, Step
from ._prior import Prior
from ._request import Request, Role, image
from ._sampling import GOLDEN, draw, inclusion_probabilities
from ._tally import Tally

__all__ = [
    "GOLDEN",
    "ROUNDING",
    "Block",
    "Ledger",
    "Prior",
    "Request",
    "Role",
    "Step",
    "Tally",
    "approach",
    "draw",
    "image",
    "inclusion_probabilities",
    "last_energy",
    "price",
    "visit_durations",
    "visit_times",
]
