"""Given some images, the value at any energy and place, visited or not."""

from ._fit import Fit, cross_fit, pseudoinverse_fit
from ._maps import Maps
from ._model import Model, interpolation
from ._reconstruction import Reconstruction
from ._survey import Survey

__all__ = [
    "Fit",
    "Maps",
    "Model",
    "Reconstruction",
    "Survey",
    "cross_fit",
    "interpolation",
    "pseudoinverse_fit",
]
