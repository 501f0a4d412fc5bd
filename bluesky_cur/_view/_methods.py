"""A methods paragraph, from a run's own figures. It claims nothing that the run does not show."""

from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from math import isfinite
from typing import Any

import numpy as np

from .._files._paths import printable
from .._files._summary import PROGRAM
from .._result import CURResult
from ..core._report import Reason
from ..core.targets import names_of
from ._scene import Scene, Series, Target, is_series, leader
from ._wording import (
    amount,
    counted,
    dose,
    duration,
    ending,
    energy_unit,
    in_gray,
    length,
    listed,
    percent,
    round_percent,
)

REFERENCES = (
    '[1] M. Meier, L. Lazzarino, B. Shustin, H. Al-Daas and P. Quinn, "Reducing acquisition time and '
    'radiation damage: data-driven subsampling for spectro-microscopy", arXiv:2602.03744.',
    '[2] L. Lazzarino, K. J. Pearce and N. Pritchard, "Blind error estimation for CUR approximation".',
)
_MAPS = {
    "edge": "the edge position (integral method; {})",
    "share": "one peak's share of two ({})",
    "fractions": "the fractions of the reference spectra (linear combination fit; {})",
    "function": "the user's own function of a spectrum",
}
_WINDOWS = ("pre", "edge", "part", "rest", "fit", "post")
#: The words by which a scan's warning says that its readings were corrected for a change.
_CORRECTED = "That was corrected, which moved", "It was corrected, and what is in doubt counts as error"
#: Of targets, signals and regions, each. An export holds them all.
_MOST = 4


def methods_paragraph(result: CURResult | Series, targets: Any = None) -> str:
    """Return a methods paragraph for a scan or a series, with its references on the lines below it.

    It is made from the run's own figures. `targets` are described in place of the scan's own.
    """
    if is_series(result):
        text = series_paragraph(result, Scene(leader(result), targets))
    else:
        text = paragraph(Scene(result, targets))
    return "\n".join([text, *REFERENCES])


def paragraph(scene: Scene) -> str:
    parts = (_grid, _acquisition, _reconstruction, _corrections, _error, _chemistry, _tests, _ending)
    return " ".join(sentence for part in parts for sentence in part(scene))


def series_paragraph(series: Series, scene: Scene) -> str:
    """`scene` is of the step whose windows they all use."""
    results, (name, unit, places) = list(series), series._along
    over = "at times" if series.device is None else f"at values of {printable(name)}"
    doses, bounds = np.array([[each.fraction, each.upper] for each in results]).T
    ends = " to ".join(dict.fromkeys(f"{end(places):.4g}" for end in (min, max)))
    sentences = [
        *_grid(scene),
        f"This was done {counted(len(results), 'time')}, {over} of {ends} {printable(unit)}".rstrip() + ".",
        f"The cubes took {_range(doses)} of the dose of a full scan each. Together they took "
        f"{dose(doses.sum(), scene.result)}, and the most exposed pixel got "
        f"{dose(series.peak_dose, scene.result)}.",
        *_dwell(results),
        "Each was reconstructed by a CUR (low-rank) model built on its images and on the cube before it [1].",
    ]
    if scene.has_panel and scene.settings.strategy == "adaptive":
        sentences.append(
            f"In each, a panel of {scene.settings.unit}s, drawn at random with known probabilities, was "
            "read at some energies and regressed on those images, and a spline filled in any other energies."
        )
    if count := sum(each.registered for each in results):
        sentences.append(f"Drift was found from the data and corrected in {counted(count, 'cube')}.")
    if count := sum(each.damage.found for each in results):
        corrected = sum(each.damage.corrected for each in results)
        sentences.append(
            f"Beam damage was found in {counted(count, 'cube')}, and corrected within {corrected}."
        )
    if np.isfinite(bounds).any():
        sentences.append(
            f"The relative error of each ({_norm(scene)}) against {_truth(scene)} "
            f"was estimated {_how(scene)}, and "
            f"is at most {_range(bounds[np.isfinite(bounds)])} with "
            f"{round_percent(scene.result.confidence)} confidence."
        )
    if count := int(np.isnan(bounds).sum()):
        sentences.append(f"There is no bound for {counted(count, 'cube')}.")
    for target in scene.targets[:_MOST]:
        sentences += [
            f"Every cube gave a map of {_described(target, scene.result)}.",
            *_of_references(target, False),
        ]
    if scene.targets:
        sentences.append("The interval of a map's mean comes from the fit's residuals and its variance.")
    return " ".join(sentences)


