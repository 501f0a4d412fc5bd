"""From an analysis to what is published of it: a report after each step, and the outcome at the end."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan, sqrt

import numpy as np

from ._analysis import CUBE, Analysis, Part, signal_of
from ._arrays import Floats
from ._cube import Cube, mapped
from ._outcome import Figures, MapOutcome, Outcome, SignalOutcome
from ._report import Report
from .certificate import Certificate, error_by_energy, half_widths, paper_figures, pixel_errors
from .change import Damage, damage_of
from .planner import Choice
from .targets import Measure, stored_target


def pooled(certificates: Sequence[Certificate], *, withheld: bool = False) -> Figures:
    """The figures of several regions together."""
    sizes = np.array([each.goal.size for each in certificates], float)
    if not sizes.any():
        return Figures()
    squares = [[each.estimate, each.lower, each.upper, each.noise_floor] for each in certificates]
    errors = np.sqrt(np.average(squares, axis=0, weights=sizes))
    figures = Figures(*np.minimum(errors, certificates[0].goal.largest).tolist())
    return replace(figures, lower=nan, upper=nan) if withheld else figures


def figures_of(parts: Sequence[Part], name: str = CUBE, *, withheld: bool = False) -> Figures:
    if not all(part.probed and (name == CUBE or name in part.measures) for part in parts):
        return Figures()
    withheld = withheld or not all(part.has_signal and not part.refusal(name) for part in parts)
    return pooled([part.certificate(name) for part in parts], withheld=withheld)


def report(analysis: Analysis, choice: Choice) -> Report:
    """The first signal's figures, over all regions."""
    ledger, settings, parts = analysis.ledger, analysis.settings, analysis.of(0)
    figures, step = figures_of(parts, withheld=choice.withheld), len(ledger.steps) - 1
    squared = figures.estimate**2 * sum(part.certificate().goal.size for part in parts if part.probed)
    total, contrast = (
        sum(part.fit.model.squared_norms(each).sum() for part in parts) for each in ("total", "contrast")
    )
    checks = [
        each.squares
        for part in parts
        for each in part.crossings
        if _is_latest_check(analysis, each.later.step)
    ]
    apart, level = np.sum(checks, axis=0) if checks else (nan, nan)
    return Report(
        step=step,
        fraction=ledger.fraction,
        n_images=len({block.energy for block in ledger.standing("image")}),
        n_spectra=sum(part.fit.panel.columns.size for part in parts),
        n_probes=sum(int(np.count_nonzero(part.fit.panel.draws >= 0)) for part in parts),
        n_excluded=int(np.count_nonzero(ledger.excluded)),
        confidence=settings.confidence,
        estimate=figures.estimate,
        estimate_abs=sqrt(squared),
        estimate_total=sqrt(squared / (total or nan)),
        estimate_contrast=sqrt(squared / (contrast or nan)),
        noise_floor=figures.noise_floor,
        forecast_images=float(choice.images),
        forecast_fraction=ledger.fraction + choice.dose / settings.full_scan,
        forecast_seconds=float(choice.seconds),
        disagreement=sqrt(max(apart, 0) / (level or nan)),
        lower=figures.lower,
        upper=figures.upper,
        drift=motion.extent if (motion := analysis.alignment.motion) else nan,
        gain_scatter=sqrt(
            max((part.change.wander * part.change.posterior.shown("wander") for part in parts), default=nan)
        ),
        **(_paper(parts, np.random.default_rng([settings.seed, step, 1])) if squared >= 0 else {}),
        **(_tested(analysis) if ledger.steps[-1].request.test and squared >= 0 else {}),
    )


def details(analysis: Analysis, *, withheld: bool) -> list[dict]:
    """A row for each target, and for each signal and region where there are several."""
    settings, rows = analysis.settings, []
    for spec in settings.targets or ():
        rows.append(
            (
                spec["name"],
                analysis.of(signal_of(spec, settings.signals)),
                spec["name"],
                spec.get("tolerance"),
            )
        )
    for index, name in enumerate(settings.signals):
        prefix, parts = f"{name}_" if len(settings.signals) > 1 else "", analysis.of(index)
        if prefix:
            rows.append((f"signal_{name}", parts, CUBE, settings.threshold_of(index)))
        if settings.labels is not None:
            rows += [
                (f"region_{prefix}{each.label}", [each], CUBE, settings.threshold_of(index)) for each in parts
            ]
    found = []
    for target, parts, goal, limit in rows:
        figures = figures_of(parts, goal, withheld=withheld)
        errors = {"estimate": figures.estimate, "lower": figures.lower, "upper": figures.upper}
        found.append(
            {"step": len(analysis.ledger.steps) - 1, "target": target, **errors, "tolerance": limit or nan}
        )
    return found


