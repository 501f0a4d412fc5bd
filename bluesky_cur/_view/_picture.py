"""The four panels."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._files._paths import printable
from .._result import CURResult
from ..core._arrays import Floats, Ints
from ._scene import Scene
from ._style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    SKY,
    VERMILION,
    dress,
    legend,
    legend_on_top,
    placeholder,
    plain_log,
    with_unit,
)
from ._wording import counted, ending, percent, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Larger maps are thinned to this many pixels along an axis, which is more than the panel has.
_MAP_PIXELS = 1024
_WARNING_WIDTH = 140
_MARKS = {"skeleton": ("o", "white"), "probes": ("^", ORANGE), "unfinished": ("s", SKY)}
_PROBES = (("A", VERMILION, "o"), ("B", BLUE, "s"))


def draw(figure: "Figure", result: CURResult, name: str) -> None:
    """Replace the figure's contents with the picture of a result, finished or not."""
    scene = Scene(result)
    figure.clear()
    figure.set_facecolor("white")
    figure.set_layout_engine("none")  # An engine would draw everything twice.
    warnings = [line for text in result.warnings for line in textwrap.wrap(text, _WARNING_WIDTH)][:6]
    bottom = 0.075 + 0.022 * len(warnings)
    margins = {"left": 0.085, "right": 0.975, "top": 0.855, "bottom": bottom, "wspace": 0.2, "hspace": 0.36}
    panels: Any = figure.subplots(2, 2, gridspec_kw=margins, subplot_kw={"facecolor": "white"})
    for paint, axes in zip((_map, _mean_spectrum, _probes, _error), panels.flat, strict=True):
        paint(axes, scene)

    state = "Running" if result.stop_reason is None else f"Ended: {ending(result.stop_reason)}"
    plain: dict[str, Any] = {"x": 0.02, "parse_math": False}
    figure.text(y=0.955, s=name, fontsize=14, fontweight="bold", color=INK, **plain)
    figure.text(y=0.917, s=_headline(result), fontsize=11, color=INK, **plain)
    figure.text(0.975, 0.957, state, ha="right", fontsize=9, color=GREY, parse_math=False)
    figure.text(y=0.008, s="\n".join(warnings), va="bottom", fontsize=9, color=VERMILION, **plain)


def _headline(result: CURResult) -> str:
    measured = f"{percent(result.fraction)} of the full scan measured."
    if not np.isfinite(result.upper):
        return f"{measured} There is no estimate of the error{'' if result.stop_reason else ' yet'}."
    return (
        f"{measured} {result.metric.capitalize()} error {percent(result.estimate)}, "
        f"at most {percent(result.upper)} with {round_percent(result.confidence)} confidence."
    )


def _value_label(result: CURResult) -> str:
    unit = result.units["value"]
    return unit.capitalize() if unit == "optical density" else with_unit("Signal", unit)


