"""A scan or a series as one web page that needs nothing else. `_page.html` lays out what is gathered here."""

import io
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from importlib.resources import files
from math import isfinite
from typing import Any

import numpy as np

from .._extras import require
from .._files._paths import printable
from .._files._summary import PROGRAM
from .._result import CURResult
from ..core import _checks
from ..core._arrays import Bools
from ..core._chemistry import ChemicalMap, RegionSpectrum
from . import _drawing, _history_panels, _map_panels, _spectrum_panels
from ._checklist import checks
from ._methods import REFERENCES, paragraph, series_paragraph
from ._picture import Page, Panel, headline
from ._scene import Scene, Series, Target, leader
from ._style import new_figure
from ._wording import amount, counted, dose, duration, ending, percent, round_percent, run_name, sample_name

MAX_REGIONS = 32
#: The steps of a series whose maps are drawn, and whose spectra are.
_MOST_MAPS, _MOST_SPECTRA = 4, 6
_PANEL = (4.9, 3.2)


@dataclass(frozen=True)
class Picture:
    source: str
    caption: str
    #: Maps go three to a row, and the others two.
    is_map: bool


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    #: The first row holds the headings.
    table: Sequence[Sequence[str]] = ()
    pictures: Sequence[Picture] = field(default_factory=list)


def scan_page(result: CURResult, targets: Any, regions: Any) -> str:
    scene = Scene(result, targets)
    chosen = _regions(scene, regions)
    sections = [
        Section("Checks", table=[("Check", "Finding"), *checks(scene)]),
        *(_of_map(scene, index) for index in range(len(scene.targets))),
        *_of_elements(result),
        _of_regions(scene, chosen),
        Section("Dose and error", pictures=[*_of_dose(scene)]),
    ]
    return _rendered(
        title=run_name({**result.metadata, "uid": result.uid}),
        lead=headline(result),
        facts=[
            ("Ended", ending(result.stop_reason) if result.stop_reason else "not yet"),
            ("Mean dose", dose(result.fraction, result)),
            ("Peak dose", dose(result.peak_dose, result)),
            *([("Time", duration(result.seconds))] if isfinite(result.seconds) else []),
            *([("Signal", scene.signal)] if scene.signal else []),
            *([("Run", result.uid)] if result.uid else []),
        ],
        warnings=scene.warnings,
        sections=sections,
        methods=paragraph(scene),
    )


def series_page(series: Series, targets: Any, regions: Any) -> str:
    steps = [step for step, result in enumerate(series) if result.sweeps] or [0]
    scene, labels = Scene(leader(series), targets), _step_labels(series)
    chosen = _regions(scene, regions, by_element=False)
    warnings = [f"Step {step}: {text}" for step, result in enumerate(series) for text in result.warnings]
    warnings += [] if series.finished else ["The series did not reach its end."]
    sections = [Section("Cubes", table=_steps(series, labels))]
    for target in (each for each in scene.targets if each.map is not None):
        courses = {name: series._course(target.spec, where) for name, where in chosen.items()}
        warnings += [text for course in courses.values() for text in course.warnings]
        pictures = [
            _drawn(
                _PANEL, f"{name}: the mean at each step.", lambda axes, one: series._plot(one, axes), course
            )
            for name, course in courses.items()
        ]
        text = "Every step has the same windows. Each bar is the error of that mean."
        text += " It leaves out the calibration's, which all steps share." * (
            target.spec["kind"] == "valence"
        )
        sections.append(Section(f"{target.name}: the course", text, pictures=pictures))
        sections.append(_maps_of_steps(series, target, {at: labels[at] for at in _spread(steps, _MOST_MAPS)}))
    pictures = []
    for name, where in chosen.items():
        found = {labels[at]: _spectrum(series[at], where) for at in _spread(steps, _MOST_SPECTRA)}
        if spectra := {label: each for label, each in found.items() if each}:
            pictures.append(
                _drawn(_PANEL, f"{name}, with bands.", _drawing.draw_spectra, scene.result, spectra)
            )
    last = Scene(series[steps[-1]], [])
    sections += [
        Section("Spectra", pictures=pictures),
        Section(f"Checks of step {steps[-1]}", table=[("Check", "Finding"), *checks(last)]),
        Section("Dose and error", pictures=[
            _map("The dose of all cubes together.", _drawing.draw_dose, scene.result, series.dose),
            _panel(f"The cube of step {steps[-1]}.", _history_panels.cube_error, last),
        ]),
    ]  # fmt: skip
    sample, mean = sample_name(scene.result.metadata), sum(result.fraction for result in series)
    return _rendered(
        title=f"Series [{series.uid[:8]}]" + f" of {sample}" * bool(sample),
        lead=f"{counted(len(series), 'cube')} over "
        f"{series.device or 'time'}, for {percent(mean)} of the dose "
        f"of one full scan. Errors are against the {scene.result.error_against}.",
        facts=[
            ("Mean dose", dose(mean, scene.result)),
            ("Peak dose", dose(series.peak_dose, scene.result)),
            ("Series", series.uid),
        ],
        warnings=list(dict.fromkeys(warnings)),
        sections=sections,
        methods=series_paragraph(series, scene),
    )


