"""Pictures over (y, x). `draw_map` draws every one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import floor, log10
from typing import TYPE_CHECKING, Any

import numpy as np

from .._result import CURResult
from ..core._arrays import Floats
from ..core._chemistry import ChemicalMap
from ._style import GREY, INK, PALE, legend, plain, with_unit
from ._wording import energy_unit, length, map_unit, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: What a kind of map shows. Any other kind goes by its target's name.
_QUANTITIES = {"edge": "Edge position", "share": "Peak's share", "valence": "Valence"}
#: Two layers are magenta and green, which colour-blind readers tell apart.
_LIGHTS = {1: ("#00FF00",), 2: ("#FF00FF", "#00FF00"), 3: ("#FF0000", "#00FF00", "#0000FF")}
#: Larger maps are resampled when they are drawn. Smaller ones keep their pixels.
_EXACT_PIXELS = 1024


@dataclass(frozen=True, eq=False)
class Image:
    """`values` are (y, x), NaN where there are none; or the (y, x, 3) colours of a composite."""

    values: Any
    label: str
    colours: str = "viridis"
    #: The ends of the colour scale. One that is None is the 1st or the 99th percentile.
    limits: tuple[float | None, float | None] = (None, None)
    #: For a composite, the colour of each layer by its name.
    key: Mapping[str, Any] = field(default_factory=dict)


def layer_of(result: CURResult, found: ChemicalMap, show: str = "value", layer: int = 0) -> Image:
    if show == "amount":
        return Image(found.amount, "Amount of the element", "gray", (0, None))
    if show == "misfit":
        return Image(found.misfit, "R-factor", "magma", (0, None))
    value, lower, upper = (
        each.reshape(-1, *result.shape[1:])[layer] for each in (found.value, found.lower, found.upper)
    )
    unit = map_unit(found.target, energy_unit(result))
    if show == "interval":
        label = with_unit(f"Half of the {round_percent(found.confidence)} interval", unit)
        return Image(np.fmax(upper - value, value - lower), label, "magma", (0, None))
    if found.names:
        return Image(value, f"Fraction of {plain(found.names[layer])}", limits=(0, 1))
    return Image(value, with_unit(_QUANTITIES.get(found.target["kind"], plain(found.target["name"])), unit))


def dose_of(result: CURResult, dose: Floats) -> Image:
    shown = np.where(result._record.settings.region.reshape(dose.shape), 100 * dose, np.nan)
    return Image(shown, "Dose (% of a full scan)", "magma", (0, 100 * dose.max()))


def species_of(found: ChemicalMap, chosen: Sequence[int] | None = None, colours: Any = None) -> Image:
    """A composite of each reference's fraction times the amount. By default, of the three most abundant."""
    amounts = np.nan_to_num(found.value * found.amount)
    chosen = chosen or sorted(np.argsort(-amounts.sum(axis=(1, 2)))[:3].tolist())
    scale = _brightest(amounts[chosen].max(axis=0))
    return _composite({found.names[at]: amounts[at] / scale for at in chosen}, colours)


def elements_of(result: CURResult, names: Sequence[str], colours: Any = None) -> Image:
    """A composite of signals, each summed over the energies and on its own scale."""
    totals = {
        name: np.nan_to_num(sum(map(result.signals[name].image, range(result.shape[0])))) for name in names
    }
    return _composite({name: total / _brightest(total) for name, total in totals.items()}, colours)


def _brightest(values: Floats) -> float:
    return float(np.percentile(values[values > 0], 99)) if (values > 0).any() else 1.0


def _composite(layers: Mapping[str, Floats], colours: Any) -> Image:
    from matplotlib.colors import to_rgb

    colours = _LIGHTS[len(layers)] if colours is None else colours
    if isinstance(colours, str) or len(colours) != len(layers):
        raise ValueError(f"colors must be a list of {len(layers)} colours, one for each layer.")
    lights = np.array([to_rgb(each) for each in colours])
    mixed = np.stack([*layers.values()], axis=-1).clip(0, 1) @ lights
    return Image(mixed.clip(0, 1), "Amount of each", key=dict(zip(layers, lights, strict=True)))


def draw_map(axes: "Axes", result: CURResult, image: Image, font: float = 8) -> "Axes":
    """In true proportions, with a scale bar below, and on the right a colour bar or a composite's key."""
    dx, dy = ((centres[1] - centres[0]) / 2 for centres in (result.x, result.y))
    shown = axes.imshow(
        image.values,
        cmap=image.colours,
        origin="lower",
        extent=(result.x[0] - dx, result.x[-1] + dx, result.y[0] - dy, result.y[-1] + dy),
        interpolation="none" if max(result.shape[1:]) <= _EXACT_PIXELS else "antialiased",
    )
    # Motors with different units have no common scale, so there the pixels are drawn square.
    alike = result.units["x"] == result.units["y"]
    axes.set(aspect=1 if alike else abs(dx / dy), facecolor=PALE, xticks=[], yticks=[])
    _scale_bar(axes, result, abs(2 * dx) * result.x.size, "" if alike else " in x", font)
    for name, light in image.key.items():
        axes.fill([], [], facecolor=light, edgecolor=INK, linewidth=0.4, label=plain(name))
    legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, handlelength=0.9, fontsize=font)
    if not image.key and np.isfinite(image.values).any():
        _colour_bar(axes, shown, image, font)
    return axes


def _scale_bar(axes: "Axes", result: CURResult, width: float, remark: str, font: float) -> None:
    """The longest round length within a third of the field's `width`."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10.0 ** floor(log10(width / 3))
    size = max(step * decade for step in (1, 2, 5) if step * decade <= width / 3 * (1 + 1e-9))
    bar = AnchoredSizeBar(
        axes.transAxes,
        size / width,
        length(size, result, "x") + remark,
        "upper right",
        frameon=False,
        sep=3,
        fontproperties={"size": font},
        bbox_to_anchor=(1, 0),
        bbox_transform=axes.transAxes,
        pad=0.5,
    )
    bar.size_bar.get_children()[0].set(linewidth=2.5, joinstyle="miter", capstyle="butt")
    bar.txt_label.get_children()[0].set_parse_math(False)
    axes.add_artist(bar).set_clip_on(False)


def _colour_bar(axes: "Axes", shown: Any, image: Image, font: float) -> None:
    """An arrow marks values beyond an end."""
    known = image.values[np.isfinite(image.values)]
    low, high = (
        np.percentile(known, at) if end is None else end
        for end, at in zip(image.limits, (1, 99), strict=True)
    )
    shown.set_clim(low, high if high > low else low + 1)
    ends = ("neither", "min", "max", "both")[int(known.min() < low) + 2 * int(known.max() > high)]
    scale = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend=ends)
    scale.set_label(image.label, fontsize=font, parse_math=False)
    scale.ax.tick_params(labelsize=font, color=GREY)
    scale.ax.ticklabel_format(useOffset=False)
