import numpy as np
import pytest
from scipy import ndimage

from bluesky_cur import read_cube, simulate
from bluesky_cur.core.instrument import Pyramid, sight
from bluesky_cur.core.instrument._alignment import _with_lent
from sim_devices import PhotonSource, phantom
from tests.benchmarks import changes
from tests.core.cases import DWELL, trial
from tests.core.scans import Microscope, analysed, rare, requests

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
MOVING = {"runout": (4, -3), "creep": (0.3, 0.2), "jitter": 0.3}


def located(image, references, start=(0.0, 0.0)):
    """An image's shift from references that are all in one place, and its standard error in each axis."""
    shift, references = np.array(start), [Pyramid(each) for each in references]
    for _ in range(6):
        observed, axes, _ = sight(Pyramid(image).patches(), references, np.tile(shift, len(references)))
        design = np.vstack([*axes, 1e-3 * np.eye(2)])
        shift = np.linalg.lstsq(design, np.append(observed, [0, 0]), rcond=None)[0]
    return shift, np.sqrt(np.diag(np.linalg.inv(design.T @ design)))


def test_an_image_is_located_across_a_change_of_contrast():
    cube = phantom((40, 60, 60), seed=1).cube
    shift, _ = located(ndimage.shift(cube[14], (-5.3, 2.6), mode="nearest"), cube[[-1, 20]])
    np.testing.assert_allclose(shift, [5.3, -2.6], atol=0.15)


def test_chemistry_moves_an_image_by_no_more_than_its_stated_error():
    scores = []
    for seed in range(20):
        cube = phantom((40, 24, 24), seed=seed).cube
        shift, error = located(cube[13], cube[[-1]])
        scores += list(shift / error)
    assert rare(np.sum(np.abs(scores) > 2), len(scores))


def test_noise_says_nothing_of_the_shift():
    first, second = np.random.default_rng(0).normal(size=(2, 60, 60))
    assert located(first, [second])[1].min() > 1


@UNITS
@pytest.mark.parametrize("drift", ["register", "follow"])
@pytest.mark.slow
def test_a_moving_sample_is_certified_against_the_still_one(unit, drift):
    for seed in range(4):
        microscope = Microscope(seed, (50, 36, 36), **MOVING)
        result = microscope.scan(unit=unit, drift=drift)
        assert result.registered
        assert np.isfinite(result.cube).all(axis=0).mean() > (0.8 if drift == "follow" else 0.6)
        assert microscope.error(result) <= result.upper <= 0.03


def test_jitter_that_is_ignored_is_not_certified():
    for seed in range(4):
        assert Microscope(seed, (50, 36, 36), **MOVING).scan(drift="ignore").stop_reason != "threshold"


@pytest.mark.slow
def test_the_stripe_of_one_layer_does_not_pass_for_another_that_has_moved():
    for seed in range(8):
        sample = phantom((80, 36, 36), seed=seed, energies="uneven", layers=3)
        result = simulate(
            sample.cube, sample.energies, threshold=0.1, include=sample.energies[20:25], seed=seed
        )
        assert not result.registered


def test_a_contrast_that_no_reference_has_does_not_pass_for_motion(real_file):
    stack = read_cube(real_file("DS4.hdf5"))
    cube, energies = np.array(stack.values, float), stack.energies
    cube[:, 16:23] += np.exp(-((energies[:, None, None] - 7112) ** 2) / 8) * cube[-1, 16:23] / 2
    result = simulate(cube, energies, threshold=0.03, seed=90012)  # These probes find the band 3 pixels away.
    assert (
        max(np.hypot(each["drift_y"], each["drift_x"]) for each in result.visits) < 0.75
    )  # DS4 moves a little.
    assert result.stop_reason == "threshold"


def test_ignoring_the_drift_is_much_worse():
    errors = {}
    for drift in "ignore", "register":
        microscope = Microscope(0, runout=(4, -3))
        errors[drift] = microscope.error(microscope.scan(drift=drift))
    assert errors["ignore"] > 2 * errors["register"]