def _rendered(**parts: Any) -> str:
    """Everything is escaped, and has its control characters taken out."""
    jinja = require("jinja2", "view")
    environment = jinja.Environment(
        autoescape=True, undefined=jinja.StrictUndefined, trim_blocks=True, lstrip_blocks=True,
        finalize=lambda value: value if value.isprintable() else printable(value, limit=10**6),
    )  # fmt: skip
    template = environment.from_string(files(__package__).joinpath("_page.html").read_text(encoding="utf-8"))
    return str(template.render(references=REFERENCES, program=f"{PROGRAM} {version(PROGRAM)}", **parts))


def _regions(scene: Scene, given: Any, *, by_element: bool = True) -> dict[str, Bools]:
    """By default the mask's regions, or else where the first map has a value; and `spectra_at`."""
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
    elif by_element and scene.targets and (first := scene.targets[0].map):
        mapped = np.isfinite(first.value).reshape(-1, *settings.shape)[0]
        found = {"Where the element is": mapped} if mapped.any() else found
    return found | ({} if settings.spectra_at is None else {"The pixels of spectra_at": settings.spectra_at})


def _of_map(scene: Scene, index: int) -> Section:
    target, result = scene.targets[index], scene.result
    (estimate, bound), found = target.figures, target.map
    text = "Its error is not known."
    if isfinite(estimate):
        limit = f"at most {amount(bound, target.unit)} with {round_percent(result.confidence)} confidence"
        text = f"Its root-mean-square error is about {amount(estimate, target.unit)}, "
        text += f"and {limit}." if isfinite(bound) else "with no bound."
    pictures, table = [], []
    if found is None:
        text += (
            " It cannot be drawn: the scan has no finished image, or its function is not in the documents."
        )
    else:
        text += " Grey pixels hold too little of the element."
        pictures = [*_layers(result, found)]
        if (line := found.calibration) is not None:
            text += " The intervals also hold the error of the calibration."
            table = [("Standard", "Valence", found.target["by"].capitalize(), "On the line")] + [
                (name, f"{valence:g}", f"{position:.6g}", f"{line.intercept + line.slope * position:.2f}")
                for name, valence, position in zip(line.names, line.valences, line.positions, strict=True)
            ]
    pictures.append(
        _panel(
            "The bound at each step.", lambda axes, _: _history_panels.map_error(axes, scene, index), scene
        )
    )
    return Section(f"Map of {target.name}", text, table, pictures)


def _layers(result: CURResult, found: ChemicalMap) -> Iterator[Picture]:
    """For three references, each kind of picture fills a row."""
    names = found.names or (found.target["name"],)
    for show, caption in ("value", "{}."), ("interval", "{}: half of each pixel's interval."):
        if show == "value" or np.isfinite(found.upper).any():
            for layer, name in enumerate(names):
                yield _map(caption.format(name), _drawing.draw_map, result, found, show, layer)
    if found.names:
        yield _map("Each species' amount.", _drawing.draw_composite, result, _drawing.species(found))
        yield _map("What the references leave unexplained.", _drawing.draw_map, result, found, "misfit")
    yield _map("How much of the element there is.", _drawing.draw_map, result, found, "amount")


def _of_elements(result: CURResult) -> Iterator[Section]:
    if len(result.signals) > 1 and result.imaged.size:
        pictures = _drawing.elements(result, list(result.signals)[:3])
        yield Section(
            "Signals", pictures=[_map("Each on its own scale.", _drawing.draw_composite, result, pictures)]
        )


def _spectrum(result: CURResult, where: Bools) -> RegionSpectrum | None:
    """None if the scan has nothing there, as when it ended early."""
    known = result.sweeps and np.isfinite(result.image(int(result._record.imaged[0]))[where]).any()
    return result.region_spectrum(where) if known else None


def _of_regions(scene: Scene, regions: Mapping[str, Bools]) -> Section:
    result, pictures, empty = scene.result, [], []
    for name, where in regions.items():
        if (spectrum := _spectrum(result, where)) is None:
            empty.append(name)
            continue
        caption = (
            f"{name}: {counted(spectrum.pixels, 'pixel')}, of which {spectrum.measured} gave a spectrum."
        )
        pictures.append(_drawn(_PANEL, caption, _drawing.draw_spectra, result, {"spectrum": spectrum}))
        for target in scene.targets:
            found, signal = target.map, target.spec.get("signal", scene.signal)
            if (
                found
                and found.names
                and signal == scene.signal
                and np.isfinite(found.value[0, where]).mean() > 0.5
            ):
                caption = f"{name}: its fit by the references of {target.name}."
                pictures.append(_drawn(_PANEL, caption, _drawing.draw_fit, result, spectrum, found))
    return Section("Spectra", " ".join(f"{name} has no spectrum." for name in empty), pictures=pictures)


