"""Figures as they are published: maps with a scale bar, a colour composite, and a region's spectrum."""

from collections.abc import Sequence
from math import floor, log10
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._files._paths import PathLike, listing
from .._files._writing import drafting
from .._result import CURResult
from ..core import _checks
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
    from matplotlib.figure import Figure

#: Inches: one column of a journal.
COLUMN = (3.4, 2.9)
SPECTRUM = (5.2, 3.9)
#: Two layers are magenta and green, which colour-blind readers tell apart.
_COLOURS = {1: ("#00FF00",), 2: ("#FF00FF", "#00FF00"), 3: ("#FF0000", "#00FF00", "#0000FF")}
#: Larger maps are resampled when they are saved. Smaller ones keep their pixels.
_EXACT_PIXELS = 1024
_SUFFIXES = (".pdf", ".svg", ".png", ".tif", ".tiff")


def plot_map(
    result: CURResult,
    target: Any = None,
    *,
    show: Literal["value", "interval", "misfit", "amount", "dose"] = "value",
    layer: str | int | None = None,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a chemical map with a scale bar and a colour bar. Pixels with too little of the element are grey.

    Parameters
    ----------
    result : CURResult
    target : optional
        As in `CURResult.map`.
    show : str
        The map's "value", half of each pixel's "interval", the "misfit" of fractions, the element's "amount",
        or the scan's "dose", which needs no target.
    layer : str or int, optional
        For fractions, the reference: its name, or its index from 0. By default the first.
    limits : (low, high), optional
        The ends of the colour scale, so that several maps can share one.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure one column wide.
    """
    _check(result)
    _checks.choice("show", show, ("value", "interval", "misfit", "amount", "dose"))
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise ValueError(f"limits must be (low, high), not {limits!r:.80}.")
    if show == "dose":
        return draw_dose(_axes(ax, COLUMN), result, result.dose, limits)
    found = result.map(target)
    if show == "misfit" and found.misfit is None:
        raise ValueError(
            f"Only fractions have a misfit, and this map is of the kind {found.target['kind']!r}."
        )
    index = 0 if layer is None else _index(layer, found.names, "The map's references")
    return draw_map(_axes(ax, COLUMN), result, found, show, index, limits)


def plot_composite(
    result: CURResult,
    layers: Sequence[str | int] | None = None,
    *,
    target: Any = None,
    colors: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw up to three species, or three elements, as the colours of one picture with a scale bar.

    A species is its fraction times the element's amount, and all share one scale. An element is a signal's
    mean over the energies, on a scale of its own. Each scale runs from zero to the 99th percentile.

    Parameters
    ----------
    result : CURResult
    layers : list of str or int, optional
        References of a "fractions" target, or names of signals. By default the three most abundant
        references, or in a scan with no such target its first three signals.
    target : optional
        As in `CURResult.map`. By default the scan's first "fractions" target.
    colors : list of matplotlib colours, optional
        One for each layer. They add as lights do.
    ax : matplotlib.axes.Axes, optional
    """
    _check(result)
    if layers is not None and not (isinstance(layers, list | tuple) and 1 <= len(layers) <= 3):
        raise ValueError(f"layers must be a list of one to three names, not {layers!r:.80}.")
    of_signals = target is None and layers and all(each in result.signals for each in layers)
    found = None if of_signals else _fractions(result, target)
    if found is not None:
        chosen = layers and [_index(each, found.names, "The map's references") for each in layers]
        pictures = species(found, chosen)
    elif len(names := list(result.signals)) > 1 or of_signals:
        pictures = elements(
            result, [names[_index(each, names, "The signals")] for each in layers or names[:3]]
        )
    else:
        raise ValueError("A composite needs a 'fractions' target, or a scan of several signals.")
    if colors is not None and (isinstance(colors, str) or len(colors) != len(pictures)):
        raise ValueError(f"colors must be a list of {len(pictures)} colours, one for each layer.")
    return draw_composite(_axes(ax, COLUMN), result, pictures, colors)


def plot_spectrum(
    result: CURResult, where: ArrayLike, target: Any = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw a region's spectrum with its band and, given references, their fit with its residual below.

    Parameters
    ----------
    result : CURResult
    where : boolean array (y, x)
    target : optional
        A "fractions" target, as in `CURResult.map`; by default the scan's first. With none, or with False,
        the spectrum is drawn alone, over all energies and not normalised.
    ax : matplotlib.axes.Axes, optional
        The residual takes the lowest quarter of its room, as the figure's last axes.
    """
    _check(result)
    found, spectrum = None if target is False else _fractions(result, target), result.region_spectrum(where)
    if found is None:
        return draw_spectra(_axes(ax, SPECTRUM), result, {"spectrum": spectrum})
    return draw_fit(_axes(ax, SPECTRUM), result, spectrum, found)


def save_figure(figure: "Figure | Axes", path: PathLike, *, overwrite: bool = False) -> Path:
    """Save a figure, or the one that holds these axes, as journals ask for it, and return the path.

    ``.pdf`` and ``.svg`` are vector files whose text can be edited. ``.png`` and ``.tif`` have 600 dots an
    inch. The file appears only once it is complete, and replaces another only with `overwrite`.
    """
    matplotlib, path = require("matplotlib", "view"), Path(path).expanduser()
    if not hasattr(figure, "figure"):
        raise ValueError(f"figure must be a matplotlib figure or axes, not {figure!r:.80}.")
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path}: name a file that ends in .pdf, .svg, .png or .tif.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.parent}: no such folder; create it first.")
    whole: Any = figure.figure.figure
    with (
        drafting([path], overwrite) as drafts,
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
    ):
        whole.savefig(drafts / path.name, format=path.suffix[1:].lower(), dpi=600, bbox_inches="tight")
    return path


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


def _check(result: Any) -> None:
    if not isinstance(result, CURResult):
        raise ValueError(f"result must be a CURResult, such as load_result gives, not {result!r:.80}.")


def _axes(given: "Axes | None", size: tuple[float, float]) -> "Axes":
    if given is not None:
        return given
    axes: Axes = require("matplotlib.pyplot", "view").subplots(figsize=size, layout="constrained")[1]
    return axes


def _index(given: Any, names: Sequence[str], what: str) -> int:
    if isinstance(given, str) and given in names:
        return names.index(given)
    if _checks.is_integer(given) and 0 <= given < len(names):
        return int(given)
    raise ValueError(f"{what} are {listing(names) or 'none'}, so there is no layer {given!r:.80}.")


def _fractions(result: CURResult, target: Any) -> ChemicalMap | None:
    """The map of this target, which must be of fractions; by default of the scan's first such, if any."""
    settings = result._record.settings
    if target is None:
        ours, first = settings.signals[result._signal], settings.signals[0]
        own = (spec for spec in settings.targets or () if spec["kind"] == "fractions")
        if (
            target := next((spec["name"] for spec in own if spec.get("signal", first) == ours), None)
        ) is None:
            return None
    if not (found := result.map(target)).names:
        raise ValueError(f"target must be of the kind 'fractions', not {found.target['kind']!r}.")
    return found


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
