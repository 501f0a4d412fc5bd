import numpy as np
import pytest
from scipy import ndimage

from bluesky_cur import read_cube
from bluesky_cur._cli._align import align_stack
from sim_devices import SimSource, phantom
from tests.sim_devices.scoring import registered_error

SHAPE, MARGIN = (30, 60, 64), 6


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sample(rng, **options):
    return phantom(SHAPE, seed=int(rng.integers(2**31)), **options).clean


def wander(rng, n=SHAPE[0]):
    """Four pixels of runout, four of back and forth, and half a pixel of jitter."""
    t = np.linspace(-0.5, 0.5, n)[:, None]
    swing = 2 * np.sin(2 * np.pi * (t * rng.uniform(1, 2, 2) + rng.random(2)))
    return 4 * t * rng.choice([-1, 1], 2) + swing + rng.normal(0, 0.5, (n, 2))


def scanned(cube, shifts, rng, **conditions):
    seed = int(rng.integers(2**31))
    source = SimSource(cube, range(len(cube)), runout=shifts, margin=MARGIN, seed=seed, **conditions)
    return np.array([source.read(e, *np.indices(source.shape[1:])) for e in range(len(cube))])


def miss(found, shifts):
    """The root mean square distance between the two, but for a shift that all images share."""
    return np.sqrt(np.var(found - shifts, axis=0).sum())


def assert_untouched(stack):
    found = align_stack(stack)
    assert not found.shifts.any()
    assert found.cube is stack
    assert stack[:, *found.field].shape == stack.shape


