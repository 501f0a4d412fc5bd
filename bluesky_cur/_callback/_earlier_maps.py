"""A map that was stored before shifts were fitted, in today's terms."""

from dataclasses import replace

import numpy as np

from ..core._outcome import MapOutcome
from ..core._settings import Settings
from ..core.targets import Spec, Valence, measure_of


def spelt_out(spec: Spec, settings: Settings) -> Spec:
    """A stored target with what it then meant: no shift, and for fractions a baseline from `pre` alone."""
    if "references" not in spec:
        return spec
    meant: Spec = {} if "moved_by" in spec else {"shift": 0.0}
    if spec["kind"] == "fractions":
        at = settings.energies
        sloped = np.ptp(at[(at >= spec["pre"][0]) & (at <= spec["pre"][1])]) > 0.1 * np.ptp(at)
        meant = {**meant, "baseline": "line" if sloped else "level"}
    return {**meant, **spec}


def restated(found: MapOutcome, settings: Settings) -> MapOutcome:
    """The same values. A valence's figures and intervals gain the calibration's error."""
    found = replace(found, spec=spelt_out(found.spec, settings))
    if found.spec["kind"] != "valence" or np.isnan(found.values).all():
        return found
    measure = measure_of(found.spec, settings.energies, settings.energies)
    assert isinstance(measure, Valence)
    usual, widths = (
        measure.calibration.half_width(found.values, each) for each in (0.6827, settings.confidence)
    )
    figures = replace(
        found.figures,
        estimate=float(np.sqrt(found.figures.estimate**2 + np.nanmean(usual**2))),
        upper=float(np.sqrt(found.figures.upper**2 + np.nanmean(widths**2))),
    )
    return replace(found, figures=figures, half_widths=np.hypot(found.half_widths, widths))
