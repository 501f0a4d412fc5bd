"""The panels over energy: the mean spectrum, two probes, and each image's expected error."""

from typing import TYPE_CHECKING

import numpy as np

from .._result import CURResult
from ._scene import Scene
from ._style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PROBES,
    dress,
    legend_on_top,
    placeholder,
    plain_log,
    plain_ticks,
    value_label,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mean_spectrum(axes: "Axes", scene: Scene) -> None:
    glimpse, energies, order = scene.glimpse, scene.result.energies, scene.settings.ascending
    mean, imaged = glimpse.mean_spectrum, glimpse.imaged
    _dress(axes, scene.result, "Mean spectrum")
    if np.isnan(mean).all():
        placeholder(axes, "Needs the first images")
        return
    if glimpse.modelled:
        axes.plot(energies[order], mean[order], color=INK, linewidth=1.4, label="reconstructed")
        label = f"spectra read ({glimpse.swept.size})"
        axes.plot(energies[glimpse.swept], mean[glimpse.swept], "o", color=ORANGE, mew=0, ms=4, label=label)
    label = f"imaged ({imaged.size} of {energies.size})"
    axes.plot(energies[imaged], mean[imaged], "o", color=BLUE, mec="white", ms=7, label=label)
    legend_on_top(axes, columns=2)


def probes(axes: "Axes", scene: Scene) -> None:
    energies, order, shown = scene.result.energies, scene.settings.ascending, scene.glimpse.probes
    _dress(axes, scene.result, "Probes against their prediction")
    if not shown:
        placeholder(axes, "Not stored in this run" if scene.glimpse.modelled else "Needs a finished sweep")
        return
    for probe, (letter, colour, marker) in zip(shown, PROBES, strict=False):
        label = f"{letter}: {probe.name} pixel"
        axes.plot(energies, probe.measured, marker, color=colour, ms=3.5, mew=0, alpha=0.75, label=label)
    for probe, label in zip(shown, ("predicted without it", "_the same"), strict=False):
        if probe.predicted is not None:
            known = order[np.isfinite(probe.predicted[order])]
            axes.plot(energies[known], probe.predicted[known], color=INK, linewidth=0.9, label=label)
    legend_on_top(axes, columns=2)


def error_by_energy(axes: "Axes", scene: Scene) -> None:
    result, order = scene.result, scene.settings.ascending
    _dress(axes, result, "Expected error of each image", "Error (%)")
    errors = 100 * result.error_by_energy
    if not (shown := order[errors[order] > 0]).size:
        placeholder(axes, "Everything was measured" if result.upper == 0 else "Needs an estimate")
        return
    axes.plot(result.energies[shown], errors[shown], color=BLUE, linewidth=1.2, label="image")
    axes.axhline(100 * result.estimate, color=GREY, ls="--", lw=1, label="whole cube")
    if scene.tests:
        at = [row["energy"] for row in scene.tests]
        expected, found = ([100 * row[key] for row in scene.tests] for key in ("expected", "error"))
        axes.plot(at, expected, "_", color=INK, ms=8, label="test: expected")
        axes.plot(at, found, "D", color=ORANGE, mec=INK, mew=0.5, ms=4.5, label="test: found")
    if 0 < 12 * axes.dataLim.y0 < axes.dataLim.y1:
        plain_log(axes, "y")
    else:
        axes.set_ylim(bottom=0)
    legend_on_top(axes, columns=2)


def _dress(axes: "Axes", result: CURResult, title: str, label: str = "") -> None:
    label = label or value_label(result.units["value"])
    dress(axes, title, with_unit("Energy", result.units["energy"]), label)
    low, high = result.energies.min(), result.energies.max()
    axes.set_xlim(low - 0.02 * (high - low), high + 0.02 * (high - low))
    plain_ticks(axes.xaxis, 5)
    plain_ticks(axes.yaxis, 6)
