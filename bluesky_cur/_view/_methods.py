"""A methods paragraph, from a run's own figures. It claims nothing that the run does not show."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from math import isfinite
from typing import Any

import numpy as np

from .._files._paths import printable
from .._files._summary import PROGRAM
from .._result import CURResult
from ..core._report import Reason
from ._scene import Scene, Target
from ._wording import amount, counted, duration, ending, listed, percent, round_percent

REFERENCES = (
    '[1] M. Meier, L. Lazzarino, B. Shustin, H. Al-Daas and P. Quinn, "Reducing acquisition time and '
    'radiation damage: data-driven subsampling for spectro-microscopy", arXiv:2602.03744.',
    '[2] L. Lazzarino, K. J. Pearce and N. Pritchard, "Blind error estimation for CUR approximation".',
)
_MAPS = {
    "edge": "the edge position (integral method; {})",
    "share": "one peak's share of two ({})",
    "fractions": "the fractions of the reference spectra (linear combination fit; {})",
    "valence": "the oxidation state ({})",
    "function": "the user's own function of a spectrum",
}
_WINDOWS = ("pre", "edge", "part", "rest", "fit", "post")
#: Of targets, signals and regions, each. An export holds them all.
_MOST = 4


def methods(result: CURResult, targets: Any = None) -> str:
    """The paragraph, and on the lines below it its references."""
    return "\n".join([paragraph(Scene(result, targets)), *REFERENCES])


def paragraph(scene: Scene) -> str:
    parts = (_acquisition, _corrections, _error, _chemistry, _tests, _ending)
    return " ".join(sentence for part in parts for sentence in part(scene))


def _acquisition(scene: Scene) -> Iterator[str]:
    result, settings, marks = scene.result, scene.settings, scene.glimpse.marks()
    span = _span(result.energies, result)
    inside = f" ({settings.pixels.size:,} inside a mask)" * (settings.mask is not None)
    yield (
        f"A grid of {result.shape[1]} x {result.shape[2]} pixels{inside} and {result.shape[0]} energies "
        f"({span}) was sampled {'adaptively' if settings.strategy == 'adaptive' else 'by CURISS [1]'}"
        f"{'' if result.uid else ', in a simulation,'} with {PROGRAM} {version(PROGRAM)}."
    )
    whole = np.unique(np.concatenate([marks["skeleton"], marks["probes"]]) // settings.unit_width).size
    taken = [counted(result.imaged.size, "image")]
    if result.sweeps:
        parts = [counted(whole, settings.unit)] * bool(whole)
        parts += ["scattered probes"] * bool(marks["scattered"].size)
        places = listed(parts) or "no pixel"
        taken.append(f"{counted(result.sweeps, 'sweep')} of the energy over {places}")
    time = (
        f", in {duration(result.seconds)}{'' if result.uid else ' (modelled)'}"
        if isfinite(result.seconds)
        else ""
    )
    retakes = f", and {counted(result.retakes, 'retake')}" * bool(result.retakes)
    dose = f"{percent(result.fraction)} of the dose of a full scan"
    yield f"The scan took {listed(taken)}: {dose}{retakes}{time}."
    shares = [block.dwell for block in result._record.ledger.blocks() if block.exposures]
    if settings.dwell and shares:
        ends = dict.fromkeys(f"{1e3 * end(shares) * settings.dwell.full:.3g}" for end in (min, max))
        yield (
            f"It chose dwells of {' to '.join(ends)} ms, where the full scan would count for "
            f"{1e3 * settings.dwell.full:g} ms."
        )
    if shares:
        yield f"The most exposed pixel got {percent(result.peak_dose)} of what a full scan gives it."
    if scene.glimpse.modelled and result.upper != 0:
        if skipped := result.shape[0] - len({row["energy"] for row in result.visits}):
            yield f"At {counted(skipped, 'energy', 'energies')} nothing was measured."
        images = "measured images" + ", after denoising" * bool(settings.dwell)
        yield f"The cube was reconstructed by a CUR (low-rank) model built on the {images} [1]."


def _corrections(scene: Scene) -> Iterator[str]:
    result, visits = scene.result, scene.result.visits
    if result.registered:
        shifts = np.array([[row["drift_y"], row["drift_x"]] for row in visits])
        reach = np.ptp(shifts[np.isfinite(shifts).all(axis=1)], axis=0).max()
        followed = ", followed with the stage," * any(row["steered_y"] or row["steered_x"] for row in visits)
        yield f"Drift over a range of {reach:.1f} pixels was found from the data{followed} and corrected."
    if worst := max((abs(row["gain"] - 1) for row in visits), default=0):
        yield f"Images were scaled to the spectra that cross them, by up to {percent(worst)}."
    if count := int(result.excluded.sum()):
        yield f"Readings stayed bad at {counted(count, 'pixel')}, which the cube leaves out."


def _error(scene: Scene) -> Iterator[str]:
    result = scene.result
    if result.upper == 0:
        yield "Every value was measured."
        return
    if not isfinite(result.estimate):
        yield "The error of the reconstruction is unknown."
        return
    cube = f"the {printable(scene.signal)} cube" if len(scene.settings.signals) > 1 else "the cube"
    norm = "Frobenius norm" + ", over that of the spectra less their means" * (result.metric == "contrast")
    truth = "a full scan" + " of a still sample" * result.registered
    if scene.settings.dwell:
        truth = "the sample without noise"
    estimate = (
        f"The relative error of {cube} ({norm}) against {truth} "
        f"was estimated from random probes that were held out of the fit [2] as {percent(result.estimate)}"
    )
    if isfinite(result.upper):
        confidence = round_percent(result.confidence)
        yield f"{estimate}, and is at most {percent(result.upper)} with {confidence} confidence."
    else:
        yield f"{estimate}, but the bound was withheld, and that estimate should not be relied on."
    if 0 < result.noise_floor < np.inf:
        noise = "A full scan's own noise would be" if scene.settings.dwell else "Noise alone accounts for"
        yield f"{noise} {percent(result.noise_floor)}."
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


def _described(target: Target, result: CURResult) -> str:
    windows = [f"{name} {_span(target.spec[name], result)}" for name in _WINDOWS if name in target.spec]
    signal = f" in {printable(target.spec['signal'])}" if "signal" in target.spec else ""
    return _MAPS[target.spec["kind"]].format("windows: " + ", ".join(windows)) + signal


def _span(energies: Iterable[float], result: CURResult) -> str:
    return f"{min(energies):.6g} to {max(energies):.6g} {printable(result.units['energy'], limit=6)}".rstrip()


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
