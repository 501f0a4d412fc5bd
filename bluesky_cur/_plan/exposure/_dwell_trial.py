"""Trying on a few readings that the devices take the dwell, before an image is exposed at the wrong one."""

from collections.abc import Mapping

import numpy as np
from bluesky.utils import MsgGenerator

from ..._documents import DWELL, TRIAL
from ...core._arrays import Floats
from ...core.readings import GOLDEN, Ledger
from .._setup import ScanArguments
from ..faults._linearity import follows_dwell, trial_dwells
from ._exposure import Exposer
from ._shot import Shot, stretches

#: The points of a trial, and the visits at which one is made if there are too few counts to tell.
_POINTS, _TRIES = 8, 3


class DwellTrial:
    """Points and flights are told the dwell in different ways, so each has a trial of its own."""

    def __init__(self, ledger: Ledger, exposer: Exposer, setup: ScanArguments) -> None:
        self._ledger, self._exposer, self._setup = ledger, exposer, setup
        self._signals = exposer.readout.signals
        self._dwells = trial_dwells(ledger.settings.dwell) if ledger.settings.dwell else None
        self._tries = {False: _TRIES, True: _TRIES}
        self._trials = 0

    def run(self, visit: list[Shot]) -> MsgGenerator[bool]:
        """Raise if counts do not follow the dwell, twice running. Return whether a trial was due."""
        like = visit[0].lines[0]
        if self._dwells is None or not self._tries[like.flown]:
            return False
        self._tries[like.flown] -= 1
        counts, monitor = yield from self._try(like, visit)
        if False in counts or monitor is False:
            counts_again, monitor_again = yield from self._try(like, visit)
            if False in counts and False in counts_again:
                raise ValueError(self._refusal(counts.index(False), flown=like.flown))
            if monitor is monitor_again is False:
                raise ValueError(self._monitor_refusal())
        elif True in counts:
            self._tries[like.flown] = 0
        return True

    def _try(self, like: Shot, visit: list[Shot]) -> MsgGenerator[tuple[list[bool | None], bool | None]]:
        """Whether each signal follows the dwell, and whether the monitor does as it was said to."""
        assert self._dwells is not None
        places, passes = self._places(like, visit), []
        for seconds in self._dwells:
            heard = {}
            for shot in places:
                yield from self._exposer.take(shot._replace(dwell=seconds), retake=False)
                for line, readings in self._exposer.readout.heard:
                    heard[line.first] = readings
            passes.append(heard)
        if not (both := sorted(passes[0].keys() & passes[1].keys())):
            return [], None
        short, long = (np.hstack([self._totals(heard[first]) for first in both]) for heard in passes)
        ratio = float(passes[1][both[0]][DWELL][0] / passes[0][both[0]][DWELL][0])
        verdicts = [
            follows_dwell(*pair, ratio) if ratio > 1.1 else None for pair in zip(short, long, strict=True)
        ]
        if (monitored := self._signals.monitored) is None:
            return verdicts, None
        *counts, monitor = verdicts
        return counts, None if monitor is None else monitor == monitored.monitor_follows_dwell

    def _totals(self, readings: Mapping[str, Floats]) -> Floats:
        """Each signal's counts, and then the monitor's."""
        totals = [quantity.total(readings) for quantity in self._signals.quantities]
        return np.array(
            [*totals, self._signals.monitored.flux(readings)] if self._signals.monitored else totals
        )

    def _places(self, like: Shot, visit: list[Shot]) -> list[Shot]:
        """A line or some points, spread over the field. They spare a glance's, and have room to spare."""
        assert self._dwells is not None
        settings, self._trials = self._ledger.settings, self._trials + 1
        pixels = settings.pixels[~self._ledger.excluded[settings.pixels]]
        if (
            like.role != "image"
            and (others := np.setdiff1d(pixels, np.hstack([shot.pixels for shot in visit]))).size
        ):
            pixels = others
        count = 1 if like.flown else _POINTS
        shares = (np.arange(count) + GOLDEN * self._trials % 1) / count
        firsts = np.unique(pixels[(shares * pixels.size).astype(np.intp)])
        nums = np.ones_like(firsts)
        if like.flown:
            firsts, nums = stretches(firsts, settings.region, settings.shape[1])
        trials = [
            like._replace(first=int(first), num=int(num), role=TRIAL, backwards=False, passed=0)
            for first, num in zip(firsts, nums, strict=True)
        ]
        needed = 2 * (sum(self._dwells) + (like.dwell or 0.0))
        return [shot for shot in trials if self._exposer.dose.spares(shot._replace(dwell=needed))]

    def _refusal(self, signal: int, *, flown: bool) -> str:
        assert self._dwells is not None
        count_time = self._setup.count_time
        given = " and ".join(each.name for each in count_time.signals)
        instead = (
            " or ".join(count_time.hardware_signals()) or "such as cam.acquire_time or a scaler's preset_time"
        )
        remedy = (
            f"The detector may take {given or 'its dwell'} only when it is staged. Give as count_time the "
            f"signal that acts at once: {instead}."
        )
        if flown:
            told = "area.dwell" if self._setup.routine else "line.dwell"
            remedy = f"Have the flight count for {told}, or give its own dwell signal in count_time."
        return (
            f"{' + '.join(self._signals.quantities[signal].keys)} reads about the same at a dwell of "
            f"{self._dwells[1]:g} seconds as at {self._dwells[0]:g}, so the dose could not be limited. "
            f"{remedy} If it is saturated, lower the gain. If it reads a rate or a dark level, make it "
            "counts, as with 'rate * cur_dwell'."
        )

    def _monitor_refusal(self) -> str:
        monitored = self._signals.monitored
        assert monitored is not None
        said = monitored.monitor_follows_dwell
        return (
            f"signal['monitor_follows_dwell'] is {said}, but {monitored.monitor} "
            f"{'does not grow' if said else 'grows'} with the dwell. Change that, or what is in count_time."
        )
