"""The panels over (y, x): an image with the marks of what was measured, a chemical map, and its intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._files._paths import printable
from .._result import CURResult
from ..core._arrays import Floats, Ints
from ._scene import Scene, Target
from ._style import (
    GREY,
    INK,
    ORANGE,
    PALE,
    PROBES,
    SKY,
    VERMILION,
    dress,
    legend,
    placeholder,
    plain,
    plain_ticks,
    value_label,
    with_unit,
)
from ._wording import counted, percent, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Larger maps are thinned to this many pixels along an axis, which is more than the panel has.
_MAP_PIXELS = 1024
_MOST_MARKS = 2000
#: Inches on the right of a map, for its colour bar and legend.
_SIDE = 1.05
#: A pixel with this share of the element's 99th percentile is shown at full strength.
_PLENTY = 0.5
_NEEDS = "Needs the first images"
_MARKS = {"chosen": ("o", "white"), "probes": ("^", ORANGE), "unfinished": ("s", SKY)}
QUANTITIES = {
    "edge": "Edge position",
    "share": "Peak's share",
    "fractions": "Fraction",
    "valence": "Valence",
    "function": "Value",
}


def image(axes: "Axes", scene: Scene) -> None:
    result, glimpse, values = scene.result, scene.glimpse, scene.glimpse.image()
    title = "Measured image" if glimpse.image_is_measured else "Reconstructed map"
    if glimpse.energy is not None:
        title += f" at {result.energies[glimpse.energy]:.5g} {printable(result.units['energy'], limit=6)}"
    _dress(axes, result, title.rstrip())
    if np.isnan(values).all():
        placeholder(axes, "No reading yet" if result.stop_reason is None else "No reading")
        return
    _show(axes, result, values, "viridis", (0.1, 99.9), value_label(result.units["value"]), bar=0.5)
    _outline_regions(axes, scene)
    _mark_pixels(axes, scene)
    if not scene.settings.dwell:  # The letters refer to a panel that it does not have.
        _mark_probes(axes, scene)
    spacing = {"handletextpad": 0.3, "borderaxespad": 0, "handlelength": 0.8, "labelspacing": 0.25}
    legend(axes, loc="upper left", bbox_to_anchor=(1.02, 1.03), frameon=False, **spacing)


def chemical_map(axes: "Axes", scene: Scene) -> None:
    target = scene.targets[0]
    rough = target.map is not None and not scene.glimpse.modelled
    _dress(axes, scene.result, f"Map of {target.name}" + ", from the images alone" * rough)
    if target.map is None:
        assessed = target.half_widths is not None
        placeholder(
            axes, "A function is not in the documents.\nGive it to result.map" if assessed else _NEEDS
        )
        return
    layer, label = _layer(target), QUANTITIES[target.spec["kind"]]
    values = target.map.value.reshape(-1, *scene.settings.shape)[layer]
    if np.isnan(values).all():
        placeholder(axes, "No pixel has enough of the element")
        return
    label += f" of {plain(target.map.names[layer])}" if target.map.names else ""
    _show(axes, scene.result, values, "viridis", (1, 99), with_unit(label, target.unit), _strength(target))
    _outline_regions(axes, scene)


def intervals(axes: "Axes", scene: Scene) -> None:
    target, result = scene.targets[0], scene.result
    _dress(axes, result, f"Its uncertainty, at {round_percent(result.confidence)}")
    if target.half_widths is None:
        placeholder(axes, "Everything was measured" if target.map else _NEEDS)
        return
    widths = target.half_widths[_layer(target)]
    if target.map is not None:
        widths = np.where(np.isnan(target.map.value.reshape(-1, *widths.shape)[0]), np.nan, widths)
    if np.isnan(widths).all():
        placeholder(
            axes, "No intervals without a bound" if scene.glimpse.modelled else "Needs a finished sweep"
        )
        return
    label = with_unit("Half-width", target.unit)
    _show(axes, result, widths, "magma", (None, 99), label, _strength(target))


def dose(axes: "Axes", scene: Scene) -> None:
    result, limit = scene.result, scene.settings.max_dose
    _dress(axes, result, "Dose" + f", of {percent(limit)} allowed" * (limit is not None))
    if not result.peak_dose:
        placeholder(axes, "No reading yet" if result.stop_reason is None else "No reading")
        return
    shown = np.where(scene.settings.region.reshape(scene.settings.shape), 100 * result.dose, np.nan)
    _show(axes, result, shown, "magma", (None, 100), "% of a full scan")


def _layer(target: Target) -> int:
    """Of several references, the one whose share varies most."""
    if target.map is None or target.map.value.ndim == 2:
        return 0
    present = np.isfinite(target.map.value).all(axis=0)
    return int(target.map.value[:, present].std(axis=1).argmax()) if present.any() else 0


def _strength(target: Target) -> Floats | None:
    """How opaque each pixel is drawn. A map means less where there is less of the element."""
    if target.map is None or not (plenty := _PLENTY * np.nanpercentile(target.map.amount, 99)) > 0:
        return None
    return np.clip(np.nan_to_num(target.map.amount) / plenty, 0, 1)


def _dress(axes: "Axes", result: CURResult, title: str) -> None:
    dress(axes, title, with_unit("x", result.units["x"]), with_unit("y", result.units["y"]))


def _thinned(values: Any) -> Any:
    return values[tuple(slice(None, None, -(-size // _MAP_PIXELS)) for size in values.shape)]


def extent(result: CURResult) -> tuple[float, float, float, float]:
    dx, dy = ((centres[1] - centres[0]) / 2 for centres in (result.x, result.y))
    return result.x[0] - dx, result.x[-1] + dx, result.y[0] - dy, result.y[-1] + dy


def _show(
    axes: "Axes",
    result: CURResult,
    values: Floats,
    colours: str,
    percentiles: tuple[float | None, float],
    label: str,
    strength: Floats | None = None,
    bar: float = 1.0,
) -> None:
    """Draw a map between two percentiles, or from zero. Its colour bar takes this share of the height."""
    low, high = np.nanpercentile(values, [percentiles[0] or 0, percentiles[1]])
    left, right, bottom, top = corners = extent(result)
    shown = axes.imshow(
        _thinned(values),
        cmap=colours,
        vmin=0 if percentiles[0] is None else low,
        vmax=high,
        alpha=None if strength is None else _thinned(strength),
        origin="lower",
        extent=corners,
    )
    figure: Any = axes.figure
    box, (across, up) = axes.get_position(original=True), 1 / figure.get_size_inches()
    # True proportions, unless they would leave a sliver.
    proportion = float(np.clip(abs((top - bottom) / (right - left)), 0.4, 2.5))
    width = min(max(box.width / across - _SIDE, 0.2), box.height / up / proportion)
    height = width * proportion
    axes.set_position((box.x0, box.y1 - height * up, width * across, height * up))
    axes.set(aspect="auto", facecolor=PALE, autoscale_on=False)
    plain_ticks(axes.xaxis, max(int(width / (0.2 + 0.09 * len(f"{right:.4f}".rstrip("0")))), 1))
    plain_ticks(axes.yaxis, 4)
    length = max(height * up, min(box.height, 1.7 * up))
    place = (box.x0 + (width + 0.12) * across, box.y1 - length, 0.11 * across, bar * length)
    scale = figure.colorbar(shown, cax=axes.inset_axes(place, transform=figure.transFigure))
    scale.set_label(label, fontsize=8, color=INK, parse_math=False)
    scale.ax.tick_params(labelsize=8, color=GREY, labelcolor=INK)
    plain_ticks(scale.ax.yaxis, 4)


def _outline_regions(axes: "Axes", scene: Scene) -> None:
    """Write each region's label at its pixel nearest to its centre, and draw the borders between them."""
    result, labels = scene.result, scene.settings.labels
    if labels is None:
        return
    left, right, bottom, top = extent(result)
    coarse = _thinned(labels)
    x, y = np.linspace(left, right, coarse.shape[1] + 1), np.linspace(bottom, top, coarse.shape[0] + 1)
    style: dict[str, Any] = {"colors": "white", "linewidths": 0.8}
    rows, columns = np.nonzero(np.diff(coarse, axis=0))
    axes.hlines(y[rows + 1], x[columns], x[columns + 1], **style)
    rows, columns = np.nonzero(np.diff(coarse, axis=1))
    axes.vlines(x[columns + 1], y[rows], y[rows + 1], **style)
    for label, pixels in scene.settings.regions.items():
        xs, ys = _places(result, pixels)
        at = np.argmin(np.hypot(xs - xs.mean(), ys - ys.mean()))
        box = {"boxstyle": "square,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        axes.text(
            xs[at], ys[at], str(label), ha="center", va="center", fontsize=8, color=INK, bbox=box, zorder=4
        )


