"""What to tell the user of a sample that changed, or that flashed."""

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from .._analysis import Part
from .._tuning import TUNING
from ..certificate import Change, critical_dose, flashes

_CAUSES = {
    "damage": "the beam damages the sample",
    "creep": "the monochromator creeps",
    "gain": "the beam's strength drifts",
    "reaction": "the sample reacts",
}
_REMEDIES = {
    "damage": "Set max_dose below the critical dose, on a fresh place.",
    "fixed": "At a fixed dwell it can only be detected. Give dwell, and the scan spares each pixel and "
    "corrects for damage.",
    "creep": "Let the optics settle, and check the energy on a foil.",
    "gain": "Divide by a monitor.",
    "reaction": "A series of scans can follow a reaction.",
}


def changed(part: Part) -> str:
    """Name the cause, or those that the readings leave open; how far it moved the goals; and what to do."""
    change, free = part.change, part.survey.settings.dwell is not None
    assert change and part.cube
    causes = change.causes or list(_CAUSES)
    named = (" and " if change.both else " or ").join(
        _CAUSES[cause] + (_critical(change) if cause == "damage" and change.worn else "") for cause in causes
    )
    maps = [
        f"the map {measure.spec['name']!r} by {sqrt(change.moved(each.loss)):.2g}"
        for measure, each in zip(part.measures, part.maps, strict=True)
        if each.loss.size
    ]
    moved = " and ".join(maps) or f"the cube by {sqrt(change.moved(part.cube.loss) / part.norm):.2%}"
    effect = (
        f"That moved {moved}, which counts as error."
        if change.restoration is None
        else f"That would have moved {moved}. It was corrected, and what is in doubt counts as error."
    )
    remedies = [_REMEDIES["fixed" if cause == "damage" and not free else cause] for cause in causes]
    return " ".join([f"Readings changed during the scan: {named}.", effect, *remedies])


def _critical(change: Change) -> str:
    settings = change.fit.survey.settings
    middle, lower, upper = np.array(critical_dose(change)) * settings.pixels.size / settings.full_scan
    dose = middle if upper < inf else lower
    gray = f", or {dose * settings.gray:.2g} Gy" if settings.dose_rate else ""
    return f" (critical dose {'about' if upper < inf else 'over'} {dose:.1%} of a full scan's{gray})"


def flashed(part: Part) -> Iterator[str]:
    """Glitches are worth a word if they would add to the error."""
    if not (part.cube and (found := flashes(part.cube.fit)).error > TUNING.worth * part.cube.estimate):
        return
    energies = np.unique(part.survey.settings.energies[found.energies])
    where = ", ".join(f"{each:g}" for each in energies[:5]) + " and more" * (energies.size > 5)
    yield (
        f"Glitches, which stand out at one energy alone as when a crystal diffracts into the detector: "
        f"{found.energies.size} in {found.among} readings, at {where}. The cube lacks those that were not "
        f"read, and the bound does not cover them. If they are as common there, they are an error of about "
        f"{sqrt(found.error / part.norm):.1%}."
    )
