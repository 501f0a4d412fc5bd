"""A chemical map, with its intervals and what there is to say against it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np

from .. import _summary
from .._analysis import fitted_to, signal_of
from .._arrays import Floats
from .._cube import Cube, mapped
from .._outcome import MapOutcome
from .._record import Record
from ..targets import (
    LABELS,
    Calibration,
    Fractions,
    Measure,
    Spec,
    Valence,
    checked_target,
    electronvolt,
    fits_shift,
    measure_of,
    names_of,
    settled,
)
from ._misfit import misfit_of

_IGNORED = ("name", "tolerance", "signal", *LABELS)


@dataclass(frozen=True, eq=False)
class ChemicalMap:
    """A map of one target, and how wrong it may be.

    Errors are against the same map of the sample without noise. The intervals, `estimate` and `bound` hold
    all of the error: that of the readings, of the references' shift, and of a valence's calibration.

    Attributes
    ----------
    value, lower, upper : numpy.ndarray
        The map, and each pixel's two-sided interval at `confidence`: (y, x), or (reference, y, x) for
        fractions. NaN where there is too little of the element.
    estimate, bound : float
        The map's root-mean-square error, and a one-sided bound on it. NaN before there are spectra, and
        where the scan withheld its bound.
    noise_floor : float
        The error that noise gives a full scan's own map.
    amount : numpy.ndarray
        How much of the element each pixel holds, (y, x), in the cube's units.
    target : dict
        The target, with the windows and the shift that were used.
    confidence : float
    names : tuple of str
        For fractions, the reference of each layer.
    misfit : numpy.ndarray or None
        For fractions, each pixel's R-factor, (y, x): the sum of squared residuals over the sum of squares of
        the normalised spectrum, within `fit`.
    shift, shift_error : float or None
        With references, what was added to their energies, and its standard deviation, in eV.
    calibration : Calibration or None
        For a valence, the line through the standards.
    warnings : tuple of str
        Why the map may be wrong by more than its bound.
    """

    value: Floats
    lower: Floats
    upper: Floats
    estimate: float
    bound: float
    noise_floor: float
    amount: Floats
    target: dict[str, Any]
    confidence: float
    names: tuple[str, ...] = ()
    misfit: Floats | None = None
    shift: float | None = None
    shift_error: float | None = None
    calibration: Calibration | None = None
    warnings: tuple[str, ...] = ()
    #: A refused map reaches only the views, which show it as empty, with the reason as its warning.
    _refused: bool = False

    def __repr__(self) -> str:
        mapped = self.value[..., np.isfinite(self.value).reshape(-1, *self.amount.shape).all(axis=0)]
        holds = "no pixel has the element"
        if mapped.size and self.names:
            holds = ", ".join(
                f"{name:.24} {each.mean():.0%}" for name, each in zip(self.names, mapped, strict=True)
            )
        elif mapped.size:
            digits = 3 + max(int(np.log10(np.abs(mapped).max() / (np.ptp(mapped) or np.inf) + 1)), 0)
            holds = f"{mapped.min():.{digits}g} to {mapped.max():.{digits}g}"
        limit = f"at most {self.bound:.2g}" if isfinite(self.bound) else "no bound"
        if self.shift:
            holds += f"; shift {self.shift:+z.2f} eV"
        return (
            f"<ChemicalMap {self.target['name']!r}, {' x '.join(map(str, self.amount.shape))}: {holds}; "
            f"error {self.estimate:.2g} ({limit}){'; see its warnings' * bool(self.warnings)}>"
        )


def chemical_map(record: Record, given: Any, signal: int = 0) -> ChemicalMap:
    settings = record.settings
    named = {spec["name"]: spec for spec in settings.targets or ()}
    if given is None:
        if not settings.targets:
            raise ValueError("This scan had no target. Give one, such as {'kind': 'edge'}.")
        given = settings.targets[0]
    elif isinstance(given, str):
        given = named.get(given, given)
    spec = given
    # The scan's own were checked when it began, perhaps by other rules. A stored function is only a name.
    if not any(given is each and "function" not in each for each in named.values()):
        spec = checked_target(
            given, settings.energies, settings.signals, settings.references, settings.reference_labels
        )
    signal = signal_of(spec, settings.signals) if "signal" in spec else signal
    cube = record.cubes[signal]
    if not cube.outcome.models:
        raise ValueError("The scan has no finished image yet, so there is nothing to map.")
    if (found := _stored(record, spec, signal)) is not None:
        spec = {**spec, **settled(found.spec)}
    else:
        spec = fitted_to(record.analysis.of(signal), spec)
    measure = measure_of(spec, settings.energies, cube.mean_spectrum)
    found = found or _assessed(record, measure, signal)
    if found.refusal:
        found = replace(found, values=found.values * np.nan)
    shape = (-1, *settings.shape) if measure.layered else settings.shape
    value, widths = found.values.reshape(shape), found.half_widths.reshape(shape)
    misfit, calibration, warnings = None, None, list[str]()
    if found.refusal:
        warnings = [f"There is no map {spec['name']!r}. {found.refusal}"]
    elif isinstance(measure, Fractions):
        misfit, warnings = misfit_of(record, cube, measure, found)
    elif isinstance(measure, Valence):
        calibration, warnings = measure.calibration, [*_of_calibration(measure, value, settings.confidence)]
    return ChemicalMap(
        value=np.clip(value, *measure.limits),
        lower=np.clip(value - widths, *measure.limits),
        upper=np.clip(value + widths, *measure.limits),
        estimate=found.figures.estimate,
        bound=found.figures.upper,
        noise_floor=found.figures.noise_floor,
        amount=found.amount.reshape(settings.shape).copy(),
        target=measure.spec,
        confidence=settings.confidence,
        names=names_of(spec) if measure.layered else (),
        misfit=misfit,
        **_shift_of(spec, settings.energies),
        calibration=calibration,
        # Until there are spectra, the cube is no more than straight lines between the images.
        warnings=tuple(warnings) if isfinite(cube.outcome.figures.estimate) else (),
        _refused=bool(found.refusal),
    )


def _shift_of(spec: Spec, energies: Floats) -> dict[str, Any]:
    if "references" not in spec:
        return {}
    error = spec.get("energy_error", 0.0) / electronvolt(energies)
    return {"shift": spec.get("shift", spec.get("moved_by")), "shift_error": error}


def map_warnings(record: Record) -> list[str]:
    """Those of the scan's own targets. Only maps that rest on references have any."""
    maps = record.outcome.maps
    names = [name for name, found in maps.items() if "references" in found.spec and not found.refusal]
    return [text for name in names for text in chemical_map(record, name).warnings]