def _range(shares: Iterable[float]) -> str:
    return " to ".join(dict.fromkeys(percent(end(shares)) for end in (min, max)))


def _grid(scene: Scene) -> Iterator[str]:
    result, settings = scene.result, scene.settings
    sizes = dict.fromkeys(
        length(abs(at[1] - at[0]), result, name) for name, at in (("y", result.y), ("x", result.x))
    )
    inside = f" of {' x '.join(sizes)}" * bool(result.uid)
    inside += f" ({settings.pixels.size:,} inside a mask)" * (settings.mask is not None)
    gaps = np.diff(np.sort(result.energies))
    steps = " to ".join(dict.fromkeys(f"{end(gaps):.2g}" for end in (min, max)))
    steps = f"{steps} {energy_unit(result)}".rstrip()
    release = result._circumstances.version if result.uid else version(PROGRAM)
    program = f"{PROGRAM} {printable(str(release))}" if release else PROGRAM
    yield (
        f"A grid of {result.shape[1]} x {result.shape[2]} pixels{inside} and {result.shape[0]} energies "
        f"({_span(result.energies, result)}, in steps of {steps}) was sampled "
        f"{'adaptively' if settings.strategy == 'adaptive' else 'by CURISS [1]'}"
        f"{'' if result.uid else ', in a simulation,'} with {program}."
    )


def _dwell(results: Sequence[CURResult]) -> Iterator[str]:
    """A fixed dwell is the detector's own affair, so a run knows it only if it was told."""
    settings, flown = results[0]._record.settings, results[0]._circumstances.flown_dwell
    shares = [block.dwell for each in results for block in each._record.ledger.blocks() if block.exposures]
    if settings.dwell and shares:
        chosen = _milliseconds([share * settings.dwell.full for share in shares])
        yield (
            f"It chose dwells of {chosen}, where the full scan would count for "
            f"{_milliseconds([settings.dwell.full])}."
        )
    elif settings.costs and settings.costs.dwell and not settings.dwell:
        yield f"The dwell was {_milliseconds(settings.costs.dwells or [settings.costs.dwell])}."
    elif flown and not settings.dwell:
        yield f"The dwell on flown lines was {_milliseconds([flown])}."
    elif results[0].uid and not settings.dwell:
        yield "The dwell was fixed, and is not recorded."


