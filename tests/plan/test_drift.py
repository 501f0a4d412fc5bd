"""The plan on a microscope that moves."""

import json

import numpy as np
import pytest
from scipy import ndimage, optimize

from bluesky_cur import simulate
from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import Scan, assert_same, rebuilt
from tests.plan.test_resume import assert_inherited
from tests.sim_devices.scoring import registered_error

MARGIN = 4
SAMPLE = phantom((24, 28, 28), species=2, counts=None, seed=2)
MOVES = {"runout": (3, -2), "creep": (0.3, 0.3), "margin": MARGIN, "counts": 1e5}
FOLLOW = {"drift": "follow", "threshold": 0.05}


def moving(mode="array"):
    return Scan(mode, sample=SAMPLE, **MOVES)


def assert_followed(result):
    error, finite = registered_error(result.cube, SAMPLE.clean, MARGIN)
    assert (result.stop_reason, result.registered) == ("threshold", True)
    assert error <= 0.05
    assert finite > 0.6
    assert max(abs(visit["steered_y"]) for visit in result.visits) > 1


@pytest.fixture(scope="module")
def flown():
    scan = moving()
    scan.result = scan.run(**FOLLOW, unit="line")
    return scan


def test_flown_lines_follow_the_sample(flown):
    assert_followed(flown.result)
    rows = flown.stream("cur_values")
    assert "lock" in {row["cur_role"] for row in rows}
    steered = {(visit["steered_y"], visit["steered_x"]) for visit in flown.result.visits}
    assert steered <= {(row["cur_y_shift"], row["cur_x_shift"]) for row in rows}
    assert all(row["cur_y_offset"] == pytest.approx(row["cur_y_shift"]) for row in rows)  # A pixel is 1 um.


def test_the_registered_cube_is_one_product(flown):
    np.testing.assert_allclose(rebuilt(flown), flown.result.cube, atol=1e-12)


@pytest.mark.slow
def test_stepped_points_follow_the_sample_through_a_pause():
    scan = moving("step")
    scan.run_until_pause(lambda msg: scan.bl.exposure_count == 1000 and msg.command == "create", **FOLLOW)
    result = scan.RE.resume().plan_result
    assert_followed(result)
    assert result.retakes == 1
    assert "break" in [row["cur_kind"] for row in scan.stream("cur_log")]
    assert_same(replay(scan.documents), result, exact=True)


def test_documents_that_went_through_json_give_the_same_registered_cube(flown):
    loaded = replay(json.loads(json.dumps(flown.documents, default=np.ndarray.tolist)))
    assert_same(loaded, flown.result, exact=True)
    np.testing.assert_equal(loaded.visits, flown.result.visits)
    assert loaded.seconds == flown.result.seconds


@pytest.mark.parametrize("share", [0.35, 0.8])
def test_a_killed_scan_finds_the_sample_again(flown, share):
    scan = moving()
    late = share * flown.bl.exposure_count
    scan.run_until_pause(lambda msg: scan.bl.exposure_count > late, **FOLLOW, unit="line")
    killed, before = replay(scan.documents), scan.bl.exposure_count
    scan.RE.halt()
    scan.documents.clear()
    result = scan.run(**FOLLOW, unit="line", resume_from=killed)
    assert_followed(result)
    assert round(killed.fraction * killed.cube.size) >= before - killed.shape[2]
    fresh = (result.fraction - killed.fraction) * result.cube.size
    assert scan.bl.exposure_count - before == pytest.approx(fresh)
    steering = [[(row["steered_y"], row["steered_x"]) for row in each.visits] for each in (result, killed)]
    assert steering[0][: len(steering[1])] == steering[1]
    assert_same(replay(scan.documents), result, exact=True)


def test_locks_and_steering_are_inherited(flown):
    result = moving().run(**FOLLOW, unit="line", resume_from=flown.result)
    assert any(block.lock for block in flown.result._record.ledger.blocks())
    assert_inherited(result, flown.result)


@pytest.mark.parametrize("offset", [0.0, 0.25])
def test_steering_stops_at_a_motor_limit(offset):
    scan, places = moving(), []
    motor, bottom = scan.bl.stage.y, scan.args[4]
    motor._limits = (bottom - 0.2, 100)
    motor.subscribe(lambda value, **_: places.append(value), run=False)
    result = scan.run(**FOLLOW, unit="line", max_fraction=0.7, per_energy=lambda: (offset, 0.0))
    assert bottom - 0.2 <= min(places) <= bottom - 0.19
    assert min(visit["steered_y"] for visit in result.visits) == pytest.approx(-0.2 - offset, abs=0.01)
    assert max(abs(visit["steered_x"]) for visit in result.visits) > 1


def test_it_stops_on_an_edge_map_while_following():
    # In a smaller field this smooth, chemistry cannot be told from a shift, and the bound is withheld.
    sample = phantom((40, 40, 40), species=2, counts=None, seed=2)
    low, high = sample.energies[[0, -1]]
    edge = {"kind": "edge", "pre": [low, 7100], "post": [7200, high], "edge": [7105, 7140], "tolerance": 0.3}
    scan = Scan("array", sample=sample, **MOVES)
    result = scan.run(drift="follow", threshold=None, unit="line", targets=[edge])
    found = result.map()
    assert (result.stop_reason, result.registered) == ("threshold", True)
    assert found.bound <= 0.3
    assert scan.stream("target_error")[-1]["upper"] == found.bound
    still = simulate(sample.clean, sample.energies, threshold=1e-4, seed=0).map(edge).value

    def error(shift):  # No scan can know where the sample "really" is.
        places = np.indices(found.value.shape) + MARGIN + shift[:, None, None]
        expected = ndimage.map_coordinates(still, places, order=1, mode="nearest")
        return np.sqrt(np.nanmean((found.value - expected) ** 2))

    assert optimize.brute(error, [(-3, 3)] * 2, Ns=7, full_output=True)[1] <= 0.3
    np.testing.assert_array_equal(replay(scan.documents).map().upper, found.upper)