def outcome(analysis: Analysis, *, withheld: bool = False) -> Outcome:
    settings, maps = analysis.settings, {}
    signals = tuple(_signal(analysis, signal, withheld) for signal in range(len(settings.signals)))
    for spec in settings.targets or ():
        name, signal = spec["name"], signal_of(spec, settings.signals)
        if (parts := analysis.of(signal)) and name in parts[0].measures:
            bounded = all(part.probed for part in parts)
            maps[name] = map_outcome(
                Cube(settings, signals[signal]),
                parts[0].measures[name],
                [part.certificate(name) for part in parts] if bounded else [],
                withheld=withheld or not all(part.has_signal for part in parts),
            )
    alignment = replace(analysis.alignment, registered=analysis.registered, motion=None)
    return Outcome(len(analysis.ledger.steps), alignment, signals, maps, _damage(analysis))


def map_outcome(
    cube: Cube, measure: Measure, certificates: Sequence[Certificate], *, withheld: bool
) -> MapOutcome:
    """A map of a cube, with the bound and the intervals that these certificates give, if there are any."""
    values, amount = mapped(cube, measure)
    # Until there are spectra, the shape of the edge is not known.
    refusal = measure.refusal() if certificates else ""
    withheld = withheld or bool(refusal)
    widths = np.full(values.shape, nan)
    for each in () if withheld else certificates:
        widths[:, each.fit.model.pixels] = half_widths(each, cube.settings.confidence)
    widths[np.isnan(values)] = nan
    figures = pooled(certificates, withheld=withheld)
    return MapOutcome(stored_target(measure.spec), figures, values, widths, amount, refusal)


def _is_latest_check(analysis: Analysis, step: int) -> bool:
    return step == max((block.step for block in analysis.ledger.standing("repeat")), default=-1)


def _paper(parts: Sequence[Part], rng: np.random.Generator) -> dict[str, float]:
    certificates = [part.certificate() for part in parts]
    found = [paper_figures(each, parts[0].settings.confidence, rng) for each in certificates]
    sizes = [each.goal.size for each in certificates]
    return {name: sqrt(np.average([each[name] for each in found], weights=sizes)) for name in found[0]}


def _tested(analysis: Analysis) -> dict[str, float]:
    """Score the test image that was just taken. It has no part in the model."""
    (block,), squares = analysis.ledger.steps[-1].blocks.values(), np.zeros(2)
    image = analysis.alignment.image(block, 0, analysis.settings.shape).ravel()
    for part in analysis.of(0):
        model = part.fit.model
        predicted = model.spectra[block.energy] @ model.images
        values = image[model.pixels] / (1 + part.change.image_gain)
        noise, use = part.fit.noise.variance(predicted, block.energy, block.dwell), np.isfinite(values)
        squares += np.sum((values - predicted) ** 2 - noise, where=use), np.sum(predicted**2, where=use)
    error = sqrt(max(squares[0], 0) / (squares[1] or nan))
    return {"test_expected": float(_by_energy(analysis.of(0))[block.energy]), "test_error": error}


def _by_energy(parts: Sequence[Part]) -> Floats:
    squared = np.sum([error_by_energy(part.certificate()) for part in parts], axis=0)
    norms = np.sum([part.fit.model.squared_norms() for part in parts], axis=0)
    return np.sqrt(np.divide(squared, norms, out=np.zeros(norms.size), where=norms > 0))


