"""Plots over energy and over dose, each on given axes."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from .._result import CURResult
from ..core._chemistry import ChemicalMap, RegionSpectrum
from ..core.targets import Fractions
from ._scene import Scene
from ._style import (
    BLUE,
    GREY,
    INK,
    MARKS,
    ORANGE,
    SKY,
    VERMILION,
    dress,
    legend,
    plain,
    value_label,
    with_unit,
)
from ._wording import amount, energy_unit, map_unit, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Plot = Callable[["Axes", Scene], None]

#: Errors that span more than this factor get a logarithmic axis.
_LOG_RANGE = 30


def diagnostics(scene: Scene) -> list[Plot]:
    """The plots that have something to say about this scan."""
    result = scene.result
    conditions = {
        mean_spectrum: result._cube.outcome.models,
        error: scene.course.size,
        drift: result.registered,
        damage: result.damage.found and result.damage.points,
    }
    return [plot for plot, holds in conditions.items() if holds]


def mean_spectrum(axes: "Axes", scene: Scene) -> None:
    result, order = scene.result, scene.settings.ascending
    energies, mean, imaged = result.energies, result._cube.mean_spectrum, result._record.imaged
    axes.plot(energies[order], mean[order], color=INK, lw=1.2, ls="-" if scene.swept.size else ":")
    if (swept := scene.swept).size:
        axes.plot(energies[swept], mean[swept], ".", color=ORANGE, label=f"spectra read ({swept.size})")
    axes.plot(energies[imaged], mean[imaged], "o", color=BLUE, mec="white", label=f"imaged ({imaged.size})")
    _over_energy(axes, result, "Mean spectrum", value_label(result.units["value"]))
    legend(axes)


def error(axes: "Axes", scene: Scene) -> None:
    """What the scan works to lower, step by step. A step with no bound has a cross."""
    spec, threshold = scene.goal, scene.result.threshold
    title, unit, scale, limit = "The cube's error", "%", 100, threshold
    if spec:
        title = f"Error of the map of {plain(spec['name'])}"
        unit, scale, limit = map_unit(spec, energy_unit(scene.result)), 1, spec.get("tolerance")
    dose, estimate, upper = (scene.course * [100, scale, scale]).T
    axes.plot(dose, upper, "v-", color=SKY, ms=4, label=f"bound at {round_percent(scene.result.confidence)}")
    axes.plot(dose, estimate, "o-", color=BLUE, ms=4, label="estimate")
    if (withheld := np.isnan(upper)).any():
        axes.plot(dose[withheld], estimate[withheld], "x", color=VERMILION, ms=8, label="no bound")
    if limit is not None:
        axes.axhline(scale * limit, color=VERMILION, ls="--", label=f"goal, {amount(scale * limit, unit)}")
    dress(axes, title, "Dose (% of a full scan)", with_unit("Error", unit))
    axes.set_xlim(left=0)
    if 0 < _LOG_RANGE * axes.dataLim.y0 < axes.dataLim.y1:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=0)
    legend(axes)


def drift(axes: "Axes", scene: Scene) -> None:
    visits = scene.result.visits
    for axis, colour in ("y", BLUE), ("x", ORANGE):
        axes.plot([row[f"drift_{axis}"] for row in visits], ".-", color=colour, lw=1, label=f"{axis} found")
        if any(steered := [row[f"steered_{axis}"] for row in visits]):
            axes.plot(steered, ":", color=colour, lw=1, label=f"{axis} steered")
    dress(axes, "Drift, corrected", "Visit to an energy", "Shift (pixels)")
    legend(axes, ncols=2)


def damage(axes: "Axes", scene: Scene) -> None:
    """The change in a target, or in the cube, against the dose that its pixels had had."""
    found, unit, scale = scene.result.damage, "%", 100
    if spec := scene.own.get(found.target):
        unit, scale = map_unit(spec, energy_unit(scene.result)), 1
    dose, change, spread = np.multiply(found.points, [100, scale, scale]).T
    axes.errorbar(dose, change, spread, fmt="o", color=BLUE, ms=4, capsize=2, label="readings")
    if found.law:
        axes.plot(*np.multiply(found.law, [100, scale]).T, color=VERMILION, label="fitted law")
    dress(
        axes,
        "Damage, corrected" if found.corrected else "Damage, not corrected",
        "Dose received (% of a full scan)",
        with_unit(f"Change in {plain(found.target)}", unit),
    )
    legend(axes)


def draw_spectra(axes: "Axes", result: CURResult, spectra: Mapping[str, RegionSpectrum]) -> "Axes":
    order = np.argsort(result.energies)
    for (name, each), (colour, _) in zip(spectra.items(), cycle(MARKS)):
        at = result.energies[order]
        axes.plot(at, each.value[order], color=colour, lw=1.1, label=plain(name))
        band = _band(result, each) if len(spectra) == 1 else None
        axes.fill_between(at, each.lower[order], each.upper[order], color=colour, alpha=0.3, lw=0, label=band)
    _over_energy(axes, result, "", value_label(result.units["value"]))
    legend(axes)
    return axes


def draw_fit(axes: "Axes", result: CURResult, spectrum: RegionSpectrum, found: ChemicalMap) -> "Axes":
    measure = Fractions(found.target, result.energies, spectrum.value)
    step = float(measure.amount(measure.functionals @ spectrum.value))
    if not step > 0:
        raise ValueError("The region's spectrum has no edge step, so references cannot be fitted to it.")
    normalised, fit, shares = (each[:, 0] for each in measure.fitted(spectrum.value[:, None]))
    at, half = result.energies[measure.fitted_at], (spectrum.upper - spectrum.value)[measure.fitted_at] / step
    band = _band(result, spectrum)
    axes.plot(at, normalised, "o", color=INK, ms=2.6, mew=0, label="spectrum", zorder=3)
    axes.fill_between(at, normalised - half, normalised + half, color=SKY, alpha=0.5, lw=0, label=band)
    misfit = np.sum((normalised - fit) ** 2) / np.sum(normalised**2)
    axes.plot(at, fit, color=VERMILION, lw=1.2, label=f"fit, R = {misfit:.2g}")
    for index, (name, share) in enumerate(zip(found.names, shares, strict=True)):
        colour, dashes = MARKS[index % 4][0], "--" if index < 4 else ":"
        label = f"{plain(name)}, {share:.0%}"
        axes.plot(at, share * measure.standards[:, index], dashes, color=colour, lw=1, label=label)
    dress(axes, "", "", "Normalised absorption")
    axes.tick_params(labelbottom=False)
    legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, handlelength=1.5)

    below = _split(axes)
    below.fill_between(at, -half, half, color=SKY, alpha=0.5, lw=0)
    below.axhline(0, color=GREY, lw=0.5)
    below.plot(at, normalised - fit, color=INK, lw=0.9)
    _over_energy(below, result, "", "Residual")
    below.locator_params(axis="y", nbins=3)
    return axes


def _band(result: CURResult, spectrum: RegionSpectrum) -> str | None:
    return f"{round_percent(result.confidence)} band" if np.isfinite(spectrum.upper).all() else None


def _over_energy(axes: "Axes", result: CURResult, title: str, label: str) -> None:
    dress(axes, title, with_unit("Energy", energy_unit(result)), label)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])


def _split(axes: "Axes") -> "Axes":
    """Give the lowest quarter of the axes' room to new ones."""
    if (cell := axes.get_subplotspec()) is not None:
        grid = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        axes.set_subplotspec(grid[0])
        return axes.figure.add_subplot(grid[1], sharex=axes)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
    return axes.figure.add_axes((left, bottom, width, 0.24 * height), sharex=axes)
