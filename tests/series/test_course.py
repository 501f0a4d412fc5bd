"""The mean of a map from step to step, and the spectra of regions, against the phantom's own."""

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur._series._course import course_of
from sim_devices import phantom
from tests.benchmarks import changes, results
from tests.core.scans import covers

SHAPE = (40, 20, 20)


@pytest.fixture(scope="module")
def pairs():
    """Two steps of each of several samples."""
    found = []
    for seed, case in enumerate(["pixels", "lines", "noise of 4%", "transmission", "grains"]):
        first = results.scan(case, seed, shape=SHAPE, progress=0.0)
        found.append([first, results.scan(case, seed, shape=SHAPE, progress=0.4, prior=first.result)])
    return found


def regions(pairs):
    return [(steps, where) for seed, steps in enumerate(pairs) for where in results.squares(SHAPE[1:], seed)]


def test_a_regions_spectrum_is_no_worse_than_the_cubes_mean_and_its_band_covers(pairs):
    found = [results.band(one, where) for steps, where in regions(pairs) for one in steps]
    ratios, shares = map(np.array, zip(*found, strict=True))
    assert np.nanmean(ratios) <= 1 and np.nanmax(ratios) < 1.5
    assert covers(np.mean(shares <= 1, axis=1)) and results.spare(shares) < 2


@pytest.fixture(scope="module")
def bars(pairs):
    """Errors over their bars: in all regions, and in the large ones."""
    shares, of_large = [], []
    for steps, where in regions(pairs):
        for target in "edge", {"kind": "fractions", "references": steps[0].sample.references[:, :3]}:
            found = [each for step in results.bars(steps, target, where) for each in step]
            shares, of_large = shares + found, of_large + found * bool(where.mean() > 0.25)
    return shares, of_large


def test_error_bars_cover(bars):
    assert covers(np.array(bars[0]) <= 1)


def test_error_bars_are_not_much_wider_than_they_need_be(bars):
    shares, of_large = bars
    assert results.spare(shares) < 2
    assert results.spare(of_large) < 2.5  # The mean of the pixels' own intervals gives about 4.


def test_a_band_and_a_bar_allow_for_what_the_beam_and_time_did():
    bands, bars, where = [], [], np.ones(changes.SHAPE[1:], bool)
    for seed, trouble in enumerate([{"reduction": 0.3}, {"warming": 0.1}, {"reaction": 0.3}] * 2):
        sample = phantom(changes.SHAPE, seed=seed, species=3, energies="uneven")
        one = results.Scan(sample, changes.trial(seed, **trouble).result, sample.clean)
        if np.isfinite(one.result.upper):
            bands.append(np.mean(results.band(one, where)[1] <= 1))
            bars += [share for (share,) in results.bars([one], None, where)]
    assert len(bands) >= 3 and covers(bands) and max(bars) < 1.3


def test_every_step_is_mapped_with_the_first_ones_windows():
    sample = phantom(SHAPE, species=2)
    cubes = sample.cube, sample.cube[np.maximum(np.arange(SHAPE[0]) - 2, 0)]
    first, last = (simulate(cube, sample.energies, threshold=0.03, targets="edge", seed=0) for cube in cubes)
    course = course_of([first, last], None, None)
    assert course.target == first.map().target != last.map().target
    assert course.value[1] == pytest.approx(np.nanmean(last.map(course.target).value))
    assert course.upper[0] < course.lower[1] and len(repr(course)) < 100


def test_a_course_states_the_error_that_its_steps_share(pairs):
    steps = [one.result for one in pairs[0]]
    target = {"kind": "fractions", "references": pairs[0][0].sample.references[:, :2], "shift": 0}
    sure, unsure = (course_of(steps, target | {"energy_error": each}, None) for each in (0, 0.5))
    np.testing.assert_array_equal(sure.value, unsure.value)
    assert not sure.shared.any() and (unsure.shared > 0.05).all()
    assert "in common" in repr(unsure) and "in common" not in repr(sure)


@pytest.mark.slow
@pytest.mark.parametrize("case", results.CASES)
def test_bands_and_bars_cover_at_their_rate_in_each_kind_of_scan(case):
    found = results.figures(case, range(16))
    assert min(found["band covers"], found["bar covers"]) > 0.92 and found["nearer"] > 0.5
    assert max(found["band spare"], found["bar spare"]) < 2.5
