"""Hooks that use the scan's own devices."""

import sys
from types import ModuleType

import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from ophyd import Component, Device, Signal

from bluesky_cur import adaptive_cur_scan
from bluesky_cur._callback import replay
from bluesky_cur._plan._named_plans import named_plan
from bluesky_cur._plan.devices import _devices
from tests.plan.scans import ROOMY, TINY, Scan, assert_same, assert_unharmed, simulated


def aligning(scan, wrapper):
    """A hook that scans x and then y with the scan's detector, at a few energies."""

    def align(energy):
        if energy in TINY.energies[::4]:
            for motor in (scan.bl.stage.x, scan.bl.stage.y):
                yield from wrapper(bp.scan(scan.args[0], motor, 0, 2, 2))

    return align


@pytest.mark.parametrize("wrapper", [iter, bpp.stub_wrapper], ids=["a run of its own", "a stub"])
@pytest.mark.parametrize("mode", ["step", "async file", "async fly"])
def test_an_alignment_scan_with_the_same_detector(mode, wrapper, tmp_path):
    scan = Scan(mode, tmp_path, sample=TINY)
    result = scan.run(unit="line", per_energy=aligning(scan, wrapper))
    assert_same(result, simulated(TINY, unit="line"))
    assert_same(replay(scan.documents), result, exact=True)
    starts = [doc for name, doc in scan.documents if name == "start"]
    assert (len(starts) > 1) == (wrapper is iter)
    assert bool(scan.stream("per_energy_stage_x")) == (wrapper is not iter)


def test_an_alignment_scan_among_baselines_and_monitors():
    scan = Scan(sample=TINY)
    extras = bpp.SupplementalData(baseline=[scan.bl.mono])
    scan.RE.preprocessors.append(extras)
    assert_same(scan.run(unit="line", per_energy=aligning(scan, iter)), simulated(TINY, unit="line"))
    extras.monitors.append(scan.bl.ring_current)
    with pytest.raises(ValueError, match="stub_wrapper"):
        scan.run(unit="line", per_energy=aligning(scan, iter))
    result = scan.run(unit="line", per_energy=aligning(scan, bpp.stub_wrapper))
    assert_same(result, simulated(TINY, unit="line"))


def test_a_pause_inside_an_alignment_scan():
    scan = Scan(sample=TINY)
    scan.run_until_pause(
        lambda msg: msg.command == "trigger" and msg.run, **ROOMY, per_energy=aligning(scan, iter)
    )
    assert_unharmed(scan.RE.resume().plan_result, simulated(TINY, **ROOMY), TINY)


class Timer(Device):
    exposure = Component(Signal, value=0.0, kind="config")
    elapsed = Component(Signal, value=0.0)


@pytest.mark.parametrize("align", [False, True])
def test_the_hook_may_configure_a_detector_and_the_run_records_it(align):
    scan, timer = Scan(sample=TINY), Timer(name="timer")
    scan.args[0].append(timer)

    def expose_for(energy):
        if align:
            yield from bpp.stub_wrapper(bp.count([timer, scan.bl.ring_current]))
        yield from bps.configure(timer, {"exposure": energy})

    assert_same(scan.run(unit="line", per_energy=expose_for), simulated(TINY, unit="line"))
    descriptors = {doc["uid"]: doc for name, doc in scan.documents if name == "descriptor"}
    events = [(descriptors[doc["descriptor"]], doc) for name, doc in scan.documents if name == "event"]
    recorded = [
        (descriptor["configuration"]["timer"]["data"]["timer_exposure"], event["data"]["mono_energy"])
        for descriptor, event in events
        if descriptor["name"] == "primary"
    ]
    assert len(set(recorded)) == len(TINY.energies)
    assert all(exposure == energy for exposure, energy in recorded)


def test_a_name_stands_only_for_a_plan_that_is_exported_beside_the_scan(monkeypatch):
    def settle(energy):
        yield from bps.null()

    module = ModuleType("beamline_plans")
    vars(module).update(adaptive_cur_scan=adaptive_cur_scan, settle_mono=settle, hidden=settle, plain=print)
    module.__all__ = ["adaptive_cur_scan", "settle_mono", "plain"]
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert named_plan("per_energy", "settle_mono") is named_plan("per_energy", settle) is settle
    for name in ("hidden", "plain", "adaptive_cur_scan", "bluesky.plan_stubs.sleep"):
        with pytest.raises(ValueError, match="no plans have that name"):
            named_plan("per_energy", name)


@pytest.mark.parametrize("mode", ["step", "async file"])
def test_a_bluesky_that_reads_one_device_a_message(mode, monkeypatch, tmp_path):
    monkeypatch.setattr(_devices, "READS_MANY", False)
    scan = Scan(mode, tmp_path, sample=TINY)
    assert_same(scan.run(unit="line"), simulated(TINY, unit="line"))
    assert not any(msg.args for msg in scan.messages if msg.command == "read")
