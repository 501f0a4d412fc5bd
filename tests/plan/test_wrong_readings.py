"""Devices that report no error, and give wrong readings."""

from types import SimpleNamespace

import numpy as np
import pytest
from ophyd import Component, Device, Signal

from bluesky_cur._callback import replay
from bluesky_cur._plan.faults._ceiling import CeilingWatch
from bluesky_cur._plan.faults._linearity import follows_dwell
from bluesky_cur._plan.faults._settling import LagWatch
from sim_devices import phantom
from tests.plan.counting import BEFORE, DWELL, Counting
from tests.plan.scans import TINY, Scan, assert_same, kept, simulated

FIELD = phantom((12, 12, 12), species=2, seed=3)
CLEAN = SimpleNamespace(cube=FIELD.clean, energies=FIELD.energies)
BRIEF = {"unit": "line", "max_fraction": 0.3}


def counting(mode="step", **conditions):
    return Scan(mode, sample=CLEAN, **{"counts": 20_000, "seed": 2} | conditions)


def distort(device, change):
    """Pass each of a device's exposures through a function, once."""
    trigger, read, held = device.trigger, device.read, [0.0]

    def triggered():
        status = trigger()
        held[0] = float(change(read()[device.name]["value"]))
        return status

    device.trigger = triggered
    device.read = lambda: {device.name: {"value": held[0], "timestamp": 0.0}}


# The first reading at a place differs from the second


def lagging(share, chance):
    rng, before = np.random.default_rng(0), [0.0]

    def change(value):
        last, before[0] = before[0], value
        return value + share * (last - value) * (rng.random() < chance)

    return change


@pytest.mark.parametrize(("share", "chance"), [(1, 1), (1, 0.5), (1, 0.15), (0.3, 1)])
def test_a_reading_that_holds_the_one_before_is_named(share, chance):
    scan = counting()
    distort(scan.bl.det, lagging(share, chance))
    with pytest.raises(RuntimeError, match=r"the reading before it.*too soon.*settled"):
        scan.run(threshold=0.02)
    assert scan.bl.exposure_count <= 1.3 * FIELD.clean[0].size
    assert not kept(replay(scan.documents))


def test_a_slight_lag_gets_a_warning():
    scan = counting(counts=1e6)
    distort(scan.bl.det, lagging(0.06, 1))
    assert "holds 6% of the reading before it" in scan.run(**BRIEF).warnings[0]


@pytest.mark.parametrize("flux", [[0.6], [0.85], [0.0, 0.0, 0.5]])
def test_a_shutter_that_says_open_too_soon_is_named_before_the_first_image_is_spent(flux):
    scan, left = counting(), []
    scan.bl.shutter.subscribe(lambda value, **_: left.__setitem__(slice(None), flux), run=False)
    distort(scan.bl.det, lambda value: value * (left.pop(0) if left else 1))
    with pytest.raises(RuntimeError, match=r"after the shutter shutter opens.*too soon"):
        scan.run(shutter=scan.bl.shutter)
    failed = replay(scan.documents)
    assert scan.bl.exposure_count < 30 and not kept(failed)
    np.testing.assert_allclose(failed.dose, scan.bl.exposures.mean(axis=0))


def test_it_is_named_in_flight_too():
    scan = counting("array")
    store = scan.fly._store

    def dimmed(columns):
        opened, scan.opened = getattr(scan, "opened", False), False
        store(
            {**columns, "det": columns["det"] * np.where(np.arange(len(columns["det"])) < 2 * opened, 0.5, 1)}
        )

    scan.fly._store = dimmed
    scan.bl.shutter.subscribe(lambda value, **_: setattr(scan, "opened", True), run=False)
    with pytest.raises(RuntimeError, match="too soon"):
        scan.run(shutter=scan.bl.shutter)