def _places(result: CURResult, pixels: Ints) -> tuple[Floats, Floats]:
    return result.x[pixels % result.x.size], result.y[pixels // result.x.size]


def _some(pixels: Ints) -> Ints:
    return pixels[:: -(-pixels.size // _MOST_MARKS)]


def _mark_pixels(axes: "Axes", scene: Scene) -> None:
    result, marks, by_lines = scene.result, scene.glimpse.marks(), scene.settings.unit == "line"
    size = float(np.clip(1500 / max(sum(map(len, marks.values())), 1), 6, 26))
    for role, pixels in marks.items():
        if not pixels.size:
            continue
        marker, colour = _MARKS[role]
        style: dict[str, Any] = {
            "marker": marker,
            "c": colour,
            "edgecolors": INK,
            "linewidths": 0.5,
            "zorder": 3,
        }
        if not by_lines:
            axes.scatter(*_places(result, pixels), size, label=f"{role} ({pixels.size})", **style)
            continue
        # A mask may cut a line into stretches.
        starts = (np.diff(pixels, prepend=-2) != 1) | (pixels % result.x.size == 0)
        (first, y), (last, _) = _places(result, pixels[starts]), _places(result, pixels[np.roll(starts, -1)])
        axes.hlines(y, first, last, colors=colour, linewidths=1)
        label = f"{role}\n({counted(np.unique(y).size, 'line')})"
        axes.scatter(np.r_[first, last], np.r_[y, y], 26, label=label, clip_on=False, **style)
    if (excluded := np.flatnonzero(result.excluded)).size:
        label = f"excluded ({excluded.size})"
        axes.scatter(*_places(result, _some(excluded)), 18, VERMILION, marker="x", label=label)


def _mark_probes(axes: "Axes", scene: Scene) -> None:
    result, probes = scene.result, scene.glimpse.probes
    columns = [probe.pixel % result.x.size for probe in probes]
    shifts = (11, -11) if columns[:1] > columns[1:] else (-11, 11)
    for probe, (letter, colour, _), shift in zip(probes, PROBES, shifts, strict=False):
        x, y = _places(result, np.array([probe.pixel]))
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
            zorder=5,
        )
