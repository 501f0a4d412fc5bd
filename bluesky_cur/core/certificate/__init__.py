"""From probes that the model has not seen, how large a target's error is."""

from ._bound import margin
from ._certificate import Certificate
from ._change import Change
from ._critical import course, critical_dose, least_critical_dose
from ._cube import CubeLoss
from ._flashes import flashes
from ._health import Health
from ._loss import Loss, pooled
from ._map import MapLoss, presence
from ._paper import blind_error
from ._published import paper_figures
from ._spread import by_energy, half_widths, uncertainty
from ._unlike import excess

__all__ = [
    "Certificate",
    "Change",
    "CubeLoss",
    "Health",
    "Loss",
    "MapLoss",
    "blind_error",
    "by_energy",
    "course",
    "critical_dose",
    "excess",
    "flashes",
    "half_widths",
    "least_critical_dose",
    "margin",
    "paper_figures",
    "pooled",
    "presence",
    "uncertainty",
]
