"""The panel of a target against the dose that its pixels had received."""

from typing import TYPE_CHECKING

import numpy as np

from ._scene import Scene
from ._style import BLUE, GREY, VERMILION, dress, legend_on_top, plain, plain_ticks, with_unit
from ._wording import energy_unit, map_unit, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def damage(axes: "Axes", scene: Scene) -> None:
    """It needs the damage's `points`."""
    found, specs = scene.result.damage, {spec["name"]: spec for spec in scene.settings.targets or ()}
    unit, scale = "%", 100
    if found.target in specs:
        unit, scale = map_unit(specs[found.target], energy_unit(scene.result)), 1
    title = "Damage" + ", corrected" * found.corrected if found.found else "No damage found"
    dress(
        axes, title, "Dose received (% of a full scan)", with_unit(f"Change in {plain(found.target)}", unit)
    )
    dose, change, error = np.transpose(found.points)
    axes.axhline(0, color=GREY, lw=0.5)
    label = "readings, with standard errors"
    axes.errorbar(
        100 * dose, scale * change, scale * error, fmt="o", color=BLUE, ms=4, capsize=2, label=label
    )
    if found.law:
        dose, change = np.transpose(found.law)
        label = f"critical dose {percent(found.critical_dose)}" if found.found else "fitted law"
        axes.plot(100 * dose, scale * change, color=VERMILION, lw=1.4, label=label)
    if not found.found and np.isfinite(found.lower):
        axes.plot([], [], " ", label=f"critical dose above {percent(found.lower)}")
    axes.set_xlim(left=0)
    plain_ticks(axes.xaxis, 5)
    plain_ticks(axes.yaxis, 5)
    legend_on_top(axes, columns=1)
