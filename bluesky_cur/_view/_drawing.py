"""What the published figures and the web page draw on given axes."""

from collections.abc import Sequence
from math import floor, log10
from typing import TYPE_CHECKING, Any

import numpy as np

from .._result import CURResult
from ..core._arrays import Floats
from ..core._chemistry import ChemicalMap, RegionSpectrum
from ..core.targets import Fractions
from ._map_panels import QUANTITIES, extent
from ._style import (
    GREY,
    INK,
    MARKS,
    PALE,
    SKY,
    VERMILION,
    dress,
    legend,
    plain,
    plain_ticks,
    value_label,
    with_unit,
)
from ._wording import energy_unit, length, map_unit, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Two layers are magenta and green, which colour-blind readers tell apart.
_COLOURS = {1: ("#00FF00",), 2: ("#FF00FF", "#00FF00"), 3: ("#FF0000", "#00FF00", "#0000FF")}
#: Larger maps are resampled when they are saved. Smaller ones keep their pixels.
_EXACT_PIXELS = 1024


def draw_map(
    axes: "Axes", result: CURResult, found: ChemicalMap, show: str, layer: int = 0, limits: Any = None
) -> "Axes":
    if show == "amount":
        return _coloured(axes, result, found.amount, "gray", "Amount of the element", limits or (0, None))
    if show == "misfit":
        return _coloured(axes, result, found.misfit, "magma", "R-factor", limits or (0, None))
    value, lower, upper = (
        each.reshape(-1, *result.shape[1:])[layer] for each in (found.value, found.lower, found.upper)
    )
    unit = map_unit(found.target, energy_unit(result))
    if show == "interval":
        label = with_unit(f"Half of the {round_percent(found.confidence)} interval", unit)
        return _coloured(
            axes, result, np.fmax(upper - value, value - lower), "magma", label, limits or (0, None)
        )
    if found.names:
        return _coloured(
            axes, result, value, "viridis", f"Fraction of {plain(found.names[layer])}", limits or (0, 1)
        )
    label = with_unit(QUANTITIES[found.target["kind"]], unit)
    return _coloured(axes, result, value, "viridis", label, limits or (None, None))


def draw_dose(axes: "Axes", result: CURResult, dose: Floats, limits: Any = None) -> "Axes":
    shown = np.where(result._record.settings.region.reshape(dose.shape), 100 * dose, np.nan)
    return _coloured(
        axes, result, shown, "magma", "Dose (% of a full scan)", limits or (0, 100 * dose.max() or 1)
    )


def species(found: ChemicalMap, chosen: Sequence[int] | None = None) -> dict[str, Floats]:
    """Pictures from 0 to 1, by name."""
    amounts = np.nan_to_num(found.value * found.amount)
    chosen = chosen or sorted(np.argsort(-amounts.sum(axis=(1, 2)))[:3].tolist())
    brightest = amounts[chosen].max(axis=0)
    scale = np.percentile(brightest[brightest > 0], 99) if (brightest > 0).any() else 1.0
    return {found.names[at]: amounts[at] / scale for at in chosen}


def elements(result: CURResult, names: Sequence[str]) -> dict[str, Floats]:
    pictures = {}
    for name in names:
        total = np.nan_to_num(sum(map(result.signals[name].image, range(result.shape[0]))))
        pictures[name] = total / (np.percentile(total[total > 0], 99) if (total > 0).any() else 1.0)
    return pictures


