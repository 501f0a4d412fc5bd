"""A scan on one page, to take home."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files._paths import PathLike
from .._files._writing import drafting
from .._result import CURResult
from . import _history_panels, _map_panels, _spectrum_panels
from ._methods import REFERENCES, paragraph
from ._picture import Page, heading
from ._scene import Scene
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


def write_report(result: CURResult, path: PathLike, *, targets: Any = None, overwrite: bool = False) -> Path:
    """Write one A4 page on a scan: its pictures, its warnings, and a methods paragraph with references.

    Parameters
    ----------
    result : CURResult
    path : path
        A file that ends in ``.pdf`` or ``.png``. It appears only once it is complete.
    targets : target or list of them, optional
        Chemical maps to report in place of the scan's own. The first is drawn.
    overwrite : bool
        Whether to replace an existing file.

    Returns
    -------
    Path
        The file written.
    """
    if not isinstance(result, CURResult):
        raise ValueError(f"result must be a CURResult, such as load_result gives, not {result!r:.80}.")
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".pdf", ".png") or path.is_dir():
        raise ValueError(f"{path}: name a file that ends in .pdf or .png.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.parent}: no such folder; create it first.")
    with drafting([path], overwrite) as drafts:
        report(result, targets).savefig(drafts / path.name, format=path.suffix[1:].lower(), dpi=200)
    return path


def report(result: CURResult, targets: Any = None) -> "Figure":
    scene, figure = Scene(result, targets), new_figure(_A4)
    page = Page(figure, 0.45)
    heading(page, scene, run_name({**result.metadata, "uid": result.uid}))
    page.text(result.warnings, 8, lines=6, color=VERMILION)
    page.text([*REFERENCES, f"Run {result.uid}" if result.uid else ""], 7, lines=5, below=True, color=GREY)
    page.text([paragraph(scene)], 8, lines=24, below=True)
    page.text(["Methods"], 10.5, lines=1, below=True, weight="bold")
    *rows, last = _OF_A_MAP if scene.targets else _OF_A_CUBE
    page.panels([*rows, (_map_panels.dose, last[1]) if scene.settings.dwell else last], scene)
    return figure
