"""A CUR: denoised images, a regression of the panel's spectra on them, and a spline across the rest."""

from ._fit import Fit, fit_model, rough_model, with_references
from ._images import Images, denoise, gather_images
from ._model import Model
from ._panel import Panel, gather_panel
from ._regression import Regression, pseudoinverse, regress
from ._spline import Spline, fit_spline, straight_lines

__all__ = [
    "Fit",
    "Images",
    "Model",
    "Panel",
    "Regression",
    "Spline",
    "denoise",
    "fit_model",
    "fit_spline",
    "gather_images",
    "gather_panel",
    "pseudoinverse",
    "regress",
    "rough_model",
    "straight_lines",
    "with_references",
]
