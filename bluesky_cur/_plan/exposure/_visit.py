"""Exposing a visit, and telling bad pixels from a lost beam."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from bluesky.utils import MsgGenerator

from ..._documents import DISCARDED
from ...core._arrays import Bools, Floats
from ...core._loop import Visit
from ...core.readings import Ledger, Role
from .._publisher import Publisher
from .._setup import ScanArguments
from ..faults._opaque import BRIGHT, OpaqueWatch
from ._dose import NoDoseLeft
from ._exposure import Exposer
from ._inspector import DeviceFault, Inspector
from ._shot import AGAIN, Shot, in_areas, shots, stretches

#: Pixels in a row that may all be bad before the beam is checked.
_STREAK = 20
#: Stretches in one log entry.
_LISTED = 2**14
#: Readings that a visit can do without, so the loop does not retake bad ones.
_EXTRAS = [role.name.lower() for role in Role if role.is_extra]


class VisitExposer:
    """Takes a visit's shots. It raises rather than let a lost beam pass for bad or saturated pixels."""

    def __init__(self, ledger: Ledger, exposer: Exposer, publisher: Publisher, setup: ScanArguments) -> None:
        self._ledger, self._settings = ledger, ledger.settings
        self._exposer, self._publisher, self._setup = exposer, publisher, setup
        self.inspector = Inspector(ledger, exposer, publisher, setup)
        self._given_up = np.zeros(ledger.settings.n_pixels, bool)
        self._last_good: Shot | None = None
        #: The shots since then that saw nothing come through the sample.
        self._opaque: list[Shot] = []
        #: The last shot of a visit that may yet be retaken, and the bad pixels in a row that ended it.
        self._unsettled: Shot | None = None
        self._streak = 0
        #: Whether any shot of the visit has given a value.
        self._lit = False
        self._watch = OpaqueWatch()

    def expose(self, visit: Visit) -> MsgGenerator[None]:
        try:
            yield from self._expose(visit)
        except DeviceFault as fault:
            if fault.spoilt:
                yield from self._withdraw(fault.spoilt)
            raise

    def _expose(self, visit: Visit) -> MsgGenerator[None]:
        step, self._streak, self._lit = len(self._ledger.steps), 0, False
        planned, photons = (yield from self.inspector.begin(self._shots(visit, step))), None
        for shot in planned:
            try:
                values = yield from self._exposer.take(shot, retake=visit.retake)
            except NoDoseLeft:
                if shot.role in _EXTRAS:
                    continue
                raise
            photons = self._exposer.readout.photons
            yield from self.inspector.see(shot, values)
            for row, line in enumerate(shot.lines):
                part = slice(row * line.num, (row + 1) * line.num)
                if not (
                    yield from self._judge(line, values[:, part], None if photons is None else photons[part])
                ):
                    return
        last, saturated = planned[-1].lines[-1], bool(self._opaque) and photons is None
        yield from self.inspector.end()
        yield from self._explain_dark(last, lit=False, visit_ends=True)
        if self._exposer.withdrawn and not (yield from self._take_again(step)):
            return
        if not Role(visit.roles[0]).is_extra:
            self._unsettled = last
            if saturated and not (self._lit or visit.retake):
                yield from self._check_detector(last)

    def _shots(self, visit: Visit, step: int) -> list[Shot]:
        width = self._settings.shape[1]
        flyable = self._flyable(visit) if self._settings.flown and visit.lines else None
        found = list(shots(visit, step, width, flyable, snake=self._setup.snake))
        return in_areas(found, width) if self._setup.routine else found

    def _judge(self, shot: Shot, values: Floats, photons: Floats | None) -> MsgGenerator[bool]:
        """See that a point or a line had beam. Return whether its step is still the open one."""
        self._note(shot, values)
        self._lit |= self._last_good is shot
        if photons is not None:
            yield from self._explain_dark(shot, lit=self._watch.see(shot, photons))
        if self._exposer.withdrawn and not (yield from self._take_again(shot.step)):
            return False
        if shot.role != AGAIN:
            self._streak = self._streak + shot.num if _all_bad(values) else 0
            if self._streak >= _STREAK:
                yield from self._check_beam(shot)
        return True

    def settle(self) -> MsgGenerator[None]:
        """The loop has done with its retakes. See that what stayed bad is the pixels' own fault."""
        shot, self._unsettled = self._unsettled, None
        if shot is None or not (missing := self._ledger.missing(shot.energy)).size:
            return
        if self._streak and not self._given_up[missing].all():
            yield from self._check_beam(shot)
        self._given_up[missing] = True
        if 2 * (self._given_up | self._ledger.excluded).sum() > self._settings.pixels.size:
            raise self._failure("More than half of the pixels give bad", shot.energy)

    def _take(self, shot: Shot) -> MsgGenerator[Floats]:
        values = yield from self._exposer.take(shot, retake=True)
        self._note(shot, values)
        return values

    def _note(self, shot: Shot, values: Floats) -> None:
        if np.isfinite(values).all(axis=0).any():
            self._last_good, self._opaque = shot, []
        elif shot.role != DISCARDED and not _all_bad(values):
            self._opaque.append(shot)

    def _take_again(self, step: int) -> MsgGenerator[bool]:
        """Replace readings that passed, and had no beam. Return whether `step` is still the open one."""
        dark, self._exposer.withdrawn[:] = list(self._exposer.withdrawn), []
        at = (self._last_good or dark[-1]).energy
        for shot in (yield from self._withdraw(dark)):
            yield from self._exposer.come_back(at, shot.energy)
            at = shot.energy
            with suppress(*[NoDoseLeft] * (shot.role in _EXTRAS)):
                yield from self._take(shot)
        if len(self._ledger.steps) < step:
            self._unsettled = None
        return len(self._ledger.steps) == step

    def _explain_dark(self, shot: Shot, *, lit: bool, visit_ends: bool = False) -> MsgGenerator[None]:
        """With no monitor, a shot that counts nothing is opaque if it does so again while others count."""
        watch, order = self._watch, self._settings.ascending.tolist()
        if not (watch.dark and (lit or watch.doubts_beam(visit_ends=visit_ends))):
            return
        if not lit:
            untried = (each for energy in (order[0], order[-1]) for each in self._witnesses(shot, energy))
            if not (yield from self._counts(watch.witnesses(self._exposer.dose.spares) or untried, shot, 0)):
                yield from self._withdraw(watch.settle(opaque=False))
                raise self._failure("No photon comes through anywhere, so there are no", shot.energy)
        recovered = yield from self._counts(watch.suspects(), shot, BRIGHT)
        self._exposer.withdrawn += watch.settle(opaque=not recovered)

    def _counts(self, shots: Iterable[Shot], present: Shot, photons: float) -> MsgGenerator[bool]:
        """Expose these until one counts more than so many photons, and return whether one did."""
        at, found = present.energy, False
        for shot in filter(self._exposer.dose.spares, shots):
            yield from self._exposer.take(shot._replace(role=DISCARDED, step=present.step), retake=True)
            at, counted = shot.energy, self._exposer.readout.photons
            if found := counted is not None and bool(counted[counted > 0].sum() > photons):
                break
        yield from self._exposer.come_back(at, present.energy)
        return found

    def _withdraw(self, spoilt: Sequence[Shot]) -> MsgGenerator[list[Shot]]:
        """Go back to the first step that has some of these shots, and drop and return that step's."""
        step = min(len(self._ledger.steps), *(shot.step for shot in spoilt))
        blocks = self._ledger.all_steps()[step].blocks
        ours = [shot for shot in spoilt if shot.step == step and shot.energy in blocks]
        ours = [shot for shot in ours if shot.role == AGAIN or shot.role not in _EXTRAS]
        for start in range(0, len(ours) or 1, _LISTED):
            listed: dict[str, list[list[int]]] = {"stretches": [], "again": []}
            for shot in ours[start : start + _LISTED]:
                listed["again" if shot.role == AGAIN else "stretches"].append(
                    [shot.energy, shot.first, shot.num]
                )
            yield from self._publisher.log(step, "withdrawn", listed)
        self._given_up[:] = False
        return list(dict.fromkeys(ours))

    def _check_beam(self, bad: Shot) -> MsgGenerator[None]:
        """Tell bad pixels from a lost beam, by exposing places that should be good."""
        for shot in self._witnesses(bad, bad.energy):
            if not _all_bad((yield from self._take(shot))):
                self._streak = 0
                return
        raise self._failure("Every place that was tried gives bad", bad.energy)

    def _check_detector(self, opaque: Shot) -> MsgGenerator[None]:
        """Tell an opaque sample from a dead detector or a shut shutter, at an energy that is not opaque."""
        order, good = self._settings.ascending.tolist(), self._last_good
        others: Iterable[int] = [good.energy] if good else [order[0], order[-1]]
        for energy in others:
            for shot in self._witnesses(opaque, energy):
                yield from self._take(shot)
                if self._last_good is shot:
                    yield from self._exposer.come_back(energy, opaque.energy)
                    return
        yield from self._withdraw(self._opaque or [opaque])
        raise self._failure("The monitor sees beam, but every place gives saturated", opaque.energy)

    def _witnesses(self, like: Shot, energy: int) -> Iterator[Shot]:
        settings = self._settings
        if self._last_good is not None:
            yield self._last_good._replace(energy=energy, role=DISCARDED, step=like.step)
        usable = settings.pixels[~(self._ledger.excluded | self._given_up)[settings.pixels]]
        for share in (0.5, 0.27, 0.73, 0.99):
            pixel = usable[[int(share * usable.size)]]
            first, num = stretches(pixel, settings.region, settings.shape[1]) if like.flown else (pixel, [1])
            yield like._replace(
                energy=energy, first=int(first[0]), num=int(num[0]), role=DISCARDED, backwards=False, passed=0
            )

    def _flyable(self, visit: Visit) -> Bools:
        """The pixels that the open step may pass over."""
        assert self._ledger.pending is not None
        settings, request = self._settings, self._ledger.pending.request
        flyable = settings.region.copy()
        if settings.labels is not None and request.regions.size:
            flyable &= np.isin(settings.labels.ravel(), request.regions)
        spared = settings.pixels_of(request.spared)
        if self._setup.routine:  # Each pixel that is left out cuts the area up, so only `max_dose` asks it.
            dwell = self._ledger.pending.blocks[visit.energy].dwell
            flyable[spared] &= self._ledger.spares(visit.energy, spared, dwell)
        elif self._setup.fly is not None and self._setup.fly.skips_pixels:
            flyable[spared] = False
        return flyable

    def _failure(self, subject: str, energy: int) -> RuntimeError:
        return RuntimeError(
            f"{subject} readings at energy {self._settings.energies[energy]:g}."
            f"{self._exposer.readout.problem} The beam may be lost, the shutter shut, or the detector or "
            "monitor at fault. Put that right, then carry on with resume_from=; no good reading is lost."
        )


def _all_bad(values: Floats) -> bool:
    return bool(np.isnan(values).any(axis=0).all())
