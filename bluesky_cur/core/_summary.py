"""From an analysis to what is published of it."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan, sqrt

import numpy as np

from ._analysis import Analysis, Part, signal_of
from ._damage_summary import damage
from ._outcome import Coarse, Figures, MapOutcome, Outcome, SignalOutcome
from ._report import Report
from .certificate import Certificate, MapLoss, by_energy, half_widths, paper_figures, uncertainty
from .measurements import Role
from .model import Maps
from .planner import Choice
from .targets import stored_target


def outcome(analysis: Analysis, *, withheld: bool = False) -> Outcome:
    settings, maps = analysis.settings, {}
    for spec in settings.targets or ():
        parts = analysis.of(signal_of(spec, settings.signals))
        found = [
            (part, each)
            for part in parts
            for measure, each in zip(part.measures, part.maps, strict=False)
            if measure.spec["name"] == spec["name"]
        ]
        if found:
            maps[spec["name"]] = map_outcome(found, withheld=withheld)
    signals = tuple(_signal(analysis, signal, withheld) for signal in range(len(settings.signals)))
    return Outcome(len(analysis.ledger.steps), analysis.alignment, signals, maps, damage(analysis))


def map_outcome(found: Sequence[tuple[Part, Certificate]], *, withheld: bool) -> MapOutcome:
    settings = found[0][0].survey.settings
    losses = [each.loss for _, each in found if isinstance(each.loss, MapLoss)]
    counts = np.array([loss.present.sum() for loss in losses])
    squares = np.array([[each.estimate, each.lower, each.upper, each.floor] for _, each in found])
    figures = Figures()
    if counts.any():
        figures = Figures(*np.sqrt(counts[counts > 0] @ squares[counts > 0] / counts.sum()).tolist())
    widths = np.full((len(losses[0].slopes), settings.n_pixels), nan)
    if withheld or any(_doubted(part) for part, _ in found):
        figures = replace(figures, lower=nan, upper=nan)
    else:
        for part, each in found:
            widths[:, part.survey.maps.pixels] = half_widths(each, settings.confidence)
    spec = stored_target(losses[0].measure.spec)
    return MapOutcome({part.label: spec for part, _ in found}, figures, Coarse.of(widths))


def report(analysis: Analysis, published: Outcome, choice: Choice) -> Report:
    """The first signal's figures, over all regions."""
    ledger, settings, parts = analysis.ledger, analysis.settings, analysis.of(0)
    surveys, figures = [part.survey for part in parts], published.signals[0].figures
    healths = [part.health for part in parts if part.cube and part.health]
    paper = {}
    if all(part.cube or part.survey.complete for part in parts):
        rng = np.random.default_rng([settings.seed, len(ledger.steps), 1])
        each = [paper_figures(part.cube, settings.confidence, rng) for part in parts if part.cube]
        names = ["paper_estimate", "gaussian_lower", "gaussian_upper", "bootstrap_lower", "bootstrap_upper"]
        paper = {name: _relative(parts, sum(one[name] for one in each)) for name in names}
    squared = sum(part.squares["estimate"] for part in parts)
    roles = [survey.readings.role[survey.readings.columns[0]] for survey in surveys]
    return Report(
        step=len(ledger.steps) - 1,
        fraction=ledger.fraction,
        n_images=np.unique(np.concatenate([survey.maps.energies for survey in surveys])).size,
        n_spectra=sum(each.size for each in roles),
        n_probes=np.unique(
            np.concatenate(
                [
                    survey.readings.pixel[survey.readings.role == Role.PROBE] // settings.unit_width
                    for survey in surveys
                ]
            )
        ).size,
        n_excluded=int(np.count_nonzero(ledger.excluded)),
        confidence=settings.confidence,
        estimate=figures.estimate,
        estimate_abs=sqrt(squared),
        estimate_total=_relative(parts, squared, "total"),
        estimate_contrast=_relative(parts, squared, "contrast"),
        noise_floor=figures.noise_floor,
        forecast_images=float(choice.images),
        forecast_fraction=ledger.fraction + choice.dose / settings.full_scan,
        forecast_seconds=float(choice.time) if settings.costs else nan,
        disagreement=float(np.fmax.reduce([nan, *(health.disagreement for health in healths)])),
        lower=figures.lower,
        upper=figures.upper,
        drift=analysis.tracker.extent if settings.drift != "ignore" else nan,
        gain_scatter=sqrt(max(health.gain_variance for health in healths)) if healths else nan,
        **paper,
    )


