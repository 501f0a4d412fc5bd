"""A run of formats 1 to 3, as a ledger and an outcome. The frozen reader decodes it. Nothing is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .. import _frozen
from .._documents import Header
from ..core._analysis import signal_of
from ..core._arrays import Bools
from ..core._cube import Cube, mapped
from ..core._outcome import Figures, MapOutcome, Outcome, SignalOutcome
from ..core._report import Report
from ..core._settings import Settings
from ..core.change import Damage
from ..core.instrument import Alignment
from ..core.model import Model
from ..core.readings import Block, Ledger, Prior, Request, Step, Tally
from ..core.targets import measure_of
from ._earlier_maps import restated, spelt_out

Data = Mapping[str, Any]


class EarlierReader:
    """Collects the events, and decodes them when asked."""

    def __init__(self, header: Header, start: Data) -> None:
        self._header, self._start = header, start
        self._events: list[_frozen.Event] = []
        #: The numbers of events and reports, and whether they were all, when `_decoded` was made.
        self._basis: tuple[int, int, bool] | None = None
        self._decoded: tuple[Ledger, Outcome | None, bool]

    def take(self, stream: str, data: Data, time: float, *, number: int, rewound: bool) -> None:
        self._events.append((stream, number, data, time))

    def state(
        self, reports: Sequence[Report], end: Data, *, finished: bool
    ) -> tuple[Ledger, Outcome | None, bool]:
        """Return a ledger of its own, any stored outcome, and whether documents are missing."""
        if (basis := (len(self._events), len(reports), finished)) != self._basis:
            run = _frozen.read(self._start, self._events, asdict(reports[-1]) if reports else {}, finished)
            outcome = _outcome(self._header.settings, run.fit) if run.fit else None
            self._basis, self._decoded = basis, (_ledger(self._header, run), outcome, run.missing)
        ledger, outcome, missing = self._decoded
        return ledger.copy(), outcome, missing


def _ledger(header: Header, run: _frozen.StoredRun) -> Ledger:
    ledger = Ledger(header.settings, run.prior and Prior(*run.prior))
    ledger.excluded, ledger.retakes, ledger.breaks = run.excluded, run.retakes, run.breaks
    ledger.tally = Tally(run.dose, run.stray, run.peaks)
    for step in run.steps:
        request = _request(step.request)
        blocks = {energy: _block(visit) for energy, visit in step.visits.items()}
        if request.kind == "sweep" and not step.closed:
            # The fit has no use for scattered readings, so whoever carries on makes no more of them.
            for part in (part for block in blocks.values() for part in block.passes):
                _narrow(part, part.read | np.isin(part.pixels, ledger.places(request)))
        if header.format == 1 and request.kind != "repeat":
            request = _drop_copies(ledger, request, blocks)
        if step.closed:
            ledger.steps.append(Step(request, blocks))
        else:
            ledger.pending = Step(request, blocks)
    return ledger


def _drop_copies(ledger: Ledger, request: Request, blocks: Mapping[int, Block]) -> Request:
    """Where an image and a spectrum of format 1 cross, the later holds a copy, which is no second reading."""
    other = ledger.standing("sweep" if request.kind == "image" else "image")
    spared = [request.spared]
    for earlier in (each for each in other if each.energy in blocks):
        block = blocks[earlier.energy]
        _narrow(block, ~np.isin(block.pixels, earlier.pixels[earlier.read]))
        spared.append(earlier.pixels // ledger.settings.unit_width)
    return replace(request, spared=np.unique(np.concatenate(spared))) if request.kind == "image" else request


def _narrow(block: Block, use: Bools) -> None:
    block.pixels, block.values = block.pixels[use], block.values[:, use]
    block.times = None if block.times is None else block.times[use]


def _request(stored: Data) -> Request:
    """Its scattered units are only in the blocks."""
    names = "energies", "skeleton", "probes", "probabilities", "repeats", "regions", "dwells"
    return Request(
        stored["kind"],
        **{name: stored[name] for name in names},
        replaces=not stored.get("adds") if stored["kind"] == "image" else stored.get("replaces", False),
        test=stored.get("test", False),
        again=stored.get("again", 0.0),
    )


def _block(visit: _frozen.Visit) -> Block:
    return Block(
        visit.step,
        visit.energy,
        visit.pixels,
        visit.values,
        shift=(visit.shift[0], visit.shift[1]),
        exposures=visit.exposures,
        looks=list(visit.looks),
        lock=_block(visit.lock) if visit.lock else None,
        times=None if np.isnan(visit.times).all() else visit.times,
        dwell=visit.dwell,
        again=_block(visit.again) if visit.again else None,
    )


def _outcome(settings: Settings, fit: _frozen.Fit) -> Outcome:
    signals = tuple(
        SignalOutcome(
            {label: _model(each) for label, each in signal.regions.items() if np.isfinite(each.images).any()},
            Figures(*signal.figures),
            {label: Figures(*each) for label, each in signal.region_figures.items()},
            signal.uncertainty,
            signal.error_by_energy,
            np.array(signal.entries),
            float(np.mean([gains[index] for gains in fit.gains.values()] or [1.0])),
        )
        for index, signal in enumerate(fit.signals)
    )
    maps = {
        spec["name"]: _map(settings, signals[signal_of(spec, settings.signals)], fit.targets[spec["name"]])
        for spec in settings.targets or ()
        # A stored run has only the name of a user's function.
        if spec["name"] in fit.targets and "function" not in spec
    }
    alignment = Alignment(fit.registered, fit.drifts, tuple(fit.limits))
    return Outcome(fit.steps, alignment, signals, maps, Damage.from_json(fit.damage))


def _model(region: _frozen.Region) -> Model:
    known = np.isfinite(region.images).all(axis=0)
    return Model(region.pixels[known], region.images[:, known], region.spectra)


def _map(settings: Settings, signal: SignalOutcome, target: _frozen.TargetFit) -> MapOutcome:
    """Each region had windows of its own. The first one's stand for all."""
    values, amount = np.full(target.half_widths.shape, np.nan), np.full(settings.n_pixels, np.nan)
    for label in target.specs.keys() & signal.models.keys():
        model = signal.models[label]
        measure = measure_of(spelt_out(target.specs[label], settings), settings.energies, model.mean_spectrum)
        found = mapped(Cube(settings, replace(signal, models={label: model})), measure)
        values[:, model.pixels], amount[model.pixels] = (each[..., model.pixels] for each in found)
    spec = next(iter(target.specs.values()))
    return restated(MapOutcome(spec, Figures(*target.figures), values, target.half_widths, amount), settings)