SAMPLES = {
    "film": ({}, {"counts": 10_000}),
    "particles": ({"particles": 3}, {"counts": 100}),
    "transmission": ({"transmission": True}, {"counts": 10_000, "i0": np.ones(SHAPE[0])}),
    "particles in transmission": (
        {"particles": 3, "transmission": True},
        {"counts": 300, "i0": np.ones(SHAPE[0])},
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_a_wandering_sample_is_found_and_a_still_one_is_left_alone(name, rng):
    options, conditions = SAMPLES[name]
    cube, shifts = sample(rng, **options), wander(rng)
    found = align_stack(scanned(cube, shifts, rng, **conditions))
    above_the_edge = slice(10, None)
    assert miss(found.shifts[above_the_edge], shifts[above_the_edge]) < 0.15
    assert_untouched(scanned(cube, 0 * shifts, rng, **conditions))


def test_the_cube_is_the_still_sample_on_the_common_field(rng):
    cube, shifts = sample(rng), wander(rng).clip(-MARGIN, MARGIN)
    stack = scanned(cube, shifts, rng)
    found = align_stack(stack)
    lost = np.array(stack.shape[1:]) - found.cube.shape[1:]
    assert np.all(np.abs(lost - np.ptp(shifts, axis=0) - 1) < 1.1)
    placed = np.full(stack.shape, np.nan)
    placed[:, *found.field] = found.cube
    assert registered_error(placed, cube, MARGIN)[0] < 0.005 < 0.05 < registered_error(stack, cube, MARGIN)[0]


@pytest.mark.parametrize(("rms", "moved"), [(0.18, False), (0.35, True)])
def test_only_shifts_over_a_quarter_pixel_are_corrected(rms, moved, rng):
    shifts = rms * np.outer((-1) ** np.arange(SHAPE[0]), [0.6, 0.8])
    assert align_stack(scanned(sample(rng), shifts, rng, counts=10_000)).shifts.any() == moved


def test_a_featureless_stack_gets_no_shifts(rng):
    rising = np.linspace(1, 3, SHAPE[0])[:, None, None] * np.ones(SHAPE)
    assert_untouched(rising)
    assert_untouched(np.zeros(SHAPE))
    assert_untouched(np.full(SHAPE, np.nan))
    assert_untouched(rng.poisson(20 * rising))
    assert_untouched(rng.poisson(0.05 * rising))
    assert_untouched(rng.normal(rising + np.linspace(0, 1, SHAPE[2]), 0.05))
    assert_untouched(rising * rng.normal(1, 0.02, (*SHAPE[:2], 1)) + rng.normal(0, 0.01, SHAPE))
    assert_untouched(ndimage.gaussian_filter(rng.normal(size=SHAPE), (0, 1, 1)))


def test_a_jump_of_nearly_a_third_of_the_field_is_found(rng):
    scene = ndimage.gaussian_filter(rng.random((80, 80)), 2)
    stack = np.array([scene[19:79, :60], scene[:60, 19:79]]).repeat(3, axis=0)
    found = align_stack(rng.normal(stack, 0.005))
    np.testing.assert_allclose(found.shifts[-1] - found.shifts[0], [19, -19], atol=0.1)


def test_a_change_of_contrast_is_no_shift(rng):
    below, above = (sample(rng, grains=200)[-1] for _ in range(2))
    past = (np.arange(SHAPE[0]) >= 12)[:, None, None]
    assert_untouched(np.where(past, above, below) + rng.normal(0, 0.02, SHAPE))

    shifts = wander(rng)
    inverting = scanned(np.where(past, 5 - above, 1 + above), shifts, rng, noise=0.005)
    assert miss(align_stack(inverting).shifts, shifts) < 0.1


def test_stripes_are_not_moved_along_themselves(rng):
    stripes = ndimage.gaussian_filter1d(rng.random(SHAPE[1]), 1)[:, None] * np.ones(SHAPE)
    shifts = wander(rng) * [1, 0]
    assert miss(align_stack(scanned(stripes, shifts, rng, counts=10_000)).shifts, shifts) < 0.25


def test_hot_readings_gaps_and_lost_images_do_not_break_the_lock(rng):
    shifts = wander(rng)
    stack = scanned(
        sample(rng), shifts, rng, counts=10_000, hot_rate=1e-3, hot_value=2**32 - 1, nan_rate=0.01
    )
    stack[15], stack[20] = 0, np.nan
    found = align_stack(stack)
    assert miss(*(np.delete(one, [15, 20], axis=0) for one in (found.shifts, shifts))) < 0.15
    assert np.isnan(found.cube[20]).all()
    assert np.mean(np.abs(found.cube) > 10) < 2e-3
    assert np.isnan(found.cube[:15]).mean() == pytest.approx(0.01, rel=0.3)


def test_a_flickering_beam_is_not_taken_for_the_sample(rng):
    cube, shifts = sample(rng, transmission=True), wander(rng)
    flicker = rng.normal(0, 0.01, (SHAPE[0], SHAPE[1] - 2 * MARGIN, 1))
    assert miss(align_stack(scanned(cube, shifts, rng, counts=10_000) + flicker).shifts, shifts) < 0.25
    assert_untouched(scanned(cube, 0 * shifts, rng, counts=10_000) + flicker)


def test_two_wide_images_of_integers_are_enough(rng):
    scene = np.zeros((300, 600))
    scene[200:280, 480:560] = ndimage.gaussian_filter(rng.random((80, 80)) > 0.97, 1.5, output=float)
    stack = rng.poisson(10 + 2000 * np.array([scene, np.roll(scene, (-17, 9), (0, 1))])).astype(np.uint16)
    found = align_stack(stack)
    np.testing.assert_allclose(found.shifts[1] - found.shifts[0], [-17, 9], atol=0.1)
    assert found.cube.dtype == np.float32


@pytest.mark.parametrize("name", ["DS4.hdf5", "als_71214078.hdf5"])
@pytest.mark.slow
def test_a_published_stack_is_left_alone_until_it_is_shaken(real_file, name, rng):
    cube = read_cube(real_file(name)).values[::2]
    assert_untouched(cube)
    shifts = wander(rng, len(cube))
    found = align_stack(scanned(cube, shifts, rng))
    bright = cube.std(axis=(1, 2)) > 0.3 * cube.std(axis=(1, 2)).max()
    assert miss(found.shifts[bright], shifts[bright]) < 0.25


def test_small_stacks_pass_and_bad_ones_are_refused(rng):
    assert_untouched(rng.random((1, 30, 30)))
    assert_untouched(rng.random((9, 1, 30)))
    assert_untouched(rng.random((9, 12, 12)))
    for shape, message in (
        ((30, 30), "energy, y, x"),
        ((0, 30, 30), "non-empty"),
        ((3001, 2, 2), "at most 3000"),
    ):
        with pytest.raises(ValueError, match=message):
            align_stack(np.zeros(shape))
