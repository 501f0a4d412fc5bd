"""The picture of a region's chemistry over a series."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from .._extras import require
from .._view._style import GREY, MARKS, dress, legend, plain, with_unit
from .._view._wording import map_unit
from ..core._arrays import Floats
from ._course import Course

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_course(
    course: Course, along: tuple[str, str, Floats], new: Sequence[int], energy_unit: str, axes: "Axes | None"
) -> "Axes":
    """`along` is the name, the unit and the values of the horizontal axis."""
    if axes is None:
        axes = require("matplotlib.pyplot", "view").subplots(layout="constrained")[1]
    assert axes is not None
    name, unit, places = along
    values, lower, upper = (
        each.reshape(places.size, -1).T for each in (course.value, course.lower, course.upper)
    )
    for index, (value, (colour, marker)) in enumerate(zip(values, cycle(MARKS))):
        label = plain(course.names[index]) if course.names else None
        bars = np.abs([value - lower[index], upper[index] - value])
        axes.errorbar(places, value, bars, color=colour, marker=marker, capsize=3, label=label)
        if (unbounded := np.isnan(bars[0]) & np.isfinite(value)).any():
            label = None if index else "No bound"
            axes.plot(
                places[unbounded], value[unbounded], marker, color=colour, mfc="white", zorder=3, label=label
            )
    for step in new:
        axes.axvline(places[step], color=GREY, ls=":", label="New species" if step == new[0] else None)
    title = f"Mean over the region, with {100 * course.confidence:g}% intervals"
    quantity = with_unit(course.target["name"].capitalize(), map_unit(course.target, energy_unit))
    dress(axes, title, with_unit(name, unit), quantity)
    axes.ticklabel_format(useOffset=False)
    legend(axes)
    return axes