def test_one_dim_first_reading_is_not_blamed_on_the_shutter():
    scan = counting(dips=[(0, 1, 0.5)])
    scan.run(**BRIEF, shutter=scan.bl.shutter)
    assert [row["cur_role"] for row in scan.stream("primary")].count("trial") == 2


@pytest.mark.parametrize("counts", [0.5, 30, 1e4])
def test_sound_detectors_are_not_accused(counts):
    """At most 1 scan in 200, of 600 readings each, with spikes and a flux that wanders."""
    accused = 0
    for seed in range(200):
        rng, lag, ceiling = np.random.default_rng(seed), LagWatch(), CeilingWatch()
        places = np.repeat(np.arange(480), 1 + (np.arange(480) % 4 == 0))
        level = (
            counts
            * (1.2 + np.sin(places / rng.uniform(1, 20)))
            * (1 + 0.01 * rng.normal(size=600).cumsum() / 5)
        )
        readings = 1.0 * rng.poisson(level) * np.where(rng.random(600) < 0.005, 5, 1)
        found = False
        for at, (place, value) in enumerate(zip(places, readings[:, None], strict=True)):
            lag.see(place, value, np.inf)
            if at % 150 == 149:
                ceiling.see(0, 0, places[at - 149 : at + 1], readings[at - 149 : at + 1])
                found |= lag.lag > 0 or lag.repeats or ceiling.is_piled
        accused += found
    assert accused <= 1


# A ceiling


@pytest.mark.parametrize("monitored", [False, True])
def test_a_ceiling_that_clips_the_white_line_is_named_and_marked(monitored):
    scan, top = counting(flicker=0.02), round(0.5 * FIELD.clean.max(), 3)
    scan.args[0].append(scan.bl.monitor)
    distort(scan.bl.det, lambda value: min(value, top))
    with pytest.raises(RuntimeError, match=f"det is saturated.*ceiling of {top:g}"):
        scan.run(threshold=0.02, signal={"key": "det", "monitor": "monitor" if monitored else None})
    failed = replay(scan.documents)
    clipped = {
        (row["cur_energy_index"], row["cur_y_index"], row["cur_x_index"])
        for row in scan.stream("primary")
        if row["det"] == top
    }
    assert set(zip(*np.nonzero(failed.saturated), strict=True)) == clipped and clipped


def test_a_ceiling_that_clips_whole_images_shows_at_a_second_dwell():
    scan = Counting(sample=FIELD, counts=1e5)
    distort(scan.bl.det, lambda value: min(value, 0.1 * FIELD.clean[-1].min()))
    with pytest.raises(RuntimeError, match="det is saturated"):
        scan.run(dwell=DWELL | {"min": 1e-5})


def test_a_few_clipped_pixels_are_marked_and_the_rest_is_certified():
    scan, top = counting(), 0.7 * FIELD.clean.max()
    distort(scan.bl.det, lambda value: min(value, top))
    result = scan.run(threshold=0.02, include=FIELD.energies[[4]])
    assert result.stop_reason == "threshold" and "saturated" in result.warnings[0]
    assert result.saturated[4][FIELD.clean[4] > 1.02 * top].all() and result.saturated.any()
    assert (FIELD.clean[result.saturated] > 0.98 * top).all()
    kept = ~result.saturated
    assert np.linalg.norm((result.cube - FIELD.clean)[kept]) < result.upper * np.linalg.norm(
        FIELD.clean[kept]
    )


def test_a_plateau_with_no_noise_is_no_ceiling():
    flat = SimpleNamespace(cube=np.minimum(TINY.cube, np.quantile(TINY.cube, 0.7)), energies=TINY.energies)
    assert_same(Scan(sample=flat).run(unit="line"), simulated(flat, unit="line"))


# Amplifiers that read negative


