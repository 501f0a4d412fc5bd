"""What the pictures have in common."""

import re
from typing import TYPE_CHECKING, Any

from .._extras import require
from .._files._paths import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers. Shapes and dashes differ as well.
BLUE, SKY, ORANGE, VERMILION, GREEN = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73"
INK, GREY, PALE = "#222222", "#6B6B6B", "#E6E6E6"
PURPLE = "#CC79A7"
#: The letter, colour and marker of the two probes that are shown.
PROBES = (("A", VERMILION, "o"), ("B", BLUE, "s"))
#: The colour and marker of each of several curves.
MARKS = tuple(zip((BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION), "os^Dv<", strict=True))
SIZE = (13.5, 9.0)


def new_figure(size: tuple[float, float] = SIZE) -> "Figure":
    """A figure that pyplot does not know of, so any thread may draw it."""
    require("matplotlib", "view")
    from matplotlib.figure import Figure

    return Figure(figsize=size, dpi=100)


def plain(name: str) -> str:
    """A user's name for a legend, which would leave out one that begins with an underscore."""
    return printable(name, limit=28).lstrip("_") or "?"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({printable(unit)})" if unit else name


def value_label(unit: str) -> str:
    return unit.capitalize() if unit == "optical density" else with_unit("Signal", unit)


def dress(axes: "Axes", title: str, x: str, y: str) -> None:
    """Label a panel. The labels may hold a user's text, which is not mathtext."""
    axes.set_title(title, loc="left", fontsize=10.5, fontweight="bold", color=INK, parse_math=False)
    axes.set_xlabel(x, fontsize=9, color=INK, parse_math=False)
    axes.set_ylabel(y, fontsize=9, color=INK, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=8)


def legend(axes: "Axes", **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        box = axes.legend(**{"fontsize": 8, "framealpha": 0.85, "edgecolor": "none", **options})
        for text in box.get_texts():
            text.set_parse_math(False)


def legend_on_top(axes: "Axes", *, columns: int) -> None:
    """Put the legend in room of its own, above the data."""
    rows = -(-len(axes.get_legend_handles_labels()[0]) // columns)
    inches = axes.bbox.height / axes.figure.dpi
    more = 1 / max(1 - (0.18 * rows + 0.06) / inches, 0.3) - 1
    low, high = axes.get_ylim()
    top = high * (high / low) ** more if axes.get_yscale() == "log" else high + more * (high - low)
    axes.set_ylim(top=top)
    spacing = {"borderaxespad": 0.2, "columnspacing": 0.8, "handletextpad": 0.4, "handlelength": 1.6}
    legend(axes, loc="upper left", ncols=columns, **spacing)


def plain_ticks(axis: "Axis", count: int) -> None:
    """A few ticks, each written in full. An offset or a power of ten would run into the labels."""
    from matplotlib.ticker import MaxNLocator

    def written(value: float, _: float) -> str:
        low, high = axis.get_view_interval()
        if abs(value) < 1e-9 * abs(high - low):
            return "0"
        if 1e-4 <= max(abs(low), abs(high)) < 1e6:
            return f"{value:.8g}"
        return re.sub(r"\.?0*e\+?(-?)0?", r"e\1", f"{value:.5e}")

    axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(written)


def placeholder(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", fontsize=9, color=GREY)
    axes.set(xticks=[], yticks=[])


def plain_log(axes: "Axes", which: str) -> None:
    """Make an axis logarithmic, with ticks written as ordinary numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
