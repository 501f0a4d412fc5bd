"""Everything that follows from a ledger's closed steps: instrument, then model, then certificates."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ._arrays import Floats
from ._goal import Goal, cube_goal, map_goal
from ._noise import Noise, noise_of
from ._settings import Settings
from .certificate import Certificate, certify
from .change import Change, Crossing, corrected, crossings, has_signal, infer_change, without_beam
from .instrument import Alignment, Tracker
from .model import (
    Fit,
    Images,
    Model,
    Panel,
    fit_model,
    gather_images,
    gather_panel,
    rough_model,
    with_references,
)
from .readings import Block, Ledger
from .targets import Measure, Spec, fits_shift, measure_of, provisional, with_shift

#: The name of the cube among a part's goals. No target can have it.
CUBE = "the cube"
#: A drift matters if it would have added this share of a squared bound.
_MATTERS = 0.25
#: With no panel, a shift is fitted to about this many pixels.
_SAMPLE = 256


@dataclass(frozen=True, eq=False)
class Part:
    """One signal in one region, once it has an image. It has its own model and its own certificates."""

    settings: Settings
    signal: int
    label: int
    fit: Fit
    #: The scan's targets in this signal, by name.
    measures: dict[str, Measure]
    risk: float
    crossings: list[Crossing]
    #: The visits that may have lost the beam.
    dark: list[Block]
    change: Change

    @cached_property
    def probed(self) -> bool:
        """Whether the error can be estimated: by the panel, or by the noise alone if all was imaged."""
        fit = self.fit
        if fit.imaged.size == self.settings.energies.size:
            return bool(fit.noise.pairs or fit.panel.dwells.any())
        return bool(
            np.count_nonzero(fit.panel.draws >= 0) >= 2
            and fit.panel.energies.size >= min(3, self.settings.energies.size)
        )

    @cached_property
    def has_signal(self) -> bool:
        return has_signal(self.fit)

    @cached_property
    def change_errors(self) -> Floats:
        """What a change may have done to a pixel of unit amount: draws, (visited energy, draw)."""
        return self.change.errors(self.fit)

    @property
    def unsteady(self) -> bool:
        """Whether the sample clearly moves or changes, or the beam does."""
        motion = self.fit.alignment.motion
        return self.change.shows or (motion is not None and motion.posterior.amiss)

    def refusal(self, name: str) -> str:
        """Why a map of the scan makes no sense. Until there are spectra, that is not known."""
        return self.measures[name].refusal() if self.probed and name in self.measures else ""

    def certificate(self, name: str = CUBE) -> Certificate:
        if name not in self._certificates:
            self._certificates[name] = self.certify(self.measures.get(name), self.risk)
        return self._certificates[name]

    def certify(self, measure: Measure | None, risk: float) -> Certificate:
        """Bound any map, or with None the cube."""
        goal, whole = _goal(self.settings, self.fit.model, measure), 1 - self.settings.confidence
        return certify(self.fit, goal, risk, self.change_errors, whole)

    @cached_property
    def _certificates(self) -> dict[str, Certificate]:
        return {}


class Analysis:
    """It depends on the ledger's settings and closed steps alone. `tracker` only saves repeating work."""

    def __init__(self, ledger: Ledger, tracker: Tracker | None = None) -> None:
        self.ledger = ledger = ledger.copy(closed=True)
        self.settings = ledger.settings
        self.tracker = tracker or Tracker()
        self.alignment = self.tracker.align(ledger)
        signals = range(len(self.settings.signals))
        self.parts = [part for signal in signals for part in _parts(ledger, self.alignment, signal)]

    @cached_property
    def registered(self) -> bool:
        """Whether the sample clearly moved, and by enough to matter to a goal."""
        if (motion := self.alignment.motion) is None or not motion.posterior.amiss:
            return False
        certificates = [part.certificate(name) for part in self.parts for name in (CUBE, *part.measures)]
        return any(each.per_pixel * motion.extent**2 > _MATTERS * each.upper for each in certificates)

    def of(self, signal: int) -> list[Part]:
        return [part for part in self.parts if part.signal == signal]


def signal_of(spec: Spec, signals: tuple[str, ...]) -> int:
    return signals.index(spec["signal"]) if "signal" in spec else 0


def limits_of(settings: Settings, signal: int) -> dict[str, float | None]:
    """The goals that a scan works toward in one signal, by name, each with its limit if it has one.

    With no limit at all, `max_time` and `images` serve the targets, and any other scan serves the cube.
    """
    specs = [spec for spec in settings.targets or () if signal_of(spec, settings.signals) == signal]
    limits = {CUBE: settings.threshold_of(signal)} | {spec["name"]: spec.get("tolerance") for spec in specs}
    if settings.conditions:
        return {name: limit for name, limit in limits.items() if limit is not None}
    if settings.targets and (settings.max_time or settings.images):
        return {spec["name"]: None for spec in specs}
    return {CUBE: None}


