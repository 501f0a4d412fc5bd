"""The plot of a preview: what each limit costs, and how the other methods compare."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._view._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    dress,
    new_figure,
    plain_log,
    with_unit,
)
from ._goals import Goal
from ._rivals import Rivals
from ._terminal import visible
from ._trials import Trial, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RIVAL_POINTS = 7


def plot(
    trials: Sequence[Trial],
    goal: Goal,
    suggested: Trial | None,
    noise_floor: float,
    rivals: Rivals,
    title: str,
) -> "Figure":
    figure = new_figure((11.0, 7.6))
    figure.set_layout_engine("constrained")
    figure.suptitle(visible(title), x=0.01, ha="left", fontweight="bold", color=INK, parse_math=False)
    longest = max(trial.seconds.max() for trial in trials)
    unit, seconds = ("h", 3600) if longest > 3 * 3600 else ("min", 60) if longest > 180 else ("s", 1)
    #: By attribute of a trial or a rival: its name, its unit, and what it is multiplied by.
    scales = {
        "dose": ("Dose", "% of a full scan", 100.0),
        "seconds": ("Modelled beam time", unit, 1 / seconds),
        "error": ("True error", goal.unit, goal.scale),
    }
    top, bottom = np.asarray(figure.subfigures(2))
    _against_limit(top, trials, goal, suggested, noise_floor, scales)
    _against_rivals(bottom, trials, rivals, scales)
    return figure


def _against_limit(
    figure: Any,
    trials: Sequence[Trial],
    goal: Goal,
    suggested: Trial | None,
    noise_floor: float,
    scales: dict[str, tuple[str, str, float]],
) -> None:
    limits = goal.scale * np.array([trial.limit for trial in trials])
    missed = np.array([not trial.met for trial in trials])
    for axes, (key, (name, unit, scale)) in zip(figure.subplots(1, 3), scales.items(), strict=True):
        dress(axes, name, with_unit(goal.name.capitalize(), goal.unit), unit)
        values = scale * np.array([getattr(trial, key) for trial in trials])
        medians = np.array([typical(each) for each in values])
        axes.vlines(limits, values.min(axis=1), values.max(axis=1), color=SKY, lw=3, label="range over seeds")
        axes.plot(limits, medians, "o-", color=BLUE, label="median")
        if missed.any():
            label = "not met in every scan"
            axes.plot(limits[missed], medians[missed], "X", color=INK, mec="white", ms=11, label=label)
        if noise_floor > 0:
            label = f"a full scan's noise, {goal.error(noise_floor)}"
            axes.axvline(goal.scale * noise_floor, color=GREY, ls=":", lw=1.6, label=label)
        if suggested is not None and suggested.limit is not None:
            label = f"suggested, {goal.limit(suggested.limit)}"
            axes.axvline(goal.scale * suggested.limit, color=GREEN, ls="-.", lw=1.2, label=label)
        if key == "error":
            line = np.geomspace(limits.min(), limits.max())
            axes.plot(line, line, "--", color=VERMILION, label=f"error = {goal.name}")
        plain_log(axes, "x")
        axes.set_ylim(bottom=0)
    _legend(figure, axes)


def _against_rivals(
    figure: Any, trials: Sequence[Trial], rivals: Rivals, scales: dict[str, tuple[str, str, float]]
) -> None:
    doses = [typical(trial.dose) for trial in trials]
    span = np.geomspace(0.8 * min(doses), min(max(1.2 * max(doses), 5 * min(doses)), 0.9), _RIVAL_POINTS)
    lists, dwells = zip(*map(rivals.at_dose, span), strict=True)
    methods = [
        ("this plan", trials, BLUE, "o-"),
        ("energy list", lists, ORANGE, "s--"),
        ("short dwell", dwells, PURPLE, "^:"),
    ]
    for axes, key, title in zip(figure.subplots(1, 2), ("dose", "seconds"), ("dose", "time"), strict=True):
        dress(axes, f"Error for {title}", with_unit(*scales[key][:2]), with_unit(*scales["error"][:2]))
        for label, scans, colour, style in methods:
            x, y = (
                [scales[name][2] * typical(np.atleast_1d(getattr(scan, name))) for scan in scans]
                for name in (key, "error")
            )
            axes.plot(x, y, style, color=colour, label=label)
        plain_log(axes, "x")
        axes.set_ylim(bottom=0)
    _legend(figure, axes)


def _legend(figure: Any, axes: "Axes") -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)
