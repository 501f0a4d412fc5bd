import numpy as np

from bluesky_cur.core._choice import image
from bluesky_cur.core._ledger import Ledger
from bluesky_cur.core._request import Request
from bluesky_cur.core._settings import Settings

CUBE = np.arange(4 * 12.0).reshape(4, 12)
SWEEP = Request("sweep", np.arange(4), np.array([1]), np.array([6, 7]), np.array([0.25, 0.5]))


def measured(*requests, **options):
    ledger = Ledger(Settings.checked(np.arange(4), (3, 4), max_fraction=1, **options))
    for request in requests:
        ledger.open(request)
        for energy in request.energies.tolist():
            pixels = ledger.missing(energy)
            ledger.record(energy, pixels, CUBE[energy, pixels])
        ledger.close()
    return ledger


def test_a_crossing_is_measured_once():
    ledger = measured(image(3), SWEEP, image(0))
    assert ledger.planned == 12 + 3 * 3 + 9
    np.testing.assert_equal(ledger.known(0), CUBE[0])
    np.testing.assert_equal(ledger.known_spectrum(6), CUBE[:, 6])


def test_a_flown_image_pays_again_for_known_pixels_but_keeps_their_first_reading():
    ledger = measured(SWEEP, flown=True)
    ledger.open(image(0))
    assert ledger.roles(0, np.array([0, 1])) == ["image", "repeat"]
    ledger.record(0, np.arange(12), np.full(12, -1.0))
    ledger.close()
    assert ledger.planned == 12 + 12
    assert ledger.known(0)[[0, 1]].tolist() == [-1, CUBE[0, 1]]


def test_flights_stay_inside_the_mask():
    ledger = measured(mask=[[1, 1, 0, 1], [1, 1, 1, 1], [0, 0, 0, 0]], flown=True)
    ledger.open(image(0))
    np.testing.assert_equal(ledger.flights(0), ([0, 3, 4], [2, 1, 4]))


def test_a_pixel_that_stays_bad_is_excluded_and_not_asked_for_again():
    ledger = measured()
    ledger.open(image(0))
    ledger.record(0, np.arange(12), np.where(np.arange(12) < 2, np.inf, 1))
    ledger.record(0, 1, 5.0)
    ledger.close()
    assert np.flatnonzero(ledger.excluded).tolist() == [0]
    ledger.open(image(1))
    assert ledger.missing(1).tolist() == list(range(1, 12))


def test_a_copy_does_not_see_later_readings():
    ledger = measured()
    ledger.open(image(0))
    twin = ledger.copy()
    ledger.record(0, 0, 1.0)
    assert (twin.fraction, ledger.fraction) == (0, 1 / 48)


def test_a_request_survives_json():
    np.testing.assert_equal(vars(Request.from_json(SWEEP.to_json())), vars(SWEEP))
