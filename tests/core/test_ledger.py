from dataclasses import fields, replace

import numpy as np
import pytest

from bluesky_cur.core._settings import Settings
from bluesky_cur.core.readings import Request, Role, approach, image, price
from tests.core.ledgers import measured, sweep

CUBE = np.arange(1, 49.0).reshape(4, 3, 4)
SWEEP = sweep(range(4), [6, 7], [0.25, 0.5], skeleton=np.array([1]))


def test_crossings_are_measured_and_each_pixel_has_its_role():
    ledger = measured(CUBE, image(3), SWEEP, image(0))
    assert ledger.dose == 12 + 4 * 3 + 12
    step = ledger.steps[1]
    assert step.blocks[3].pixels.tolist() == [1, 6, 7]
    assert step.roles(ledger.settings, np.array([1, 6])).tolist() == [Role.SKELETON, Role.PROBE]
    assert ledger.peak_doses() == [1 / 4, 5 / 4, 6 / 4]


def test_an_image_leaves_out_the_units_that_it_spares():
    ledger = measured(CUBE, replace(image(0), spared=np.array([1])), unit="line")
    assert ledger.doses().tolist() == [1] * 4 + [0] * 4 + [1] * 4
    assert not ledger.excluded.any()


def test_second_readings_are_whole_lines_and_count_as_dose_as_was_forecast():
    cube, request = np.ones((4, 8, 3)), replace(image(0), again=0.25, dwells=np.array([0.5]))
    doses = measured(cube, request).doses().reshape(8, 3)
    assert sorted(doses.tolist()) == [[0.5] * 3] * 6 + [[1] * 3] * 2
    assert price(measured(cube), request)[0] == 15


def test_a_visit_stands_until_it_is_replaced_and_a_test_image_never_does():
    ledger = measured(
        CUBE, image(0, 1), image(1), replace(image(0), replaces=True), replace(image(2), test=True)
    )
    assert [(block.step, block.energy) for block in ledger.standing("image")] == [(0, 1), (1, 1), (2, 0)]


@pytest.mark.parametrize(("max_dose", "expected"), [(1, [True, False]), (None, [True, True])])
def test_only_a_max_dose_that_was_given_forbids_a_retake(max_dose, expected):
    ledger = measured(CUBE, SWEEP, max_dose=max_dose)
    assert ledger.spares(0, np.array([0, 1]), 1.0).tolist() == expected


def test_a_longer_dwell_is_more_dose():
    assert measured(CUBE, image(3), costs={"dwell": [1, 1, 1, 5]}).fraction == 5 / 8


def test_a_pixel_that_stays_bad_is_excluded_and_not_asked_for_again():
    ledger = measured(CUBE)
    ledger.open(image(0))
    ledger.record(0, np.arange(12), np.where(np.arange(12) < 2, np.nan, 1))
    ledger.record(0, 1, 5.0, retake=True)
    ledger.close()
    assert (np.flatnonzero(ledger.excluded).tolist(), ledger.retakes, ledger.dose) == ([0], 1, 13)
    ledger.open(image(1))
    assert ledger.missing(1).tolist() == list(range(1, 12))


def test_a_second_look_replaces_only_a_reading_that_it_contradicts():
    ledger = measured(CUBE)
    ledger.open(image(0))
    ledger.record(0, [0, 1], [100.0, 100.0])
    ledger.record(0, [0, 1], [98.0, 3.0], role=Role.LOOK)
    assert ledger.pending.blocks[0].values[0, :2].tolist() == [100, 3]


def test_the_readings_that_find_the_sample_are_kept_apart_from_the_image():
    ledger = measured(CUBE)
    ledger.open(image(0))
    ledger.record(0, [4, 5], [1.0, 2.0], role=Role.LOCK, shift=(0.5, 0))
    block = ledger.pending.blocks[0]
    assert (block.lock.values.tolist(), block.lock.shift, block.read.any()) == ([[1, 2]], (0.5, 0), False)


def test_a_copy_does_not_see_later_readings():
    ledger = measured(CUBE)
    ledger.open(image(0))
    twin = ledger.copy()
    ledger.record(0, 0, 1.0)
    assert (twin.fraction, ledger.fraction) == (0, 1 / 48)


def test_an_energy_is_approached_as_a_full_scan_does():
    up, down = (Settings.checked(energies, (3, 4)) for energies in ([1, 2, 3, 4], [4, 3, 2, 1]))
    assert [approach(up, *move) for move in [(3, 2), (0, 2), (3, 0), (None, 3)]] == [1, None, None, 2]
    assert approach(down, 3, 1) == 0


def test_a_request_survives_json():
    arrays = {"repeats": [2], "spared": [3], "regions": [4], "dwells": [0.1, 1 / 3, 1, 2]}
    request = replace(
        SWEEP, replaces=True, test=True, again=0.3, **{k: np.array(v) for k, v in arrays.items()}
    )
    restored = Request.from_json(request.to_json())
    for item in fields(Request):
        np.testing.assert_equal(getattr(restored, item.name), getattr(request, item.name))
