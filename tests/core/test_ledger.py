import numpy as np

from bluesky_cur.core._settings import Settings
from bluesky_cur.core.readings import Ledger, Request, Role, approach, image

CUBE = np.arange(1, 49.0).reshape(4, 12)
SCATTERED = {"scattered": np.array([0, 2, 3, 11]), "scattered_counts": np.array([1, 2, 0, 1])}
SWEEP = Request(
    "sweep", np.arange(4), np.array([1]), np.array([6, 7]), np.array([0.25, 0.5]),
    scattered_probabilities=np.full(4, 0.1), **SCATTERED,
)  # fmt: skip


def measured(*requests, **options):
    ledger = Ledger(Settings.checked(np.arange(4), (3, 4), max_fraction=1, **options))
    for request in requests:
        ledger.open(request)
        for energy in request.energies.tolist():
            pixels = ledger.missing(energy)
            ledger.record(energy, pixels, CUBE[energy, pixels])
        ledger.close()
    return ledger


def test_crossings_are_measured_and_each_visit_has_its_own_scattered_probes():
    ledger = measured(image(3), SWEEP, image(0))
    assert ledger.dose == 12 + 4 * 3 + 4 + 12
    step = ledger.steps[1]
    assert step.blocks[1].pixels.tolist() == [1, 2, 3, 6, 7]
    assert step.roles(ledger.settings, np.array([1, 2, 6])).tolist() == [
        Role.SKELETON,
        Role.SCATTERED,
        Role.PROBE,
    ]


def test_a_longer_dwell_is_more_dose():
    assert measured(image(3), costs={"dwell": [1, 1, 1, 5]}).fraction == 5 / 8


def test_a_pixel_that_stays_bad_is_excluded_and_not_asked_for_again():
    ledger = measured()
    ledger.open(image(0))
    ledger.record(0, np.arange(12), np.where(np.arange(12) < 2, np.nan, 1))
    ledger.record(0, 1, 5.0, retake=True)
    ledger.close()
    assert (np.flatnonzero(ledger.excluded).tolist(), ledger.retakes, ledger.dose) == ([0], 1, 12)
    ledger.open(image(1))
    assert ledger.missing(1).tolist() == list(range(1, 12))


def test_a_second_look_replaces_only_a_reading_that_it_contradicts():
    ledger = measured()
    ledger.open(image(0))
    ledger.record(0, [0, 1], [100.0, 100.0])
    ledger.record(0, [0, 1], [98.0, 3.0], role=Role.LOOK)
    assert ledger.pending.blocks[0].values[0, :2].tolist() == [100, 3]


def test_the_readings_that_find_the_sample_are_kept_apart_from_the_image():
    ledger = measured()
    ledger.open(image(0))
    ledger.record(0, [4, 5], [1.0, 2.0], role=Role.LOCK, shift=(0.5, 0))
    block = ledger.pending.blocks[0]
    assert (block.lock.values.tolist(), block.lock.shift, block.read.any()) == ([[1, 2]], (0.5, 0), False)


def test_a_copy_does_not_see_later_readings():
    ledger = measured()
    ledger.open(image(0))
    twin = ledger.copy()
    ledger.record(0, 0, 1.0)
    assert (twin.fraction, ledger.fraction) == (0, 1 / 48)


def test_an_energy_is_approached_as_a_full_scan_does():
    up, down = (Settings.checked(energies, (3, 4)) for energies in ([1, 2, 3, 4], [4, 3, 2, 1]))
    assert [approach(up, *move) for move in [(3, 2), (0, 2), (3, 0), (None, 3)]] == [1, None, None, 2]
    assert approach(down, 3, 1) == 0


def test_a_request_survives_json():
    np.testing.assert_equal(
        vars(Request.from_json(SWEEP.to_json())),
        {k: v for k, v in vars(SWEEP).items() if k in SWEEP.__dataclass_fields__},
    )