def _of_calibration(measure: Valence, values: Floats, confidence: float) -> Iterator[str]:
    line, name, values = measure.calibration, measure.spec["name"], values[np.isfinite(values)]
    if not values.size:
        return
    typical, (low, high) = float(np.median(values)), (line.valences.min(), line.valences.max())
    half = float(line.half_width(typical, confidence))
    if not low - half <= typical <= high + half:
        yield (
            f"The map {name!r} has a median of {typical:.3g}, outside its standards' valences of {low:g} to "
            f"{high:g}. The line may not hold there: add a standard on that side."
        )


def _stored(record: Record, spec: Spec, signal: int) -> MapOutcome | None:
    """What the scan itself certified, if this is one of its targets."""

    def essence(each: Spec) -> dict[str, Any]:
        return {key: value for key, value in each.items() if key not in _IGNORED} | {"fits": fits_shift(each)}

    for ours in record.settings.targets or ():
        found = record.outcome.maps.get(ours["name"])
        if found is None or signal_of(ours, record.settings.signals) != signal:
            continue
        if essence(spec) in (essence(ours), essence({**ours, **settled(found.spec)})):
            return found
    return None


def _assessed(record: Record, measure: Measure, signal: int) -> MapOutcome:
    """Map the stored cube, and bound that by today's fit of the same readings.

    If another release made the run, the two maps differ, and their distance adds to the error.
    """
    settings, parts, cube = record.settings, record.analysis.of(signal), record.cubes[signal]
    risk = (1 - settings.confidence) / len(settings.regions)
    certificates = (
        [part.certify(measure, risk) for part in parts] if all(part.probed for part in parts) else []
    )
    found = _summary.map_outcome(cube, measure, certificates, withheld=record.withheld(signal))
    models = {part.label: part.fit.model for part in parts}
    today = replace(cube.outcome, models=models, entries=np.empty((3, 0)))
    apart = np.abs(mapped(Cube(settings, today), measure)[0] - found.values)
    if not np.nansum(apart):
        return found
    distance, figures = float(np.sqrt(np.nanmean(apart**2))), found.figures
    figures = replace(
        figures, estimate=float(np.hypot(figures.estimate, distance)), upper=figures.upper + distance
    )
    return replace(found, figures=figures, half_widths=found.half_widths + np.nan_to_num(apart))