def _of_dose(scene: Scene) -> Iterator[Picture]:
    result = scene.result
    yield _panel("The dose of each pixel.", _map_panels.dose, scene)
    yield _panel("The cube's bound at each step.", _history_panels.cube_error, scene)
    if result.damage.points:
        yield _panel("Readings of pixels that had had more dose, and less.", _history_panels.damage, scene)
    yield _panel("Where spectra were measured.", _map_panels.image, scene)
    if not scene.settings.dwell:
        yield _panel("Two probes, each against a fit that left it out.", _spectrum_panels.probes, scene)
    yield _panel("Faint images are worse than the cube as a whole.", _spectrum_panels.error_by_energy, scene)
    yield _panel("What the microscope did.", _history_panels.microscope, scene)


def _step_labels(series: Series) -> list[str]:
    _, unit, places = series._along
    return [f"step {step}, {place:.4g} {unit}".rstrip() for step, place in enumerate(places)]


def _steps(series: Series, labels: Sequence[str]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("Cube", "Run", "Dose", "Peak", "Error", "At most", "Ended", "Found")]
    for step, result in enumerate(series):
        found = ["a new species"] * (step in series.new_species) + ["damage"] * result.damage.found
        figures = map(percent, (result.fraction, result.peak_dose, result.estimate, result.upper))
        rows.append((labels[step], str(result.uid)[:8], *figures, result.stop_reason or "", ", ".join(found)))
    return rows


def _spread(steps: Sequence[int], most: int) -> list[int]:
    return [steps[at] for at in np.unique(np.linspace(0, len(steps) - 1, most).round().astype(int))]


def _maps_of_steps(series: Series, target: Target, labels: Mapping[int, str]) -> Section:
    """A row for each step. The values share one colour scale."""
    maps = {step: series[step]._map(target.spec) for step in labels if series[step].imaged.size}
    values = np.concatenate([each.value[np.isfinite(each.value)] for each in maps.values()])
    limits, pictures = tuple(np.percentile(values, (1, 99))) if values.size else None, []
    shown: list[tuple[str, str, int, Any]]
    for step, found in maps.items():
        result, label = series[step], f"At {labels[step]}"
        if found.names:
            widest = int(np.nan_to_num(found.upper - found.lower).sum(axis=(1, 2)).argmax())
            pictures.append(
                _map(f"{label}: each species.", _drawing.draw_composite, result, _drawing.species(found))
            )
            shown = [
                (f"the intervals of {found.names[widest]}", "interval", widest, None),
                ("the misfit", "misfit", 0, None),
            ]
        else:
            shown = [
                ("the map", "value", 0, limits),
                ("its intervals", "interval", 0, None),
                ("the element", "amount", 0, None),
            ]
        pictures += [
            _map(f"{label}: {what}.", _drawing.draw_map, result, found, *how) for what, *how in shown
        ]
    return Section(f"{target.name}: maps", "Grey pixels hold too little of the element.", pictures=pictures)


def _map(caption: str, draw: Callable[..., Any], result: CURResult, *arguments: Any) -> Picture:
    """The picture is as high as its field needs, or else its colour bar's label."""
    left, right, bottom, top = _map_panels.extent(result)
    height = 2.25 * np.clip(abs((top - bottom) / (right - left)), 0.75, 1.1) + 0.4
    figure = new_figure((3.4, height))
    draw(figure.add_axes((0.02, 0.32 / height, 0.66, 1 - 0.4 / height), anchor="W"), result, *arguments)
    return Picture(_source(figure), caption, True)


def _drawn(size: tuple[float, float], caption: str, draw: Callable[..., Any], *arguments: Any) -> Picture:
    figure = new_figure(size)
    figure.set_layout_engine("constrained")
    draw(figure.add_subplot(), *arguments)
    return Picture(_source(figure), caption, False)


def _panel(caption: str, paint: Panel, scene: Scene) -> Picture:
    Page(figure := new_figure(_PANEL), 0.02).panels([[paint]], scene)
    return Picture(_source(figure), caption, False)


def _source(figure: Any) -> str:
    """A vector picture as an address. In an image, nothing that an SVG holds can run or be fetched."""
    with require("matplotlib", "view").rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(
            stream := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None, "Creator": None}
        )
    return "data:image/svg+xml;base64," + b64encode(stream.getvalue()).decode()
