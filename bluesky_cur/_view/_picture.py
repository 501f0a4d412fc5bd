"""A scan's picture: a heading, rows of panels, and the warnings."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from math import isfinite
from typing import TYPE_CHECKING, Any

from .._files._paths import printable
from .._result import CURResult
from . import _history_panels, _map_panels, _spectrum_panels
from ._scene import Scene
from ._style import GREY, INK, VERMILION
from ._wording import amount, ending, percent, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes", Scene], None]

_CHEMISTRY = (_map_panels.chemical_map, _map_panels.intervals, _history_panels.map_error)
_CUBE = (
    (_map_panels.image, _spectrum_panels.mean_spectrum, _history_panels.cube_error),
    (_spectrum_panels.probes, _spectrum_panels.error_by_energy, _history_panels.microscope),
)
#: With a free dwell, the dose has the place of the probes, whose short readings are noisy.
_FREE_CUBE = (_CUBE[0], (_map_panels.dose, *_CUBE[1][1:]))
#: Inches around a panel, for its labels: left, right, above and below.
_AROUND = (0.8, 0.1, 0.33, 0.5)


class Page:
    """Fills a figure with text from the top and from the bottom, and with panels between. Units are inches.

    A layout engine would draw everything twice, and move the panels whenever a tick label changed.
    """

    def __init__(self, figure: "Figure", margin: float) -> None:
        figure.clear()
        figure.set_facecolor("white")
        figure.set_layout_engine("none")
        self._figure, (self._width, self._height) = figure, figure.get_size_inches()
        self._margin = self._bottom = margin
        self._top = self._height - margin

    def text(
        self, paragraphs: Iterable[str], size: float, *, lines: int, below: bool = False, **style: Any
    ) -> None:
        """Write at most this many lines, as they are: none is mathtext."""
        wrapped = [line for text in paragraphs for line in self._wrap(text, size, style.get("weight"))]
        if not wrapped:
            return
        if len(wrapped) > lines:
            last = wrapped[lines - 1]
            fits = len(self._wrap(f"{last} ...", size, style.get("weight"))) == 1
            wrapped = [*wrapped[: lines - 1], f"{last if fits else last[:-4]} ..."]
        height = len(wrapped) * size * 1.32 / 72 + 0.06
        y = self._bottom + height if below else self._top
        style = {"color": INK, "va": "top", "linespacing": 1.3, "parse_math": False, **style}
        self._figure.text(
            self._margin / self._width, y / self._height, "\n".join(wrapped), size=size, **style
        )
        self._bottom, self._top = (y, self._top) if below else (self._bottom, y - height)

    def panels(self, rows: Sequence[Sequence[Panel]], scene: Scene) -> None:
        left, right, above, below = _AROUND
        width, height = (
            (self._width - 2 * self._margin) / len(rows[0]),
            (self._top - self._bottom) / len(rows),
        )
        size = max(width - left - right, 0.3) / self._width, max(height - above - below, 0.3) / self._height
        for row, panels in enumerate(rows):
            for column, paint in enumerate(panels):
                x, y = self._margin + column * width + left, self._top - (row + 1) * height + below
                paint(
                    self._figure.add_axes((x / self._width, y / self._height, *size), facecolor="white"),
                    scene,
                )

    def _wrap(self, text: str, size: float, weight: str | None) -> list[str]:
        from matplotlib.font_manager import FontProperties
        from matplotlib.textpath import text_to_path

        font, room = FontProperties(size=size, weight=weight), 72 * (self._width - 2 * self._margin)
        text = printable(text, limit=4000)
        columns = len(text) or 1
        while True:
            lines = textwrap.wrap(text, columns)
            widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
            if columns == 1 or (widest := max(widths, default=0)) <= 0.98 * room:
                return lines
            columns = max(min(int(columns * 0.98 * room / widest), columns - 1), 1)


def draw(figure: "Figure", result: CURResult, name: str, targets: Any = None) -> None:
    """Replace the figure's contents with the picture of a result, finished or not.

    `targets` are shown in place of the scan's own. The first has a row of panels.
    """
    scene = Scene(result, targets)
    page = Page(figure, 0.15)
    heading(page, scene, name)
    page.text(scene.warnings, 9, lines=5, below=True, color=VERMILION)
    rows: Sequence[Sequence[Panel]] = _FREE_CUBE if scene.settings.dwell else _CUBE
    # A free dwell is for fragile samples. There, even no damage matters more than the error of each image.
    if result.damage.points and (result.damage.found or scene.settings.dwell):
        rows = (rows[0], (rows[1][0], _history_panels.damage, rows[1][2]))
    page.panels([_CHEMISTRY, *rows] if scene.targets else rows, scene)


def heading(page: Page, scene: Scene, name: str) -> None:
    result, several = scene.result, len(scene.settings.signals) > 1
    page.text([f"{name}: {printable(scene.signal)}" if several else name], 14, lines=1, weight="bold")
    state = "Running" if result.stop_reason is None else f"Ended: {ending(result.stop_reason)}"
    page.text([state], 9, lines=1, color=GREY)
    page.text([headline(result)], 10.5, lines=2)
    page.text(["  ".join(_further_figures(scene))], 9, lines=3)


def headline(result: CURResult) -> str:
    measured = (
        f"Dose {percent(result.fraction)} of a full scan's, with a peak of {percent(result.peak_dose)}."
    )
    if not isfinite(result.estimate):
        return f"{measured} There is no estimate of the error{'' if result.stop_reason else ' yet'}."
    against = f"against the {result.error_against}"
    error = f"{measured} {result.metric.capitalize()} error {percent(result.estimate)} {against}"
    if not isfinite(result.upper):
        return f"{error}, but the bound is withheld: do not rely on it."
    return f"{error}, at most {percent(result.upper)} with {round_percent(result.confidence)} confidence."


def _further_figures(scene: Scene) -> Iterable[str]:
    for target in scene.targets:
        estimate, bound = target.figures
        if isfinite(estimate):
            limit = f"at most {amount(bound, target.unit)}" if isfinite(bound) else "no bound"
            yield f"Map of {target.name}: error {amount(estimate, target.unit)}, {limit}."
    for label, course in scene.others.items():
        if course.dose.size:
            limit = f"at most {percent(course.upper[-1])}" if isfinite(course.upper[-1]) else "no bound"
            yield f"{label[:1].upper()}{label[1:]}: {percent(course.estimate[-1])}, {limit}."
