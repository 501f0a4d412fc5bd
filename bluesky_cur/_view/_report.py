"""A report to take home: a web page, or a scan on one sheet."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._files._paths import PathLike, output_path
from .._files._writing import drafting
from .._result import CURResult
from . import _history_panels, _map_panels, _spectrum_panels
from ._html import scan_page, series_page
from ._methods import REFERENCES, paragraph
from ._picture import Page, heading
from ._scene import Scene, Series, is_series
from ._style import GREY, VERMILION, new_figure
from ._wording import run_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_A4 = (8.27, 11.69)
_OF_A_CUBE = (
    (_map_panels.image, _spectrum_panels.mean_spectrum),
    (_history_panels.cube_error, _spectrum_panels.error_by_energy),
    (_spectrum_panels.probes, _history_panels.microscope),
)
_OF_A_MAP = (
    (_map_panels.chemical_map, _map_panels.intervals),
    (_history_panels.map_error, _history_panels.cube_error),
    (_spectrum_panels.mean_spectrum, _history_panels.microscope),
)


def write_report(
    result: CURResult | Series,
    path: PathLike,
    *,
    targets: Any = None,
    regions: Mapping[str, ArrayLike] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a report on a scan or a series: its pictures, checks and warnings, and a methods paragraph.

    Parameters
    ----------
    result : CURResult or CURSeries
    path : path
        ``.html`` gives the whole report, as one page that opens offline. ``.pdf`` or ``.png`` gives a summary
        of one scan on an A4 sheet. The file appears only once it is complete.
    targets : target or list of them, optional
        Chemical maps to report in place of the scan's own. A sheet draws the first.
    regions : dict of boolean (y, x) arrays, optional
        By name, up to 32 regions whose spectra the page shows. By default, those of the scan's mask.
    overwrite : bool
        Whether to replace an existing file.

    Returns
    -------
    Path
        The file written.
    """
    page, path = series_page if is_series(result) else scan_page, output_path(path, (".html", ".pdf", ".png"))
    if (suffix := path.suffix.lower()) != ".html" and (is_series(result) or regions is not None):
        raise ValueError(f"{path}: a sheet has no room for a series or for regions. End the name in .html.")
    with drafting([path], overwrite) as drafts:
        if suffix in (".pdf", ".png"):
            report(result, targets).savefig(drafts / path.name, format=suffix[1:], dpi=200)
        else:
            (drafts / path.name).write_text(page(result, targets, regions), encoding="utf-8")
    return path


def report(result: CURResult, targets: Any = None) -> "Figure":
    scene, figure = Scene(result, targets), new_figure(_A4)
    page = Page(figure, 0.45)
    heading(page, scene, run_name({**result.metadata, "uid": result.uid}))
    page.text(scene.warnings, 8, lines=6, color=VERMILION)
    page.text([*REFERENCES, f"Run {result.uid}" if result.uid else ""], 7, lines=5, below=True, color=GREY)
    page.text([paragraph(scene)], 8, lines=28, below=True)
    page.text(["Methods"], 10.5, lines=1, below=True, weight="bold")
    *rows, last = _OF_A_MAP if scene.targets else _OF_A_CUBE
    left = _map_panels.dose if scene.settings.dwell else last[0]
    page.panels(
        [*rows, (left, _history_panels.damage if result.damage.found and result.damage.points else last[1])],
        scene,
    )
    return figure