def _signal(analysis: Analysis, signal: int, withheld: bool) -> SignalOutcome:
    settings, parts = analysis.settings, analysis.of(signal)
    found = SignalOutcome(
        models={part.label: part.fit.model for part in parts},
        figures=figures_of(parts, withheld=withheld),
        regions=dict.fromkeys(settings.regions, Figures())
        | {part.label: figures_of([part], withheld=withheld) for part in parts},
        uncertainty=np.full(settings.n_pixels, nan),
        error_by_energy=np.full(settings.energies.size, nan),
        entries=_outsize(analysis, signal),
        image_gain=1 + float(np.mean([part.change.image_gain for part in parts] or [0.0])),
    )
    if not found.figures.estimate >= 0:
        return found
    certificates = [part.certificate() for part in parts]
    for each in certificates:
        found.uncertainty[each.fit.model.pixels] = np.sqrt(
            pixel_errors(each) * each.goal.size / settings.energies.size
        )
    tables = [_probes(part) for part in parts]
    return replace(
        found,
        error_by_energy=_by_energy(parts),
        probes={name: np.concatenate([table[name] for table in tables]) for name in tables[0]},
        terms={
            "images": sum((each.visited - each.probes.total) * each.goal.size for each in certificates),
            "gaps": sum(each.gaps * each.goal.size for each in certificates),
            "drift": sum(each.drift * each.goal.size for each in certificates),
            "change": sum(each.change * each.goal.size for each in certificates),
            "squared_norm": sum(each.goal.size for each in certificates),
        },
        examples=_examples(parts[0]),
    )


def _outsize(analysis: Analysis, signal: int) -> Floats:
    """The readings that cannot be modelled, which the cube keeps. A saturated one is NaN."""
    alignment, shape, found = (
        replace(analysis.alignment, registered=True),
        analysis.settings.shape,
        [np.empty((3, 0))],
    )
    for block in (
        block for kind in ("glance", "repeat", "sweep", "image") for block in analysis.ledger.standing(kind)
    ):
        values = block.values[signal]
        if (
            use := (np.abs(values) >= alignment.limit(signal)) & analysis.settings.region[block.pixels]
        ).any():
            pixels, inside = alignment.nearest(block, block.pixels[use], shape)
            values = np.where(np.isinf(values[use]), nan, values[use])[inside]
            found.append(np.array([np.full(pixels.size, block.energy), pixels, values]))
    entries = np.hstack(found)
    return entries[:, np.unique(entries[:2], axis=1, return_index=True)[1]]


def _probes(part: Part) -> dict[str, np.ndarray]:
    """A row for each unit. Errors are squared, summed over the interpolated spectrum, in the cube's units.

    The estimate's square is the sum of ``others * (held_out - held_out_noise) + fitted - fitted_noise`` and
    of the terms "images", "gaps", "drift" and "change", over "squared_norm".
    """
    certificate, panel = part.certificate(), part.fit.panel
    first = np.unique(panel.units, return_index=True)[1]
    y, x = np.divmod(part.fit.model.pixels[panel.columns[first]], part.settings.shape[1])
    names = "held_out", "held_out_noise", "fitted", "fitted_noise"
    errors = {name: getattr(certificate.probes, name) * certificate.goal.size for name in names}
    return {
        "y_index": y,
        "x_index": x,
        "region": np.full(y.size, part.label),
        "others": certificate.probes.others,
        **errors,
    }


def _examples(part: Part) -> Floats:
    fit = part.fit
    ranked = np.argsort(np.sum(fit.held_out**2 - fit.variances, axis=0))
    chosen = ranked[[(ranked.size - 1) // 2, -1]] if ranked.size else ranked
    columns = fit.panel.columns[chosen]
    spectra = fit.model.spectra @ fit.model.images[:, columns]
    spectra += fit.spline.interpolation @ (fit.residuals - fit.held_out)[:, chosen]
    return np.vstack([fit.model.pixels[columns], spectra]).T


def _damage(analysis: Analysis) -> Damage:
    """Of several regions and signals, the one that shows damage most clearly speaks for all."""
    if not (parts := [part for part in analysis.parts if part.probed and part.has_signal]):
        return Damage()
    part = max(parts, key=lambda each: each.change.of_damage.sum())
    goals = {"cube": part.certificate().goal} | {name: part.certificate(name).goal for name in part.measures}
    return damage_of(
        analysis.settings, part.fit, part.change, {name: each for name, each in goals.items() if each.size}
    )
