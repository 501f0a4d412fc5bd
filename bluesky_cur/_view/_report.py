"""A report to take home, and its methods paragraph. The words are in the folder `templates`."""

import io
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from math import isfinite
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._files._paths import PathLike, output_path, printable
from .._files._summary import PROGRAM, sample_of
from .._files._writing import drafting
from .._result import CURResult
from ..core import _checks
from ..core._arrays import Bools
from ..core._chemistry import RegionSpectrum
from ..core.readings import Role
from ..core.targets import names_of, windows_of
from . import _maps, _plots, _wording
from ._scene import Scene, Series, is_series, leader
from ._style import new_figure

MAX_REGIONS = 32
#: Inches, as they are printed: the leading map, and one of two plots or of three maps in a row.
_LEAD, _PLOT, _MAP = (7.0, 5.6), (4.2, 2.9), (2.9, 2.3)


def write_report(
    result: CURResult | Series,
    path: PathLike,
    *,
    targets: Any = None,
    regions: Mapping[str, ArrayLike] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a report on a scan or a series, as one web page that opens offline and prints on A4 or Letter.

    It leads with a large map and its error: that of the first target, or with none the edge's position. Then
    come the warnings, each map's intervals, spectra, the dose, what the checks found, and the methods.

    Parameters
    ----------
    result : CURResult or CURSeries
    path : path
        It ends in ``.html``. The file appears only once it is complete. For a PDF, print it from a browser.
    targets : target or list of them, optional
        Chemical maps to report in place of the scan's own.
    regions : dict of boolean (y, x) arrays, optional
        By name, up to 32 regions whose spectra the page shows. By default, those of the scan's mask.
    overwrite : bool
        Whether to replace an existing file.

    Returns
    -------
    Path
        The file written.
    """
    if Path(path).suffix.lower() in (".pdf", ".png"):
        raise ValueError(f"{path}: the report is a web page. End the name in .html, and print that to PDF.")
    path, context = output_path(path, (".html",)), _context(result, targets)
    require("matplotlib", "view")
    template = _templates().get_template("series.html" if context["series"] else "scan.html")
    with drafting([path], overwrite) as drafts:
        page = template.render(
            context, regions=_regions(context["scene"], regions), methods=_methods(context)
        )
        (drafts / path.name).write_text(page, encoding="utf-8")
    return path


def methods_paragraph(result: CURResult | Series, targets: Any = None) -> str:
    """Return a methods paragraph for a scan or a series, with its references on the lines below it.

    It is made from the run's own figures. `targets` are described in place of the scan's own.
    """
    return "\n".join(_methods(_context(result, targets)))


def _methods(context: Mapping[str, Any]) -> list[str]:
    """The paragraph, and each reference."""
    text = _templates().get_template("methods.txt").render(context)
    return [" ".join(part.split()) for part in text.split("\n---\n")]


def _context(given: CURResult | Series, targets: Any) -> dict[str, Any]:
    """What the templates are given. A series is described by the cube whose windows all its cubes use."""
    series: Series = given if is_series(given) else None
    result = given if series is None else leader(series)
    scene, ledger, results = Scene(result, targets), result._record.ledger, list(series or [result])
    roles = np.full(scene.settings.n_pixels, -1)
    for step in (step for step in ledger.steps if step.request.kind == "sweep"):
        pixels = ledger.places(step.request)
        roles[pixels] = step.roles(scene.settings, pixels)
    chosen, drawn = (
        np.unique(np.flatnonzero(roles == role) // scene.settings.unit_width).size
        for role in (Role.SKELETON, Role.PROBE)
    )
    modelled = {block.energy for block in ledger.standing("image")}.union(scene.swept.tolist())
    return {
        "series": series,
        "results": results,
        "result": result,
        "scene": scene,
        "settings": scene.settings,
        "circumstances": result._circumstances,
        "chosen": chosen,
        "drawn": drawn,
        "unvisited": result.energies.size - len(modelled),
        "dwells": [each.dwell for one in results for each in one._record.ledger.blocks() if each.exposures],
    }


@cache
def _templates() -> jinja2.Environment:
    """A web page escapes all that it is given, and no template writes a control character."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        extensions=["jinja2.ext.do"],
        finalize=lambda value: value if str(value).isprintable() else _one_line(value),
    )
    environment.tests["finite"] = isfinite
    environment.globals |= vars(_wording) | {
        "np": np,
        "maps": _maps,
        "plots": _plots,
        "Scene": Scene,
        "replace": replace,
        "names_of": names_of,
        "windows_of": windows_of,
        "sample_of": sample_of,
        "program": PROGRAM,
        "version": version(PROGRAM),
        "span": _span,
        "some": _some,
        "refusal": _refusal,
        "spectrum_of": _spectrum,
        "draw_course": lambda axes, series, course: series._plot(course, axes),
        "lead_svg": partial(_svg, _LEAD, partial(_maps.draw_map, font=10)),
        "map_svg": partial(_svg, _MAP, _maps.draw_map),
        "plot_svg": partial(_svg, _PLOT),
    }
    return environment


def _one_line(text: str) -> str:
    """A macro's own markup is kept as it is."""
    return text if hasattr(text, "__html__") else printable(text, limit=10**6)


def _regions(scene: Scene, given: Any) -> dict[str, Bools]:
    """By default the mask's regions, or else where the leading map has a value; and `spectra_at`."""
    settings = scene.settings
    if given is not None:
        if not (isinstance(given, Mapping) and len(given) <= MAX_REGIONS):
            raise ValueError(f"regions must be a dict of up to {MAX_REGIONS} boolean (y, x) arrays, by name.")
        return {
            str(name): _checks.pixel_choice(f"regions[{name!r:.40}]", each, settings.shape)
            for name, each in given.items()
        }
    found = {"The whole field": settings.region.reshape(settings.shape)}
    if settings.labels is not None:
        found = {f"Region {label}": settings.labels == label for label in settings.regions}
    elif (target := scene.lead.target) and target.map:
        found = {"Where the element is": np.isfinite(target.map.value).reshape(-1, *settings.shape)[0]}
    return found | ({} if settings.spectra_at is None else {"The pixels of spectra_at": settings.spectra_at})


def _refusal(results: Sequence[CURResult], target: Any) -> str:
    """Why some cube of a series has no such map. Empty if they all have."""
    for step, result in enumerate(results):
        try:
            if result.imaged.size:
                result._map(target)
        except ValueError as problem:
            return f"Step {step}: {problem}"
    return ""


def _spectrum(result: CURResult, where: Bools) -> RegionSpectrum | None:
    """None if the scan has nothing there, as when it ended early."""
    known = result.sweeps and np.isfinite(result.image(int(result._record.imaged[0]))[where]).any()
    return result.region_spectrum(where) if known else None


def _span(values: Iterable[float], written: Callable[[float], str]) -> str:
    """From the least to the largest, or one figure if they read the same."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(written, (ordered[0], ordered[-1]))))


def _some(steps: Sequence[int], most: int) -> list[int]:
    """Evenly spread, from the first to the last."""
    return [steps[at] for at in np.unique(np.linspace(0, len(steps) - 1, most).round().astype(int))]


def _svg(size: tuple[float, float], draw: Callable[..., Any], *arguments: Any) -> str:
    """A vector picture as an address. In an image, nothing that an SVG holds can run or be fetched."""
    figure, stream = new_figure(size), io.BytesIO()
    draw(figure.add_subplot(), *arguments)
    with require("matplotlib", "view").rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(stream, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + b64encode(stream.getvalue()).decode()
