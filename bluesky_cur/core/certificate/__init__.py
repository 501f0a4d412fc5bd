"""How large a goal's error is: the paper's estimator on the panel, and a few named terms."""

from ._certificate import Certificate, certify
from ._shares import error_by_energy, half_widths, paper_figures, pixel_errors

__all__ = ["Certificate", "certify", "error_by_energy", "half_widths", "paper_figures", "pixel_errors"]