def draw_composite(
    axes: "Axes", result: CURResult, pictures: dict[str, Floats], colours: Any = None
) -> "Axes":
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    lights = np.array([to_rgb(each) for each in (_COLOURS[len(pictures)] if colours is None else colours)])
    _picture(axes, result, np.clip(np.stack([*pictures.values()], axis=-1).clip(0, 1) @ lights, 0, 1))
    patches = [Patch(facecolor=light, edgecolor=INK, linewidth=0.4) for light in lights]
    spacing: dict[str, Any] = {
        "borderaxespad": 0,
        "handlelength": 0.9,
        "handletextpad": 0.4,
        "frameon": False,
    }
    box = axes.legend(
        patches, map(plain, pictures), loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=8, **spacing
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    return axes


def draw_spectra(axes: "Axes", result: CURResult, spectra: dict[str, RegionSpectrum]) -> "Axes":
    """The first few have a colour each. More than that are taken for a sequence."""
    from matplotlib import colormaps

    order, many = np.argsort(result.energies), len(spectra) > len(MARKS)
    for index, (name, each) in enumerate(spectra.items()):
        colour = colormaps["viridis"](0.9 * index / len(spectra)) if many else MARKS[index][0]
        axes.plot(each.energies[order], each.value[order], color=colour, lw=1.1, label=plain(name))
        label = (
            f"{round_percent(result.confidence)} band"
            if len(spectra) == 1 and np.isfinite(each.upper).all()
            else None
        )
        axes.fill_between(
            each.energies[order],
            each.lower[order],
            each.upper[order],
            color=colour,
            alpha=0.3,
            lw=0,
            label=label,
        )
    dress(axes, "", with_unit("Energy", energy_unit(result)), value_label(result.units["value"]))
    plain_ticks(axes.xaxis, 6)
    legend(axes, loc="best", ncols=1 + len(spectra) // 9)
    return axes


def draw_fit(axes: "Axes", result: CURResult, spectrum: RegionSpectrum, found: ChemicalMap) -> "Axes":
    measure = Fractions(found.target, result.energies, spectrum.value)
    step = float(measure.amount(measure.functionals @ spectrum.value))
    if not step > 0:
        raise ValueError("The region's spectrum has no edge step, so references cannot be fitted to it.")
    normalised, fit, shares = (each[:, 0] for each in measure.fitted(spectrum.value[:, None]))
    at, half = result.energies[measure.fitted_at], (spectrum.upper - spectrum.value)[measure.fitted_at] / step
    band = f"{round_percent(result.confidence)} band" if np.isfinite(half).all() else None
    axes.plot(at, normalised, "o", color=INK, ms=2.6, mew=0, label="spectrum", zorder=3)
    axes.fill_between(at, normalised - half, normalised + half, color=SKY, alpha=0.5, lw=0, label=band)
    misfit = np.sum((normalised - fit) ** 2) / np.sum(normalised**2)
    axes.plot(at, fit, color=VERMILION, lw=1.2, label=f"fit, R = {misfit:.2g}")
    colours = [colour for colour, _ in MARKS if colour not in (VERMILION, SKY)]
    for index, (name, share) in enumerate(zip(found.names, shares, strict=True)):
        style: dict[str, Any] = {
            "color": colours[index % len(colours)],
            "ls": "--" if index < len(colours) else ":",
        }
        axes.plot(at, share * measure.standards[:, index], lw=1, label=f"{plain(name)}, {share:.0%}", **style)
    dress(axes, "", "", "Normalised absorption")
    axes.tick_params(labelbottom=False)
    legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, borderaxespad=0, handlelength=1.5)

    below = _split(axes)
    below.fill_between(at, -half, half, color=SKY, alpha=0.5, lw=0)
    below.axhline(0, color=GREY, lw=0.5)
    below.plot(at, normalised - fit, color=INK, lw=0.9)
    dress(below, "", with_unit("Energy", energy_unit(result)), "Residual")
    plain_ticks(below.xaxis, 5)
    plain_ticks(below.yaxis, 3)
    return axes


def _split(axes: "Axes") -> "Axes":
    """Give the lowest quarter of the axes' room to new ones."""
    if (cell := axes.get_subplotspec()) is not None:
        grid = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        axes.set_subplotspec(grid[0])
        return axes.figure.add_subplot(grid[1], sharex=axes)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
    return axes.figure.add_axes((left, bottom, width, 0.24 * height), sharex=axes)


def _coloured(axes: "Axes", result: CURResult, values: Any, colours: str, label: str, limits: Any) -> "Axes":
    """A limit that is None is the 1st or the 99th percentile. An arrow marks values beyond an end."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([0.0, 1.0])
    low, high = (
        np.percentile(known, at) if end is None else end for end, at in zip(limits, (1, 99), strict=True)
    )
    shown = _picture(axes, result, values, cmap=colours, vmin=low, vmax=high if high > low else low + 1)
    ends = ("neither", "min", "max", "both")[int(known.min() < low) + 2 * int(known.max() > high)]
    scale = axes.figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.05, 1)), extend=ends)
    scale.set_label(label, fontsize=8, color=INK, parse_math=False)
    scale.ax.tick_params(labelsize=8, color=GREY, labelcolor=INK)
    plain_ticks(scale.ax.yaxis, 5)
    return axes


def _picture(axes: "Axes", result: CURResult, values: Floats, **colouring: Any) -> Any:
    """True proportions, with the scale bar underneath, where it hides nothing."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    left, right, bottom, top = box = extent(result)
    interpolation = "none" if max(values.shape) <= _EXACT_PIXELS else "antialiased"
    shown = axes.imshow(values, origin="lower", extent=box, interpolation=interpolation, **colouring)
    # Motors with different units have no common scale, so there the pixels are drawn square.
    alike = result.units["x"] == result.units["y"]
    square = abs((right - left) / result.x.size * result.y.size / (top - bottom))
    axes.set(aspect=1 if alike else square, facecolor=PALE, xticks=[], yticks=[])
    most = abs(right - left) / 3
    decade = 10.0 ** floor(log10(most))
    size = max(step * decade for step in (1, 2, 5) if step * decade <= most * (1 + 1e-9))
    place = {"bbox_to_anchor": (1, 0), "bbox_transform": axes.transAxes, "borderpad": 0, "pad": 0.5}
    label = length(size, result, "x") + " in x" * (not alike)
    bar = AnchoredSizeBar(
        axes.transAxes, size / abs(right - left), label,
        "upper right", frameon=False, color=INK, sep=3, fontproperties={"size": 8}, **place,
    )  # fmt: skip
    bar.size_bar.get_children()[0].set(linewidth=2.5, joinstyle="miter", capstyle="butt")
    bar.txt_label.get_children()[0].set_parse_math(False)
    axes.add_artist(bar).set_clip_on(False)
    return shown