@pytest.mark.parametrize("negative", [["det"], ["monitor"], ["det", "monitor"]])
@pytest.mark.parametrize("density", [False, True])
def test_amplifiers_may_read_negative(negative, density):
    scan = Scan(sample=TINY, flicker=0.1, i0=np.full(10, 1e-9) if density else None)
    scan.args[0].append(scan.bl.monitor)
    for name in negative:
        distort(getattr(scan.bl, name), np.negative)
    result = scan.run(**BRIEF, signal={"key": "det", "monitor": "monitor", "optical_density": density})
    assert_same(result, simulated(TINY, **BRIEF))
    assert_same(replay(scan.documents), result, exact=True)
    assert not result.retakes
    assert any("reads negative" in each for each in result.warnings) == ("det" in negative and not density)


@pytest.mark.parametrize("sign", [1, -1])
def test_so_may_a_transmission_beside_an_i0_spectrum(sign):
    scan = Scan(sample=TINY, i0=(i0 := np.full(10, 1e-9)))
    distort(scan.bl.det, np.negative)
    result = scan.run(**BRIEF, signal={"key": "det", "i0": sign * i0, "optical_density": True})
    assert_same(result, simulated(TINY, **BRIEF))


def test_one_sign_serves_every_reading_and_the_run_that_carries_on():
    cube = TINY.cube - np.quantile(TINY.cube, 0.1)  # As when a dark level is taken off.
    sample = SimpleNamespace(cube=cube, energies=TINY.energies)
    scans = Scan(sample=sample), Scan(sample=sample)
    for scan in scans:
        distort(scan.bl.det, np.negative)
    first = scans[0].run(**BRIEF)
    assert_same(first, simulated(sample, **BRIEF))
    expected = simulated(sample, unit="line", resume_from=simulated(sample, **BRIEF))
    assert_same(scans[1].run(unit="line", resume_from=first), expected)
    assert_same(replay(scans[1].documents), expected)


# Counts that do not follow the dwell


class Camera(Device):
    acquire_time = Component(Signal, value=BEFORE)


class Modal(Device):
    count_time = Component(Signal, value=BEFORE)
    cam = Component(Camera)


def test_a_count_time_that_acts_only_at_staging_is_refused_before_the_first_image():
    scan = Counting(sample=FIELD)
    soft = Modal(name="det").count_time
    with pytest.raises(ValueError, match=r"det_count_time only when it is staged.*det_cam_acquire_time"):
        scan.run(count_time=soft)
    assert {row["cur_role"] for row in scan.stream("primary")} == {"trial"}
    assert scan.bl.exposure_count == 32 and scan.bl.exposures.sum(axis=0).max() == 2


@pytest.mark.parametrize("follows", [False, True])
def test_a_monitor_that_does_otherwise_than_was_said_is_refused(follows):
    scan = Counting()
    scan.args[0].append(Signal(name="monitor", value=1.0) if follows else scan.bl.monitor)
    with pytest.raises(ValueError, match=rf"monitor_follows_dwell'\] is {follows}"):
        scan.run(signal={"key": "det", "monitor": "monitor", "monitor_follows_dwell": follows})


def test_a_beam_that_dips_in_the_trial_is_not_taken_for_a_fixed_dwell():
    scan = Counting(dips=[(8, 8, DWELL["min"] / 0.001)], counts=1e6)
    assert scan.run(max_fraction=0.05).imaged.size


@pytest.mark.parametrize("counts", [0.1, 1, 10, 1000])
@pytest.mark.parametrize("ratio", [2, 8])
def test_counts_that_follow_the_dwell_are_not_doubted_and_enough_that_do_not_are_found(counts, ratio):
    rng = np.random.default_rng(0)
    levels = counts * rng.uniform(0.2, 1.8, (500, 8))
    sound = [
        follows_dwell(1.0 * rng.poisson(each), 1.0 * rng.poisson(ratio * each), ratio) for each in levels
    ]
    stuck = [follows_dwell(1.0 * rng.poisson(each), 1.0 * rng.poisson(each), ratio) for each in levels]
    assert False not in sound and stuck.count(True) <= 1
    assert counts < 1000 or (set(sound), set(stuck)) == ({True}, {False})
