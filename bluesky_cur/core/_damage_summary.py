"""From an analysis to what is published of damage."""

from math import nan, sqrt

import numpy as np

from ._analysis import Analysis
from ._damage import Damage
from .certificate import course, critical_dose, least_critical_dose


def damage(analysis: Analysis) -> Damage:
    """Of several regions and signals, the one that shows damage most clearly speaks for all."""
    parts = [part for part in analysis.parts if part.cube and part.health and part.health.has_signal]
    changes = [(part.change, part) for part in parts if part.change]
    if not changes:
        return Damage()
    change, part = max(changes, key=lambda each: each[0].worn * each[0].evidence)
    assert part.cube
    settings = analysis.settings
    raster = settings.full_scan / settings.pixels.size
    scales = {"cube": (part.cube, part.norm)} | {
        measure.spec["name"]: (each, 1.0)
        for measure, each in zip(part.measures, part.maps, strict=True)
        if each.loss.size
    }
    target = [*scales][min(1, len(scales) - 1)]
    units = np.array([raster, *[sqrt(scales[target][1])] * 2])
    points, law = course(change, scales[target][0].loss)
    doses = (
        critical_dose(change)
        if change.worn
        else (nan, least_critical_dose(change, settings.electronvolt), nan)
    )
    critical, lower, upper = (float(each / raster) for each in doses)
    moved = {
        name: sqrt(change.moved(each.loss) / norm) for name, (each, norm) in scales.items() if change.worn
    }
    return Damage(
        change.worn,
        change.worn and change.restoration is not None,
        critical,
        lower,
        upper,
        moved=moved,
        target=target,
        points=(points / units).tolist(),
        law=(law / units[:2]).tolist(),
    )
