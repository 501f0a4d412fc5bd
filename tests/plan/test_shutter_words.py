"""A shutter is seen to close."""

import pytest
from ophyd import Component, Device, DeviceStatus, Signal

from bluesky_cur._plan.devices import _shutter
from tests.plan.scans import TINY, Scan, assert_same, simulated

BRIEF = {"unit": "line", "max_fraction": 0.3}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_shutter, "READBACK_DELAYS", (0.001,))


class State(Signal):
    def describe(self):
        return {self.name: {**super().describe()[self.name], "choices": ["Fault", "Open", "Closed"]}}


class Hutch(Device):
    """It reads "Closed", and takes one word to close. It refuses any other, or says nothing of it."""

    status = Component(State, value="Open")

    def __init__(self, beam, word, start, *, strict):
        super().__init__(name="hutch")
        self.beam, self.word, self.strict = beam, word, strict
        self.status.put(start), beam.put(start[:5])

    def set(self, command):
        status = DeviceStatus(self)
        if command in ("Open", self.word):
            self.status.put("Open" if command == "Open" else "Closed")
            self.beam.put("Open" if command == "Open" else "Close")
        elif self.strict:
            raise ValueError(f"{command!r} is no command")
        status.set_finished()
        return status


@pytest.mark.parametrize("word", ["Close", "Closed"])
@pytest.mark.parametrize("start", ["Open", "Closed"])
@pytest.mark.parametrize("strict", [False, True])
def test_the_word_that_closes_it_is_found(word, start, strict):
    scan = Scan("array", sample=TINY)
    result = scan.run(**BRIEF, shutter=Hutch(scan.bl.shutter, word, start, strict=strict))
    assert_same(result, simulated(TINY, **BRIEF))
    assert scan.bl.shutter.get() == "Close" and not scan.bl.energy_moves_in_beam


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("told", [False, True])
def test_one_that_does_not_close_ends_the_run_before_anything_moves(strict, told):
    scan = Scan(sample=TINY)
    hutch = Hutch(scan.bl.shutter, "Close" if told else "Shut", "Open", strict=strict)
    with pytest.raises(RuntimeError, match="hutch did not close when it was sent"):
        scan.run(shutter=(hutch, "Open", "Closed") if told else hutch)
    assert not scan.bl.exposure_count and scan.bl.mono.energy not in scan.objects("set")


def test_a_number_that_stays_at_open_is_found_at_the_first_closing():
    scan, stuck = Scan(sample=TINY), Signal(name="stuck", value=0)
    stuck.set = lambda value: Signal.set(stuck, max(value, stuck.get()))
    with pytest.raises(RuntimeError, match="stuck did not close"):
        scan.run(fast_shutter=stuck)
    assert scan.bl.exposure_count == 1
