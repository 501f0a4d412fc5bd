"""What the pictures have in common."""

from typing import TYPE_CHECKING, Any

from .._extras import require
from .._files._paths import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers. Shapes and dashes differ as well.
BLUE, SKY, ORANGE, VERMILION, GREEN = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73"
INK, GREY, PALE = "#222222", "#6B6B6B", "#E6E6E6"
PURPLE = "#CC79A7"
#: The colour and marker of each of several curves.
MARKS = tuple(zip((BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION), "os^Dv<", strict=True))
#: Inches, of the live view.
SIZE = (12.0, 8.0)


def new_figure(size: tuple[float, float] = SIZE) -> "Figure":
    """A figure that pyplot does not know of, so any thread may draw it."""
    require("matplotlib", "view")
    from matplotlib.figure import Figure

    return Figure(figsize=size, dpi=100, layout="constrained")


def plain(name: str) -> str:
    """A user's name for a legend, which would leave out one that begins with an underscore."""
    return printable(name, limit=28).lstrip("_") or "?"


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({printable(unit)})" if unit else name


def value_label(unit: str) -> str:
    return unit.capitalize() if unit == "optical density" else with_unit("Signal", unit)


def dress(axes: "Axes", title: str, x: str, y: str) -> None:
    """Label a plot. The labels may hold a user's text, which is not mathtext."""
    axes.set_title(title, loc="left", fontsize=10.5, fontweight="bold", parse_math=False)
    axes.set_xlabel(x, fontsize=9, parse_math=False)
    axes.set_ylabel(y, fontsize=9, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=8)


def legend(axes: "Axes", **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        box = axes.legend(**{"fontsize": 8, "framealpha": 0.85, "edgecolor": "none", **options})
        for text in box.get_texts():
            text.set_parse_math(False)
