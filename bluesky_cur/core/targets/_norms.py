"""The norms against which a cube's error is stated."""

from .._arrays import Floats


def centred(spectra: Floats, metric: str) -> Floats:
    """The part of each spectrum (energy first) that the metric counts."""
    return spectra - spectra.mean(axis=0) if metric == "contrast" else spectra