def test_the_runout_is_given_as_offsets_that_cancel_it():
    microscope = Microscope(0, (50, 36, 36), runout=(4, -3))
    result = microscope.scan(drift="follow")
    true = np.outer(np.linspace(-1, 0, 50), (4, -3))  # but for a wobble, and from the highest energy
    np.testing.assert_allclose(result.runout[15:], true[15:], atol=0.5)


def test_steering_keeps_within_its_reach():
    result = Microscope(0, runout=(4, -3)).scan(drift="follow", max_shift=1.5)
    assert 1 < max(np.hypot(visit["steered_y"], visit["steered_x"]) for visit in result.visits) <= 1.501


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((60, 40, 40), {"counts": 30}),
        ((60, 40, 40), {"particles": 4, "transmission": True}),
        ((30, 400, 400), {}),
    ],
    ids=["noisy", "particles", "smooth"],
)
@pytest.mark.slow
def test_a_still_sample_gets_no_invented_shifts(shape, options):
    for seed in range(3):
        sample = phantom(shape, seed=seed, **options)
        assert not simulate(sample.cube, sample.energies, threshold=0.25, seed=seed).registered


def test_a_raw_stack_is_registered():
    sample = phantom((50, 40, 40), seed=1, jitter=0.8)
    assert simulate(sample.cube, sample.energies, threshold=0.04, seed=0).registered


@pytest.mark.parametrize("drift", ["register", "follow"])
def test_a_scan_that_is_carried_on_finds_the_sample_again(drift):
    for seed in range(3):
        first = Microscope(seed, (50, 36, 36)).scan(threshold=0.05, drift=drift)
        microscope = Microscope(seed, (50, 36, 36), shift=np.tile([2.4, -1.7], (50, 1)))
        result = microscope.scan(threshold=0.02, drift=drift, resume_from=first)
        assert len(requests(result)) > len(requests(first))
        assert result.stop_reason == "threshold"
        assert microscope.error(result) <= 0.02


@pytest.mark.slow
def test_a_lock_that_is_too_poor_is_reported_early():
    """Grains with edges sharper than a pixel cannot be interpolated."""
    results = [
        Microscope(seed, (80, 36, 36), {"grains": 40}, jitter=0.6).scan(threshold=0.02) for seed in range(3)
    ]
    assert {result.stop_reason for result in results} <= {"inconsistent", "noise_floor"}
    assert np.median([result.fraction for result in results]) < 0.2


@pytest.mark.slow
def test_sharp_grains_are_followed():
    """Each visit first finds them, as they cannot be interpolated."""
    for seed in range(2, 4):
        found = trial("moving grains, followed", "pixel", seed)
        assert found.error <= found.bound <= found.limit


def test_chemistry_in_a_smooth_and_noisy_sample_does_not_pass_for_motion():
    """No image locks on the scout, and the visits at the edge then seem to lie 0.6 pixels off."""
    sample = phantom((60, 64, 64), seed=1, counts=1000)
    options = {"threshold": 0.015, "dwell": DWELL, "max_fraction": 0.03, "seed": 1}
    assert not simulate(PhotonSource(sample, seed=1), sample.energies, **options).registered


def test_particles_on_an_empty_field_are_followed_nearly_as_well_as_if_they_held_still():
    options = {"shape": (40, 44, 44), "sample": {"particles": 3, "transmission": True}, "counts": 2000}
    still, moving = Microscope(0, **options), Microscope(0, runout=(5, -4), jitter=0.5, **options)
    held, followed = (each.scan(threshold=0.06, drift="follow") for each in (still, moving))
    assert moving.error(followed) <= min(followed.upper, 1.5 * still.error(held))


@pytest.mark.parametrize("apart", [(0.0, 0.0), (0.3, -0.4), (0.0, 1.0), (-1.0, 0.5)])
def test_the_readings_that_fill_an_images_holes_count_where_they_were_taken(apart):
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 30)), 1.5)
    holes = np.zeros(image.shape, bool)
    holes[[5, 12, 13, 21], 2:-2] = True
    lent = np.where(holes, ndimage.shift(image, np.negative(apart), mode="nearest"), np.nan)
    found = _with_lent(np.where(holes, np.nan, image), lent, np.array(apart))
    np.testing.assert_array_equal(found[~holes], image[~holes])
    assert np.linalg.norm((found - image)[holes]) <= 0.4 * np.linalg.norm((lent - image)[holes]) + 1e-12


