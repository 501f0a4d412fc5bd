"""Pixels that are unlike any that was read.

Random probes seldom meet a rare species at the energies where it differs. But every pixel is in every
image, so one that no visit has the like of is found without beam.
"""

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ..model import Fit


def excess(fit: Fit) -> Floats:
    """By how many ordinary errors each pixel's may exceed what the probes show."""
    survey, valid = fit.survey, fit.survey.maps.valid
    # One reading of its own kind at each energy would bring a pixel within `redundancy`.
    found = fit.distances - max(TUNING.unlike, fit.redundancy)
    if survey.settings.unit == "line":  # Lines meet a layer seldom, and its pixels are unlike together.
        lines = survey.maps.pixels // survey.settings.unit_width
        counts = np.bincount(lines, valid)
        means = np.bincount(lines, np.minimum(fit.distances, TUNING.unlike) * valid) / np.maximum(counts, 1)
        layered = (means > TUNING.layer) & (counts >= TUNING.along)
        found = np.where(layered[lines], fit.distances - 1, found)
    return TUNING.novelty * np.maximum(found, 0) * (valid & ~survey.sampled)
