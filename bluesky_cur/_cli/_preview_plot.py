"""The plot of threshold against dose, beam time and true error."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._view._style import BLUE, GREEN, GREY, INK, SKY, VERMILION, dress, new_figure, plain_log
from .._view._wording import percent, round_percent
from ._terminal import visible
from ._trials import Trial, typical

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(trials: Sequence[Trial], suggested: Trial | None, noise_floor: float, title: str) -> "Figure":
    figure = new_figure((11.0, 4.2))
    figure.set_layout_engine("constrained")
    figure.suptitle(visible(title), x=0.01, ha="left", fontweight="bold", color=INK, parse_math=False)
    thresholds = 100 * np.array([trial.threshold for trial in trials])
    met = np.array([trial.met for trial in trials])
    longest = max(trial.seconds.max() for trial in trials)
    unit, seconds = ("h", 3600) if longest > 3 * 3600 else ("min", 60) if longest > 180 else ("s", 1)
    columns = [
        ("Dose", "% of a full scan", [100 * trial.dose for trial in trials]),
        ("Modelled beam time", unit, [trial.seconds / seconds for trial in trials]),
        ("True error", "%", [100 * trial.error for trial in trials]),
    ]
    panels: Any = figure.subplots(1, 3)
    for axes, (name, label, values) in zip(panels, columns, strict=True):
        dress(axes, name, "Threshold (%)", label)
        medians = np.array([typical(each) for each in values])
        ends = np.min(values, axis=1), np.max(values, axis=1)
        axes.vlines(thresholds, *ends, color=SKY, linewidth=3, label="range over seeds")
        axes.plot(thresholds, medians, "o-", color=BLUE, label="median")
        if not met.all():
            axes.plot(
                thresholds[~met],
                medians[~met],
                "X",
                color=INK,
                mec="white",
                ms=11,
                label="not met in every scan",
            )
        if noise_floor > 0:
            label = f"noise floor, {percent(noise_floor)}"
            axes.axvline(100 * noise_floor, color=GREY, ls=":", lw=1.6, label=label)
        if suggested is not None and suggested.threshold is not None:
            label = f"suggested, {round_percent(suggested.threshold)}"
            axes.axvline(100 * suggested.threshold, color=GREEN, ls="-.", lw=1.2, label=label)
        if axes is panels[-1]:
            line = np.geomspace(thresholds.min(), thresholds.max())
            axes.plot(line, line, "--", color=VERMILION, label="error = threshold")
        plain_log(axes, "x")
        axes.set_ylim(bottom=0)
    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)
    return figure
