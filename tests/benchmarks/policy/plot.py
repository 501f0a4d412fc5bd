"""The comparison as a picture, with a row for each cube."""

import numpy as np
import pandas as pd

from bluesky_cur._view._style import BLUE, GREY, INK, PALE, SKY, VERMILION, dress, new_figure, plain_log

from ..trials import raster_seconds
from .comparison import COSTS, SECONDS, THRESHOLDS, UNITS

_LOOKS = {"pixel": {"marker": "o", "ls": "-"}, "line": {"marker": "s", "ls": "--", "mfc": "white"}}


def save(comparisons, path):
    figure = new_figure((12.0, 0.5 + 3.4 * len(comparisons)))
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(comparisons), 3, squeeze=False)
    for one, (by_dose, by_time, rates) in zip(comparisons, grid, strict=True):
        _curves(by_dose, one, "dose", 100)
        dress(by_dose, f"{one.name}: error against dose", "dose (% of a full scan)", "true error (%)")
        _curves(by_time, one, SECONDS, 1 / 60)
        full = raster_seconds(one.shape, COSTS, one.shape[0]) / 60
        dress(by_time, "against beam time", f"modelled minutes (a full raster takes {full:.0f})", "")
        _rates(rates, one)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path)


def _curves(axes, one, column, scale):
    """Medians, with a bar over the middle 90% of the errors."""
    for unit in UNITS:
        ours = [trials for (its, _), trials in sorted(one.adaptive.items()) if its == unit]
        for name, colour, series in (
            ("this policy", BLUE, ours),
            ("CURISS", VERMILION, one.curiss_fixed[unit]),
        ):
            x = [scale * trials[column].median() for trials in series]
            low, middle, high = np.array(
                [100 * trials.error.quantile([0.05, 0.5, 0.95]) for trials in series]
            ).T
            axes.plot(x, middle, color=colour, ms=5, label=f"{name}, {unit}s", **_LOOKS[unit])
            axes.vlines(x, low, high, color=colour, lw=1, alpha=0.4)
    limit = one.hindsight
    axes.plot(scale * limit[column], 100 * limit.error, color=GREY, label="hindsight limit")
    thresholds = 100 * np.array(THRESHOLDS[one.name])
    for index, threshold in enumerate(thresholds):
        axes.axhline(threshold, color=GREY, ls=":", lw=1, zorder=0, label=None if index else "thresholds")
    axes.set(xscale="log", yscale="log", ylim=(0.4 * thresholds.min(), 4 * thresholds.max()))
    plain_log(axes, "x")
    plain_log(axes, "y")


def _rates(axes, one):
    """How often each statement made at the stop was wrong, over both units and thresholds."""
    labels = ["false stop", "above our\nbound", "outside paper's\nGaussian", "outside paper's\nbootstrap"]
    methods = ("this policy", SKY, one.adaptive), ("CURISS, rounds", PALE, one.curiss_rounds)
    for offset, (name, colour, cases) in zip((-0.2, 0.2), methods, strict=True):
        trials = pd.concat([cases[case] for case in one.curiss_rounds])
        wrong = [trials.false_stop, ~trials.bound, ~trials.gaussian, ~trials.bootstrap]
        rates = [100 * column.mean() for column in wrong]
        bars = axes.barh(np.arange(4) + offset, rates, 0.38, color=colour, ec=GREY, lw=0.5, label=name)
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9, color=INK)
    axes.axvline(5, color=GREY, ls=":", lw=1, zorder=0)
    axes.set_yticks(range(4), labels)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.legend(fontsize=9, frameon=False, loc="upper right")
    dress(axes, "wrong at the stop", "% of scans (5% is allowed)", "")