def _milliseconds(seconds: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{1e3 * end(seconds):.3g}'):g}" for end in (min, max))) + " ms"


def _acquisition(scene: Scene) -> Iterator[str]:
    result = scene.result
    taken = counted(result.imaged.size, "image") + " at energies given beforehand" * bool(
        scene.settings.images
    )
    if result.sweeps and not scene.has_panel:
        taken += f" and {counted(result.sweeps, 'sweep')} of the energy"
    elif result.sweeps:
        taken += f", and read {_panel(scene)} at {counted(scene.glimpse.swept.size, 'energy', 'energies')}"
    time = (
        f", in {duration(result.seconds)}{'' if result.uid else ' (modelled)'}"
        if isfinite(result.seconds)
        else ""
    )
    retakes = f", with {counted(result.retakes, 'retake')}" * bool(result.retakes)
    taken_dose = f"{percent(result.fraction)} of the dose of a full scan{in_gray(result.fraction, result)}"
    yield f"The scan took {taken}: {taken_dose}{retakes}{time}."
    yield from _dwell([result])
    if result.peak_dose:
        peak = f"{percent(result.peak_dose)} of what a full scan gives it{in_gray(result.peak_dose, result)}"
        yield f"The most exposed pixel got {peak}."


def _panel(scene: Scene) -> str:
    settings, marks = scene.settings, scene.glimpse.marks()
    chosen, drawn = (np.unique(marks[role] // settings.unit_width).size for role in ("chosen", "probes"))
    parts = [f"{drawn:,} " * bool(chosen) + "drawn at random with known probabilities"] if drawn else []
    parts += [f"{chosen:,} chosen"] if chosen else []
    return f"a panel of {counted(chosen + drawn, settings.unit)} ({', '.join(parts) or 'none valid'})"


def _reconstruction(scene: Scene) -> Iterator[str]:
    result, unvisited = scene.result, scene.glimpse.unvisited.size
    energies = counted(unvisited, "energy", "energies")
    model = "The cube was reconstructed by a CUR (low-rank) model"
    if not scene.has_panel:
        if scene.glimpse.modelled and result.upper != 0:
            if unvisited:
                yield f"At {energies} nothing was measured."
            denoised = ", after denoising" * bool(scene.settings.dwell)
            yield f"{model} built on the measured images{denoised} [1]."
    elif scene.glimpse.modelled:
        fitted = "the panel's readings at each energy were regressed on"
        if _is_curiss(scene):
            fitted = "the chosen spectra were fitted by"
        images = "the denoised images" if result.noise_floor > 0 else "the images"
        spline = f", and a spline filled in the remaining {energies}" * bool(unvisited)
        yield f"{model} [1]: {fitted} {images}{spline}."
    elif result.imaged.size and unvisited:
        yield "No spectra were finished, so the cube only interpolates the images."


def _corrections(scene: Scene) -> Iterator[str]:
    result, visits = scene.result, scene.result.visits
    if result.registered:
        followed = ", followed with the stage," * any(row["steered_y"] or row["steered_x"] for row in visits)
        yield (
            f"Drift over a range of {drift_range(result):.1f} pixels was found "
            f"from the data{followed} and corrected."
        )
    if worst := max((abs(row["gain"] - 1) for row in visits), default=0):
        yield f"Images were scaled to the spectra that cross them, by up to {percent(worst)}."
    if count := int(result.excluded.sum()):
        yield f"Readings stayed bad at {counted(count, 'pixel')}, which the cube leaves out."
    if any(each in text for text in result.warnings for each in _CORRECTED) and not result.damage.corrected:
        yield "The readings changed slowly during the scan, and were corrected to its start."
    if finding := damage_finding(result):
        yield finding


def drift_range(result: CURResult) -> float:
    shifts = np.array([[row["drift_y"], row["drift_x"]] for row in result.visits])
    return float(np.ptp(shifts[np.isfinite(shifts).all(axis=1)], axis=0).max())


def damage_finding(result: CURResult) -> str:
    """Empty if nothing could be compared. Runs of formats 1 to 3 know only the upper end of what they saw."""
    found, edge = result.damage, "damage that would in the end move the edge by 1 eV"
    seen = ""
    if isfinite(found.seen_to):
        seen = (
            f" The scan could have seen {edge} at critical doses from {dose(found.seen_from, result)} to "
            f"{dose(found.seen_to, result)}, and no faster or slower damage."
        )
    elif found.lower > 0 and not found.found:
        seen = (
            f" The scan could have seen {edge} at critical doses up to {dose(found.lower, result)}, but not "
            "the fastest."
        )
    if not found.found:
        if found.lower == 0:
            return f"Readings changed during the scan, and beam damage may be the cause.{seen}"
        return f"No beam damage was seen.{seen}" if seen else ""
    text = "Beam damage was found"
    if isfinite(found.upper):
        interval = f"from {percent(found.lower)} to {percent(found.upper)} at 95% confidence"
        text += f", with a critical dose of {dose(found.critical_dose, result)}, {interval}"
    elif isfinite(found.lower):
        text += f". It had not begun to level off, and its critical dose is above {dose(found.lower, result)}"
    if found.corrected:
        return f"{text}. The cube was corrected to zero dose by a first-order law.{seen}"
    return f"{text}. The cube is not corrected for it.{seen}"


def _norm(scene: Scene) -> str:
    return "Frobenius norm" + ", over that of the spectra less their means" * (
        scene.result.metric == "contrast"
    )


def _truth(scene: Scene) -> str:
    result = scene.result
    if result.error_against == "full scan":
        return "a full scan" + " of a still sample" * result.registered
    return f"the {'still ' * result.registered}sample without noise"


def _is_curiss(scene: Scene) -> bool:
    """Whether the fit is the published one, which needs chosen spectra."""
    return scene.settings.strategy == "curiss" and bool(scene.glimpse.marks()["chosen"].size)


def _how(scene: Scene) -> str:
    if scene.has_panel and not scene.glimpse.modelled:
        return "from the noise of the images"
    if _is_curiss(scene):
        return "from random probes that were kept out of the fit [2]"
    folds = "each was predicted by a fit that left it out, and the final model was fitted to all readings"
    if not scene.has_panel:
        return f"from random probes [2] by cross-validation ({folds})"
    return f"from the panel's probes [2] by cross-validation ({folds})"


def _error(scene: Scene) -> Iterator[str]:
    result = scene.result
    if result.upper == 0:
        yield "Every value was measured."
        return
    if not isfinite(result.estimate):
        yield "The error of the reconstruction is unknown."
        return
    cube = f"the {printable(scene.signal)} cube" if len(scene.settings.signals) > 1 else "the cube"
    estimate = (
        f"The relative error of {cube} ({_norm(scene)}) against {_truth(scene)} "
        f"was estimated {_how(scene)} as {percent(result.estimate)}"
    )
    if isfinite(result.upper):
        confidence = round_percent(result.confidence)
        yield f"{estimate}, and is at most {percent(result.upper)} with {confidence} confidence."
    else:
        yield f"{estimate}, but the bound was withheld, and that estimate should not be relied on."
    if scene.has_panel and scene.glimpse.modelled and scene.glimpse.unvisited.size:
        yield "The estimate includes the spline's expected error between the visited energies."
    if 0 < result.noise_floor < np.inf:
        noise = "A full scan's own noise would be"
        if result.error_against == "full scan":
            noise = "Noise alone accounts for"
        yield f"{noise} {percent(result.noise_floor)}."
    elif scene.has_panel and result.noise_floor == 0:
        yield "Repeated readings showed no noise, so the error against a full scan is the same."
    others = [(label, course.upper[-1]) for label, course in scene.others.items() if course.dose.size]
    others.sort(key=lambda each: -np.nan_to_num(each[1], nan=np.inf))
    if others:
        bounds = [f"{percent(upper, unknown='withheld')} for {label}" for label, upper in others[:_MOST]]
        yield f"The {'largest ' * (len(others) > _MOST)}further bounds are {listed(bounds)}."


def _chemistry(scene: Scene) -> Iterator[str]:
    for target in scene.targets[:_MOST]:
        estimate, bound = target.figures
        if isfinite(estimate):
            limit = f"at most {amount(bound, target.unit)}" if isfinite(bound) else "with no bound"
            yield (
                f"The map of {_described(target, scene.result)} has an estimated root-mean-square error of "
                f"{amount(estimate, target.unit)}, {limit}."
            )
        elif target.map is not None:
            yield f"The map of {_described(target, scene.result)} has no estimate of its error."
        yield from _of_references(target, True)


def _described(target: Target, result: CURResult) -> str:
    spec = target.spec
    windows = [f"{name} {_span(spec[name], result)}" for name in _WINDOWS if name in spec]
    signal = f" in {printable(spec['signal'])}" if "signal" in spec else ""
    text = _MAPS[spec.get("by", spec["kind"])].format("windows: " + ", ".join(windows)) + signal
    return "the oxidation state from " * (spec["kind"] == "valence") + text


def _of_references(target: Target, with_misfit: bool) -> Iterator[str]:
    spec, found = target.spec, target.map
    names = [printable(name, limit=60) for name in names_of(spec)]
    if "valences" in spec:
        names = [f"{name} ({valence:g})" for name, valence in zip(names, spec["valences"], strict=True)]
    if names:
        moved = f", moved by {found.shift:+.2f} eV" if found and found.shift else ""
        yield f"Its {'standards' if 'valences' in spec else 'references'} were {listed(names)}{moved}."
    if found is None:
        return
    if (line := found.calibration) is not None:
        half = line.half_width(line.valences.mean(), found.confidence)
        yield (
            "The straight line through them predicts a valence to within "
            f"{half:.2g} at the centre of their range "
            f"({round_percent(found.confidence)} interval), which is part of the map's error."
        )
    if with_misfit and found.misfit is not None and np.isfinite(found.misfit).any():
        verdict = ", and they do not describe the sample" * bool(found.warnings)
        yield f"The median R-factor of the fit was {np.nanmedian(found.misfit):.2g}{verdict}."


def _span(energies: Iterable[float], result: CURResult) -> str:
    return f"{min(energies):.6g} to {max(energies):.6g} {energy_unit(result)}".rstrip()


def _tests(scene: Scene) -> Iterator[str]:
    if rows := scene.tests:
        found, expected = (
            percent(float(np.sqrt(np.mean([row[key] ** 2 for row in rows])))) for key in ("error", "expected")
        )
        yield (
            f"As a test, {counted(len(rows), 'image')} drawn at random differed from the earlier prediction "
            f"by {found} (root mean square), where {expected} was expected."
        )


def _ending(scene: Scene) -> Iterator[str]:
    reason = scene.result.stop_reason
    if reason is None:
        yield "The scan had not ended."
    elif reason not in (Reason.THRESHOLD, Reason.CONVERGED, Reason.COMPLETE):
        yield f"The scan ended with the reason {ending(reason)}."
