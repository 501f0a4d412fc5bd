"""A scan at a glance: a large map under its error and the time left, and beside it what else matters."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._files._paths import printable
from ._maps import draw_map, layer_of
from ._plots import diagnostics
from ._scene import Scene
from ._style import GREY, VERMILION
from ._wording import cube_error, dose, further_bounds, state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Points of margin, and a character's mean width and a line's height as shares of the font's size.
_MARGIN, _WIDTH, _HEIGHT = 12, 0.6, 1.45
#: The most fractions that are drawn one by one, under their composite.
_MOST_LAYERS = 4


def draw(figure: "Figure", scene: Scene, name: str, status: str = "") -> None:
    """Replace the figure's contents. `status` is said in place of the result's own."""
    result, lead = scene.result, scene.lead
    if len(result.signals) > 1:
        name += f", signal {printable(scene.signal)}"
    doses = f"Dose {dose(result.fraction, result)}, with a peak of {dose(result.peak_dose, result)}."
    further = [each.error for each in scene.targets if each is not lead.target and result.imaged.size]
    if lead.target and result.threshold is not None:
        further.append(cube_error(result))
    if result.imaged.size:
        further.append(further_bounds(result))

    figure.clear()
    top = _write(figure, 1, [name], 1, size=10, color=GREY)
    top = _write(figure, top, [lead.error], 3, size=13)
    top = _write(figure, top, [status or state(result)], 2, size=13)
    top = _write(figure, top, [doses, *further], 5, size=10, color=GREY)
    top = _write(figure, top, scene.warnings, 5, size=10, color=VERMILION)
    figure.set_layout_engine("constrained", rect=(0.01, 0.01, 0.98, top - 0.035))

    plots = diagnostics(scene)
    halves = figure.add_gridspec(1, 2, width_ratios=(2, 1), wspace=0.06)
    left, right = halves[0], halves[1]
    found = lead.target.map if lead.target and lead.image.key else None
    if found:
        count = min(len(found.names), _MOST_LAYERS)
        grid = left.subgridspec(2, count, height_ratios=(3, 1))
        for layer in range(count):
            draw_map(figure.add_subplot(grid[1, layer]), result, layer_of(result, found, layer=layer), 7)
        left = grid[0, :]
    axes = draw_map(figure.add_subplot(left), result, lead.image, 10)
    axes.set_title(lead.title, loc="left", fontweight="bold", parse_math=False)
    cells = right.subgridspec(max(len(plots), 2), 1)
    for row, plot in enumerate(plots):
        plot(figure.add_subplot(cells[row]), scene)


def _write(figure: "Figure", top: float, paragraphs: Sequence[str], most: int, **style: Any) -> float:
    """Write up to `most` lines below `top`, a share of the figure's height, and return where they end."""
    width, height = 72 * figure.get_size_inches()
    columns = max(int((width - 2 * _MARGIN) / (_WIDTH * style["size"])), 10)
    lines = [line for text in paragraphs for line in textwrap.wrap(printable(text, limit=4000), columns)]
    if len(lines) > most:
        lines[most - 1 :] = [f"{lines[most - 1][: columns - 4]} ..."]
    if lines:
        place = _MARGIN / width, top - _MARGIN / height
        figure.text(*place, "\n".join(lines), va="top", linespacing=1.3, parse_math=False, **style)
    return float(top - len(lines) * _HEIGHT * style["size"] / height)