@UNITS
def test_a_scan_on_the_grid_can_be_carried_on_by_following(unit):
    """With so few energies, the later images leave out what the panel read before anything was steered."""
    for seed in range(2):
        microscope = Microscope(seed, (24, 28, 28), runout=(4, -3))
        first = microscope.scan(unit=unit, threshold=0.1)
        result = microscope.scan(
            unit=unit, threshold=0.04, drift="follow", max_fraction=0.9, resume_from=first
        )
        assert microscope.error(result) <= result.upper <= 0.04


def smooth_particle(seed):
    """A round particle whose core, off its centre, is another species. That looks much like a shift."""
    sample, rng = phantom((50, 4, 4), seed=seed, species=2), np.random.default_rng(seed)
    y, x = np.indices((60, 60)) / 29.5 - 1
    core = np.exp(-12 * ((y - rng.uniform(-0.3, 0.3)) ** 2 + (x - 0.2) ** 2))
    spectra = 0.2 + np.column_stack([first := sample.references[:, 0], np.append(first[1:], first[-1])])
    clean = np.tensordot(spectra, [1 - core, core], 1) * np.exp(-4 * (y**2 + x**2) ** 1.5)
    return clean + rng.normal(0, 0.016 * np.sqrt(np.mean(clean**2)), clean.shape), sample.energies


@pytest.mark.slow
def test_a_smooth_particle_that_holds_still_is_not_moved():
    wrong = 0
    for seed in range(30):
        cube, energies = smooth_particle(seed)
        result = simulate(cube, energies, threshold=0.03, seed=seed)
        wrong += result.registered or not np.linalg.norm(result.cube - cube) <= 0.03 * np.linalg.norm(cube)
    assert rare(wrong, 30)


@pytest.mark.parametrize("shape", [(50, 10, 36), (50, 36, 7)])
def test_a_narrow_field_is_registered(shape):
    for seed in range(3):
        found = changes.trial(seed, shape=shape, runout=(1.5, 1.5))
        assert found.result.registered and not found.false_stop


def test_what_resampling_blurs_is_in_the_bound():
    for seed in range(3):
        microscope = Microscope(seed, (30, 36, 36), {"grains": 60}, counts=1e6, runout=(0.8, 0.8))
        result = microscope.scan(threshold=None, images=microscope.sample.energies[8::2], max_fraction=1)
        blur = analysed(result).parts[0].certificate().drift ** 0.5
        assert blur == pytest.approx(microscope.error(result), rel=0.5)
        assert microscope.error(result) <= result.upper


@pytest.mark.parametrize(
    ("sample", "faults"),
    [({}, {"top_up": 0.04, "hot_rate": 2e-4}), ({"peak": 0.6, "energies": "uneven"}, {})],
    ids=["top-ups and spikes", "a narrow peak"],
)
@pytest.mark.slow
def test_a_moving_sample_with_another_trouble_is_within_its_bound(sample, faults):
    above = 0
    for seed in range(30):
        microscope = Microscope(seed, (80, 36, 36), sample, **MOVING, **faults)
        result = microscope.scan(drift=("register", "follow")[seed % 2])
        above += microscope.error(result) > result.upper
    assert rare(above, 30)


@pytest.mark.slow
def test_a_raw_stack_of_few_particles_is_nearly_as_good_as_one_that_was_aligned_first():
    ratios = []
    for seed in range(3):
        options = {"shape": (60, 56, 56), "sample": {"particles": 3, "transmission": True}, "counts": 2000}
        still, moving = Microscope(seed, **options), Microscope(seed, runout=(5.5, -5.5), **options)
        aligned, raw = (each.scan(threshold=0.06) for each in (still, moving))
        assert moving.error(raw) <= raw.upper
        ratios.append(moving.error(raw) / still.error(aligned))
    assert np.mean(ratios) < 1.25