def _parts(ledger: Ledger, alignment: Alignment, signal: int) -> list[Part]:
    settings, noise, readings = ledger.settings, noise_of(ledger, signal), {}
    for label in settings.regions:
        if (images := gather_images(ledger, alignment, label, signal)).values.size:
            readings[label] = images, gather_panel(ledger, alignment, label, signal, images)
    if not readings:
        return []
    # All regions share a target's default windows.
    spectra = [_mean_spectrum(settings, *each) for each in readings.values()]
    mean = np.average(spectra, axis=0, weights=[images.pixels.size for images, _ in readings.values()])
    specs = [
        spec
        for spec in settings.targets or ()
        # A stored run has only the name of a user's function.
        if signal_of(spec, settings.signals) == signal and not isinstance(spec.get("function"), str)
    ]
    rough = {spec["name"]: measure_of(provisional(spec), settings.energies, mean) for spec in specs}
    parts = [_part(ledger, alignment, signal, label, each, noise, rough) for label, each in readings.items()]
    fitted = [fitted_to(parts, spec) for spec in specs]
    if any(map(fits_shift, specs)):
        parts = [replace(part, fit=with_references(part.fit, settings, fitted)) for part in parts]
    # Only the spline places a peak between the visited energies. Straight lines find a rise more steadily.
    sizes = [part.fit.model.pixels.size for part in parts]
    smooth = np.average([part.fit.model.mean_spectrum for part in parts], axis=0, weights=sizes)
    measures = {
        spec["name"]: measure_of(spec, settings.energies, smooth if rough[spec["name"]].survey() else mean)
        for spec in fitted
    }
    return [replace(part, measures=measures) for part in parts]


def fitted_to(parts: list[Part], spec: Spec) -> Spec:
    """A target with its references' shift fitted to these regions' probes, where all were read."""
    if not all(part.probed for part in parts):
        return provisional(spec)
    if not fits_shift(spec):
        return spec
    read = reduce(np.intersect1d, (part.fit.panel.energies for part in parts))
    spectra, variances = [], []
    for fit in (part.fit for part in parts):
        rows = np.argmax(fit.panel.energies == read[:, None], axis=1)
        if fit.panel.columns.size:
            values, noise = fit.model.images[:, fit.panel.columns], fit.variances[rows]
            spectra.append(fit.model.spectra[read] @ values + fit.residuals[rows])
            # Where a probe was not read, it has the model's value, and so the images' noise.
            variances.append(np.where(noise > 0, noise, np.diag(fit.carried_noise)[rows, None]))
        else:
            spectra.append(fit.model.spectra[read] @ fit.model.images[:, :: 1 + fit.sizes.size // _SAMPLE])
            variances.append(np.diag(fit.carried_noise)[rows, None])
    noise = np.hstack(variances).mean(axis=1)
    # No energy counts for much more than the rest, since references are never as exact as a quiet reading.
    noise += noise.mean() / 10 or 1.0
    return with_shift(spec, parts[0].settings.energies, read, np.hstack(spectra), noise)


def _part(
    ledger: Ledger,
    alignment: Alignment,
    signal: int,
    label: int,
    readings: tuple[Images, Panel],
    noise: Noise,
    measures: dict[str, Measure],
) -> Part:
    settings = ledger.settings
    weights = _weights(settings, readings[0], [measures.get(name) for name in limits_of(settings, signal)])
    fit = fit_model(settings, *readings, noise, weights, alignment, ledger.prior)
    dark = without_beam(ledger, fit, label, signal)
    found = crossings(ledger, fit, label, signal, dark)
    change = infer_change(ledger, fit, found, label)
    if change.spectra.any() or change.image_gain:
        ledger = corrected(ledger, fit, change, signal)
        images = gather_images(ledger, alignment, label, signal)
        panel = gather_panel(ledger, alignment, label, signal, images)
        fit = fit_model(settings, images, panel, noise, weights, alignment, ledger.prior)
    # The confidence holds for all conditions together.
    risk = (1 - settings.confidence) / max(settings.conditions, 1) / len(settings.regions)
    return Part(settings, signal, label, fit, measures, risk, found, dark, change)


def _goal(settings: Settings, model: Model, measure: Measure | None) -> Goal:
    return cube_goal(model, settings.metric) if measure is None else map_goal(model, measure)


def _weights(settings: Settings, images: Images, measures: list[Measure | None]) -> Floats:
    """How much each pixel matters to the goals, as far as the images alone can tell. No pixel has none."""
    even = np.full(images.pixels.size, 1 / images.pixels.size)
    if not any(measures):
        return even
    rough = rough_model(settings, images)
    shares = [_goal(settings, rough, measure).weights for measure in measures]
    weights = 0.02 * even + np.mean([each / (each.sum() or 1.0) for each in shares], axis=0)
    return weights / weights.sum()


def _mean_spectrum(settings: Settings, images: Images, panel: Panel) -> Floats:
    """The panel's weighted mean, with straight lines between the energies."""
    columns = panel.columns if panel.columns.size else slice(None)
    weights = panel.weights[panel.units] if panel.columns.size else None
    means = dict(
        zip(images.energies, np.average(images.values[:, columns], axis=1, weights=weights), strict=True)
    )
    for energy, values, read in zip(panel.energies, panel.values, panel.dwells > 0, strict=True):
        if read.any():
            means[energy] = np.average(values, weights=read * panel.weights[panel.units])
    return np.interp(
        settings.energies, settings.energies[panel.energies], [means.get(e, 0) for e in panel.energies]
    )
