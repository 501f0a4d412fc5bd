"""Given some images, the value at any energy and place, visited or not."""

from ._denoising import Denoising
from ._fit import ROUNDING, Fit, PseudoinverseFit
from ._maps import Maps, shares
from ._model import Model, interpolation
from ._reconstruction import Reconstruction
from ._regression import nearby
from ._survey import Survey

__all__ = [
    "ROUNDING",
    "Denoising",
    "Fit",
    "Maps",
    "Model",
    "PseudoinverseFit",
    "Reconstruction",
    "Survey",
    "interpolation",
    "nearby",
    "shares",
]
