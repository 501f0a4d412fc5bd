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
SIZE = (11.0, 7.6)


def new_figure(size: tuple[float, float] = SIZE) -> "Figure":
    """A figure that pyplot does not know of, so any thread may draw it."""
    require("matplotlib", "view")
    from matplotlib.figure import Figure

    return Figure(figsize=size, dpi=100)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({printable(unit)})" if unit else name


def dress(axes: "Axes", title: str, x: str, y: str) -> None:
    """Label a panel. The labels may hold a user's text, which is not mathtext."""
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK, parse_math=False)
    axes.set_xlabel(x, color=INK, parse_math=False)
    axes.set_ylabel(y, color=INK, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)


def legend(axes: "Axes", **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**{"fontsize": 9, "framealpha": 0.85, "edgecolor": "none", **options})


def legend_on_top(axes: "Axes", *, columns: int) -> None:
    """Put two rows of legend in room of their own, above the data."""
    low, high = axes.get_ylim()
    axes.set_ylim(top=high * (high / low) ** 0.2 if axes.get_yscale() == "log" else high + 0.2 * (high - low))
    legend(axes, loc="upper left", ncols=columns, borderaxespad=0.2, columnspacing=1.0, handletextpad=0.5)


def placeholder(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])


def plain_log(axes: "Axes", which: str) -> None:
    """Make an axis logarithmic, with ticks written as ordinary numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 4, 5, 7) if high < 20 * low else (1, 2, 5) if high < 1000 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