def _map(axes: "Axes", scene: Scene) -> None:
    result, image = scene.result, scene.map()
    title = "Measured image" if scene.map_is_measured else "Reconstructed map"
    if scene.map_energy is not None:
        title += f" at {result.energies[scene.map_energy]:.5g} {printable(result.units['energy'])}"
    dress(axes, title.rstrip(), with_unit("x", result.units["x"]), with_unit("y", result.units["y"]))
    if np.isnan(image).all():
        placeholder(axes, "No reading yet" if result.stop_reason is None else "No reading")
        return
    image = image[tuple(slice(None, None, -(-size // _MAP_PIXELS)) for size in image.shape)]
    low, high = np.nanpercentile(image, [0.1, 99.9])
    (left, right), (bottom, top) = _edges(result.x), _edges(result.y)
    shown = axes.imshow(
        image, cmap="viridis", vmin=low, vmax=high, origin="lower", extent=(left, right, bottom, top)
    )
    # True proportions, unless they would leave a sliver. The right of the panel is for the legend.
    proportion = np.clip(abs((top - bottom) / (right - left)), 0.4, 2.5)
    box = axes.get_position(original=True)
    axes.set_position((box.x0, box.y0, 0.6 * box.width, box.height))
    axes.set(aspect="auto", box_aspect=proportion, anchor="NW", facecolor=PALE, autoscale_on=False)
    axes.locator_params(nbins=4)
    place = (box.x0 + 0.64 * box.width, box.y0, 0.03 * box.width, 0.5 * box.height)
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes(place, transform=axes.figure.transFigure))
    bar.set_label(_value_label(result), fontsize=9, color=INK, parse_math=False)
    bar.ax.tick_params(labelsize=8, color=GREY, labelcolor=INK)
    bar.ax.locator_params(nbins=4)
    _mark_pixels(axes, scene)
    legend(axes, loc="upper left", bbox_to_anchor=(1.02, 1.03), handletextpad=0.2, borderaxespad=0.2)


def _edges(centres: Floats) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _mark_pixels(axes: "Axes", scene: Scene) -> None:
    result = scene.result

    def places(pixels: Ints) -> tuple[Floats, Floats]:
        return result.x[pixels % result.x.size], result.y[pixels // result.x.size]

    marks = scene.marks()
    size = float(np.clip(1500 / max(sum(map(len, marks.values())), 1), 6, 26))
    for role, pixels in marks.items():
        if not pixels.size:
            continue
        marker, colour = _MARKS[role]
        style: dict[str, Any] = {"marker": marker, "c": colour, "edgecolors": INK, "linewidths": 0.5}
        if scene.settings.unit == "pixel":
            axes.scatter(*places(pixels), size, label=f"{role} ({pixels.size})", **style)
            continue
        # A mask may cut a line into stretches.
        pixels = np.sort(pixels)
        starts = (np.diff(pixels, prepend=-2) != 1) | (pixels % result.x.size == 0)
        (first, y), (last, _) = places(pixels[starts]), places(pixels[np.roll(starts, -1)])
        axes.hlines(y, first, last, colors=colour, linewidths=1)
        label = f"{role} ({counted(np.unique(y).size, 'line')})"
        axes.scatter(np.r_[first, last], np.r_[y, y], 26, label=label, zorder=3, clip_on=False, **style)
    if (excluded := np.flatnonzero(result.excluded)).size:
        some = excluded[:: -(-excluded.size // 2000)]
        axes.scatter(*places(some), 18, VERMILION, marker="x", label=f"excluded ({excluded.size})")
    for probe, (letter, colour, _), shift in zip(scene.probes, _PROBES, (11, -11), strict=False):
        x, y = places(np.array([probe.pixel]))
        # The letters lean apart, and stay inside the map.
        up, across = np.divide(divmod(probe.pixel, result.x.size), result.shape[1:])
        axes.annotate(
            letter,
            (x[0], y[0]),
            (shift if 0.1 < across < 0.9 else 11 if across < 0.5 else -11, 11 if up < 0.5 else -11),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            fontweight="bold",
            color="white",
            bbox={"boxstyle": "circle,pad=0.15", "fc": colour, "ec": "white", "lw": 0.8},
            arrowprops={"arrowstyle": "-", "color": "white", "shrinkA": 0, "shrinkB": 0},
        )


def _dress_spectrum(axes: "Axes", result: CURResult, title: str) -> None:
    dress(axes, title, with_unit("Energy", result.units["energy"]), _value_label(result))
    low, high = result.energies.min(), result.energies.max()
    axes.set_xlim(low - 0.02 * (high - low), high + 0.02 * (high - low))
    axes.ticklabel_format(axis="x", useOffset=False)


def _mean_spectrum(axes: "Axes", scene: Scene) -> None:
    energies, order, mean = scene.result.energies, scene.settings.ascending, scene.mean_spectrum
    _dress_spectrum(axes, scene.result, "Mean spectrum")
    if np.isnan(mean).all():
        placeholder(axes, "Needs one finished image")
        return
    if scene.modelled:
        axes.plot(energies[order], mean[order], color=INK, linewidth=1.4, label="reconstructed")
    label = f"imaged ({scene.imaged.size} of {energies.size} energies)"
    axes.plot(energies[scene.imaged], mean[scene.imaged], "o", color=BLUE, mec="white", ms=8, label=label)
    if scene.map_energy is not None and not scene.map_is_measured:
        axes.axvline(energies[scene.map_energy], color=GREY, lw=0.8, ls=":", label="the map's energy")
    legend(axes)


def _probes(axes: "Axes", scene: Scene) -> None:
    energies, order = scene.result.energies, scene.settings.ascending
    _dress_spectrum(axes, scene.result, "Latest probes against their prediction")
    if not scene.probes:
        placeholder(axes, "Needs a sweep of the spectra")
        return
    for probe, (letter, colour, marker) in zip(scene.probes, _PROBES, strict=False):
        label = f"{letter}: {probe.name} pixel, measured"
        axes.plot(energies, probe.measured, marker, color=colour, ms=3.5, mew=0, alpha=0.75, label=label)
    for probe, label in zip(scene.probes, ("predicted without that probe", "_the same"), strict=False):
        if probe.predicted is not None:
            axes.plot(energies[order], probe.predicted[order], color=INK, linewidth=0.9, label=label)
    legend_on_top(axes, columns=2)


def _error(axes: "Axes", scene: Scene) -> None:
    result = scene.result
    title = f"{result.metric.capitalize()} error against dose"
    dress(axes, title, "Dose (% of a full scan)", "Error (%)")
    rows = [row for row in result.history if np.isfinite(row["upper"])]
    if not rows:
        placeholder(axes, "Needs a finished sweep with two probes")
        return
    dose, estimate, lower, upper = (
        100 * np.array([row[key] for row in rows]) for key in ("fraction", "estimate", "lower", "upper")
    )
    axes.fill_between(dose, lower, upper, color=SKY, alpha=0.3, linewidth=0)
    axes.plot(dose, estimate, "o-", color=BLUE, ms=4, label="estimate")
    label = f"bounds at {round_percent(result.confidence)}"
    axes.vlines(dose, lower, upper, color=SKY, linewidth=2, zorder=1, label=label)
    levels = [*lower, *upper]
    if result.threshold is not None:
        label = f"threshold, {round_percent(result.threshold)}"
        axes.axhline(100 * result.threshold, color=VERMILION, ls="--", lw=1.4, label=label)
        levels.append(100 * result.threshold)
    if 0 < result.noise_floor < np.inf:
        label = f"noise floor, {percent(result.noise_floor)}"
        axes.axhline(100 * result.noise_floor, color=GREY, ls=":", lw=1.6, label=label)
        levels.append(100 * result.noise_floor)
    if result.stop_reason is None and (end := 100 * rows[-1]["forecast_fraction"]) > dose[-1]:
        axes.axvline(end, ymax=0.8, color=GREY, ls="-.", lw=0.8, label="forecast end")
    if 0 < 12 * min(levels) < max(levels):
        plain_log(axes, "y")
    else:
        axes.set_ylim(0, 1.03 * max(levels) or 1)
    axes.set_xlim(0, 1.05 * max(axes.dataLim.x1, 100 * result.fraction))
    legend_on_top(axes, columns=3)
