"""Checking during each visit that the devices do what they say."""

from collections.abc import Mapping, Sequence

import numpy as np
from bluesky.utils import MsgGenerator

from ..._documents import DISCARDED, TRIAL
from ...core._arrays import Floats
from ...core.readings import Ledger
from .._publisher import Publisher
from .._setup import ScanArguments
from ..faults._ceiling import CeilingWatch
from ..faults._settling import LagWatch, early_excess, is_noisy
from ._dwell_trial import DwellTrial
from ._exposure import Exposer
from ._shot import AGAIN, Shot

#: The visits that may begin with a test of the shutter, the points that a test reads twice, and the further
#: openings that must bear it out.
_TESTS, _LEADING, _OPENINGS = 5, 12, 4
#: The shots between two looks at the evidence.
_STRIDE = 32
#: With more than this share of a visit at a detector's ceiling, the rest cannot stand in for it.
_CLIPPED = 0.05
#: The share of the reading before from which a lag gets a warning, and from which it ends the run.
_MATTERS, _RUINS = 0.02, 0.12
_WAIT = (
    "That is not noise: the detector says done too soon, or the stage has not settled. Have it wait, as with "
    "the motor's settle_time."
)


class DeviceFault(RuntimeError):
    """A device gives wrong readings, among them those of these shots."""

    def __init__(self, message: str, spoilt: Sequence[Shot] = ()) -> None:
        super().__init__(message)
        self.spoilt = spoilt


class Inspector:
    """It ends the run as soon as a fault is sure, since more beam would give only more wrong readings."""

    def __init__(self, ledger: Ledger, exposer: Exposer, publisher: Publisher, setup: ScanArguments) -> None:
        self._ledger, self._exposer, self._publisher, self._setup = ledger, exposer, publisher, setup
        self._quantities = exposer.readout.signals.quantities
        self._trial, self._lag = DwellTrial(ledger, exposer, setup), LagWatch()
        #: For each signal, its keys that are counts, as opposed to the factors in its arithmetic.
        self._ceilings = {
            (index, key): CeilingWatch()
            for index, each in enumerate(self._quantities)
            for key in (each.counted[:1] if each.formulas.keys() & set(each.keys) else each.counted)
        }
        self._tests = _TESTS * (setup.shutter.slow.device is not None)
        #: The visit's shots so far, and those that it begins with to test the shutter, with their values.
        self._taken: list[Shot] = []
        self._leading: list[Shot] = []
        self._values: list[Floats] = []

    def begin(self, shots: list[Shot]) -> MsgGenerator[list[Shot]]:
        """Return a visit's shots in the order to take them."""
        if (yield from self._trial.run(shots)):
            yield from self._exposer.mover.close_shutter()
        self._taken, self._leading, self._values = [], [], []
        self._lag.start_visit()
        if self._tests and not (shots[0].flown and self._setup.routine):
            self._leading = _pairs_to_lead(shots)
        return [*self._leading, *(shot for shot in shots if shot not in self._leading)]

    def see(self, shot: Shot, values: Floats) -> MsgGenerator[None]:
        for line, readings in self._exposer.readout.heard:
            if line.role != DISCARDED:
                self._hear(line, readings)
        self._taken += shot.lines
        if shot in self._leading:
            self._values.append(values[0, :: -1 if shot.backwards else 1])
            if len(self._values) == len(self._leading):
                yield from self._test_shutter()
        if len(self._taken) % _STRIDE == 0:
            self._check_lag()

    def end(self) -> MsgGenerator[None]:
        for (signal, key), watch in self._ceilings.items():
            if watch.is_piled and (watch.ignores_dwell or is_noisy(self._ledger)):
                yield from self._saturate(signal, key, watch)
        self._check_lag()

    def warnings(self) -> list[str]:
        lag = self._lag.lag
        return [f"A reading holds {lag:.0%} of the reading before it. {_WAIT}"] if lag > _MATTERS else []

    def _hear(self, shot: Shot, readings: Mapping[str, Floats]) -> None:
        overscan = self._setup.fly.overscan if self._setup.fly and shot.flown else 0
        pixels = np.pad(shot.pixels, overscan, "edge") if overscan else shot.pixels
        pixels = pixels[:: -1 if shot.backwards else 1]
        for (_, key), watch in self._ceilings.items():
            if readings[key].size == pixels.size:  # The sum of an array has no one ceiling.
                watch.see(shot.step, shot.energy, pixels, readings[key].ravel(), shot.dwell)
        highest = sum(watch.highest for (signal, _), watch in self._ceilings.items() if signal == 0)
        self._lag.see(shot.first, self._quantities[0].total(readings), highest or np.inf)

    def _saturate(self, signal: int, key: str, watch: CeilingWatch) -> MsgGenerator[None]:
        if not (entries := watch.take_entries()):
            return
        step, energy = len(self._ledger.steps), self._taken[-1].energy
        yield from self._publisher.log(step, "saturated", {"signal": signal, "entries": entries})
        clipped = sum(entry[:2] == (step, energy) for entry in entries)
        if clipped > 1 + _CLIPPED * (read := sum(shot.num for shot in self._taken if shot.role != AGAIN)):
            raise DeviceFault(
                f"{key} is saturated: {clipped} of {read} readings at energy "
                f"{self._setup.energies[energy]:g} are clipped at its ceiling of {watch.highest:g}. "
                "Lower the gain, the flux or the longest dwell, and start afresh."
            )

    def _check_lag(self) -> None:
        if self._lag.lag > _RUINS or (self._lag.repeats and is_noisy(self._ledger)):
            raise DeviceFault(
                f"A reading holds some or all of the reading before it. {_WAIT} Then start afresh.",
                self._taken,
            )

    def _test_shutter(self) -> MsgGenerator[None]:
        first, *others, second = self._values
        excess = early_excess(np.hstack([first, *others[::2]]), np.hstack([second, *others[1::2]]))
        self._tests -= 1
        if excess == 0:
            self._tests = 0
        elif excess is not None and (yield from self._recurs(self._leading[0], excess)):
            raise DeviceFault(
                f"The first reading after the shutter {self._setup.shutter.slow.name} opens differs from a "
                "later one at the same place. It says open too soon, or the detector returns the reading "
                "before. Have it wait, then carry on with resume_from=.",
                self._taken,
            )

    def _recurs(self, shot: Shot, excess: float) -> MsgGenerator[bool]:
        """Whether each of several openings shows it again. A spike or a lost beam would not."""
        trial, at = shot._replace(role=TRIAL), -1 if shot.backwards else 0
        if not self._exposer.dose.spares(trial):
            return False
        late = (yield from self._exposer.take(trial, retake=False))[0, at]
        for _ in range(_OPENINGS):
            if not self._exposer.dose.spares(trial):
                break
            yield from self._exposer.mover.close_shutter()
            early = (yield from self._exposer.take(trial, retake=False))[0, at]
            if not (early - late) / excess > 0.5:
                return False
        return True


def _pairs_to_lead(shots: list[Shot]) -> list[Shot]:
    """A line or some points that are read twice, from mid-field. The first is read again last of these."""
    pairs = [shots[at - 1 : at + 1] for at, shot in enumerate(shots) if shot.role == AGAIN]
    count = 1 if shots[0].flown else _LEADING
    pairs = pairs[max(len(pairs) - count, 0) // 2 :][:count]
    return [pairs[0][0], *(shot for pair in pairs[1:] for shot in pair), pairs[0][1]] if pairs else []