def details(analysis: Analysis, published: Outcome) -> list[dict]:
    """A row for each target, and for each signal and region where there are several."""
    settings, rows = analysis.settings, []
    for spec in settings.targets or ():
        found = published.maps.get(spec["name"])
        rows.append((spec["name"], found.figures if found else Figures(), spec.get("tolerance")))
    for index, (name, signal) in enumerate(zip(settings.signals, published.signals, strict=True)):
        prefix = f"{name}_" * (len(settings.signals) > 1)
        if prefix:
            rows.append((f"signal_{name}", signal.figures, settings.threshold_of(index)))
        if settings.labels is not None:
            rows += [
                (f"region_{prefix}{label}", each, settings.threshold_of(index))
                for label, each in signal.regions.items()
            ]
    return [
        {
            "step": published.steps - 1,
            "target": name,
            "estimate": each.estimate,
            "lower": each.lower,
            "upper": each.upper,
            "tolerance": nan if limit is None else limit,
        }
        for name, each, limit in rows
    ]


def tested(before: Analysis, after: Analysis) -> dict[str, float]:
    """Score the image just taken against the model that came before it."""
    (energy,), squares = after.ledger.steps[-1].request.energies, np.zeros(2)
    for old, new in zip(before.of(0), after.of(0), strict=True):
        earlier, maps = (
            old.survey.maps,
            Maps(after.alignment.restored(after.ledger), after.alignment, new.label),
        )
        row = maps.energies.tolist().index(energy)
        image = maps.values[row]
        predicted = old.model.coefficients[:, energy] @ earlier.values + old.model.offset[energy]
        use = earlier.valid & maps.valid
        squares += np.sum((image - predicted) ** 2, where=use), np.sum(image**2, where=use)
        if after.settings.dwell:
            squares -= new.survey.noises[0].variance(image[use], energy, maps.stacks[row][0].dwell).sum()
    error = sqrt(max(squares[0], 0) / squares[1]) if squares[1] > 0 else nan
    return {"test_expected": float(_by_energy(before.of(0))[energy]), "test_error": error}


def _doubted(part: Part) -> bool:
    return bool(part.cube and part.health and (part.health.fault or not part.health.has_signal))


def _relative(parts: Sequence[Part], squared: float, metric: str | None = None) -> float:
    norm = sum(part.squares[metric or part.survey.settings.metric] for part in parts)
    return sqrt(squared / norm) if norm > 0 else nan


def _figures(parts: Sequence[Part], withheld: bool) -> Figures:
    parts = [part for part in parts if part.survey.maps.valid.any()]
    totals = [sum(part.squares[name] for part in parts) for name in ("estimate", "lower", "upper", "noise")]
    figures = Figures(*(_relative(parts, total) for total in totals))
    return replace(figures, lower=nan, upper=nan) if withheld or any(map(_doubted, parts)) else figures


def _by_energy(parts: Sequence[Part]) -> np.ndarray:
    size = parts[0].survey.settings.energies.size
    if not any(part.cube for part in parts):
        return np.full(size, 0.0 if all(part.survey.complete for part in parts) else nan)
    squared, norms = np.sum([by_energy(part.cube) for part in parts if part.cube], axis=0)
    return np.sqrt(np.divide(squared, norms, out=np.zeros(size), where=norms > 0))


def _signal(analysis: Analysis, signal: int, withheld: bool) -> SignalOutcome:
    parts = analysis.of(signal)
    doubt = np.full(analysis.settings.n_pixels, nan)
    for part in parts:
        survey = part.survey
        known = np.where(survey.maps.valid & (survey.complete | (survey.unread == 0)), 0, nan)
        doubt[survey.maps.pixels] = uncertainty(part.cube) if part.cube else known
    return SignalOutcome(
        {part.label: part.model for part in parts},
        _figures(parts, withheld),
        {part.label: _figures([part], withheld) for part in parts},
        Coarse.of(doubt),
        _by_energy(parts),
        _probes(parts[0]),
    )


def _probes(part: Part) -> tuple[tuple[int, np.ndarray], ...]:
    readings = part.survey.readings
    if part.fit is None or not (use := np.flatnonzero(readings.role[readings.columns[0]] == Role.PROBE)).size:
        return ()
    residuals = readings.spectra(part.fit.unseen)[:, use]
    ranked = np.argsort(np.nanmean(residuals**2, axis=0))
    spectra = readings.spectra(readings.values[part.signal])[:, use] - residuals
    pixels = readings.pixel[readings.columns[0][use]]
    return tuple(
        (int(pixels[at]), spectra[:, at]) for at in dict.fromkeys(ranked[[(use.size - 1) // 2, -1]].tolist())
    )
