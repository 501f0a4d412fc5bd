"""Figures as they are published: maps with a scale bar, a colour composite, and a region's spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._files._paths import PathLike, listing, output_path
from .._files._writing import drafting
from .._result import CURResult
from ..core import _checks
from ..core._chemistry import ChemicalMap
from ._maps import dose_of, draw_map, elements_of, layer_of, species_of
from ._plots import draw_fit, draw_spectra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Inches: one column of a journal.
COLUMN = (3.4, 2.9)
SPECTRUM = (5.2, 3.9)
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
        image = dose_of(result, result.dose)
    else:
        found = result.map(target)
        if show == "misfit" and found.misfit is None:
            kind = found.target["kind"]
            raise ValueError(f"Only fractions have a misfit, and this map is of the kind {kind!r}.")
        index = 0 if layer is None else _index(layer, found.names, "The map's references")
        image = layer_of(result, found, show, index)
    return draw_map(_axes(ax, COLUMN), result, image if limits is None else replace(image, limits=limits))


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
        image = species_of(found, chosen, colors)
    elif len(names := list(result.signals)) > 1 or of_signals:
        signals = [names[_index(each, names, "The signals")] for each in layers or names[:3]]
        image = elements_of(result, signals, colors)
    else:
        raise ValueError("A composite needs a 'fractions' target, or a scan of several signals.")
    return draw_map(_axes(ax, COLUMN), result, image)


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
    matplotlib, path = require("matplotlib", "view"), output_path(path, _SUFFIXES)
    if not hasattr(figure, "figure"):
        raise ValueError(f"figure must be a matplotlib figure or axes, not {figure!r:.80}.")
    whole: Any = figure.figure.figure
    with (
        drafting([path], overwrite) as drafts,
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
    ):
        whole.savefig(drafts / path.name, format=path.suffix[1:].lower(), dpi=600, bbox_inches="tight")
    return path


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
