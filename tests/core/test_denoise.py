import numpy as np
import pytest
from scipy import ndimage

from bluesky_cur.core.model import denoise

SIDE = 96
PIXELS = np.arange(SIDE**2)
NOISE = np.array([[0.5], [1.0], [2.0]])
MIXING = np.array([[1.0, 0.2], [0.7, 0.9], [-0.3, 1.5]])


def textured(width, rng):
    """Three images of two species, whose maps have unit variance and vary over this many pixels."""
    maps = ndimage.gaussian_filter(rng.normal(size=(2, SIDE, SIDE)), (0, width, width)).reshape(2, -1)
    return 7 + MIXING @ (maps / maps.std(axis=1, keepdims=True))


def denoised(values, variances, pixels=PIXELS, guides=(), n_columns=SIDE):
    even, guides = np.full(pixels.size, 1 / pixels.size), np.vstack([np.ones(pixels.size), *guides])
    return denoise(values, np.broadcast_to(variances, values.shape), even, pixels, n_columns, guides)


def test_with_no_pattern_in_space_it_is_wieners_filter():
    rng, noise = np.random.default_rng(0), np.diag(NOISE.ravel())
    values = rng.normal(7 + MIXING @ rng.normal(size=(2, 400**2)), np.sqrt(NOISE))
    found, left = denoised(values, NOISE, np.arange(400**2), n_columns=400)
    taken = noise @ np.linalg.inv(MIXING @ MIXING.T + noise)
    assert np.sqrt(np.mean((found - values + taken @ (values - 7)) ** 2)) < 0.02
    np.testing.assert_allclose(left, noise - taken @ noise, atol=0.02)


@pytest.mark.parametrize("width", [0, 1, 2])
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "disc"])
def test_the_noise_that_it_says_is_left_is_the_true_error(width, masked):
    rng, (y, x) = np.random.default_rng(0), np.divmod(PIXELS, SIDE)
    pixels = PIXELS[np.hypot(y - 50, x - 50) < 44] if masked else PIXELS
    stated, errors = np.zeros((2, 3))
    for truth in (textured(width, rng)[:, pixels] for _ in range(20)):  # One image's figure scatters by 15%.
        found, left = denoised(rng.normal(truth, np.sqrt(NOISE)), NOISE, pixels)
        stated += np.diag(left)
        errors += np.mean((found - truth) ** 2, axis=1)
    np.testing.assert_allclose(stated, errors, rtol=0.2)


@pytest.mark.parametrize("width", [0, 1, 4])
@pytest.mark.parametrize("level", [1e-4, 0.1, 100])
def test_no_image_is_made_worse(width, level):
    rng = np.random.default_rng(0)
    truth = textured(width, rng)
    variances = level * NOISE * (truth / 7) ** 2
    values = rng.normal(truth, np.sqrt(variances))
    errors = [np.mean((each - truth) ** 2, axis=1) for each in (denoised(values, variances)[0], values)]
    assert (errors[0] < errors[1]).all()


def test_a_smooth_sample_loses_most_of_its_noise():
    rng = np.random.default_rng(0)
    truth = textured(6, rng)
    found, _ = denoised(rng.normal(truth, np.sqrt(NOISE)), NOISE)
    assert (np.mean((found - truth) ** 2, axis=1) < 0.05 * NOISE.ravel()).all()


def test_a_grain_of_one_pixel_is_not_smoothed_away():
    values = np.random.default_rng(0).normal(7, 1, (1, SIDE**2))
    values[0, 5000] = 37
    assert denoised(values, 1.0)[0][0, 5000] >= 37 - 4


def test_a_guide_that_holds_the_pattern_takes_out_the_noise():
    rng = np.random.default_rng(0)
    truth = textured(0, rng)
    found, _ = denoised(rng.normal(truth, np.sqrt(NOISE)), NOISE, guides=truth[:2])
    assert (np.mean((found - truth) ** 2, axis=1) < 0.01 * NOISE.ravel()).all()


def test_images_without_noise_are_left_as_they_are():
    truth = textured(1, np.random.default_rng(0))
    found, left = denoised(truth.copy(), 0.0)
    np.testing.assert_array_equal(found, truth)
    assert not left.any()
