"""Scans that choose their dwell. Every reading counts fresh photons, and errors are against the sample."""

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import PhotonSource, phantom
from tests.core.cases import DWELL, EDGE, SLOW, trial
from tests.core.scans import covers, rare, requests

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
SAMPLE = phantom((50, 32, 32), seed=1, species=3, counts=1000)
#: The error of a full scan of it.
NOISE = 1000**-0.5


def error(cube, clean=SAMPLE.clean):
    return np.linalg.norm(cube - clean) / np.linalg.norm(clean)


def run(source=None, **options):
    source = source or PhotonSource(SAMPLE, seed=0)
    return simulate(source, SAMPLE.energies, **{"dwell": DWELL, "seed": 0} | options)


@pytest.mark.parametrize(("case", "limit"), [("free: specks", 0.04), ("free: edge map, specks", 0.5)])
@pytest.mark.slow
def test_smoothing_gives_no_false_stops_on_grains_of_one_or_two_pixels(case, limit):
    trials = [trial(case, "pixel", seed, (40, 28, 28), limit) for seed in range(30)]
    assert rare(sum(each.above_bound for each in trials), 30)
    assert sum(each.certified for each in trials) >= 27
    assert "map" not in case or covers([each.covered for each in trials])


def test_grains_of_one_or_two_pixels_stay_within_the_bound():
    for seed in range(3):
        found = trial("free: specks", "pixel", seed, (40, 28, 28), 0.04)
        assert found.error <= found.bound <= found.limit


@UNITS
@pytest.mark.parametrize("seed", range(2))
def test_a_full_scans_quality_is_certified_and_every_photon_is_counted(unit, seed):
    source = PhotonSource(SAMPLE, seed=seed)
    result = run(source, threshold=NOISE, unit=unit, seed=seed)
    assert error(result.cube) <= result.upper <= NOISE
    assert result.noise_floor == pytest.approx(NOISE, rel=0.1)
    np.testing.assert_allclose(result.dose, source.dose)
    assert result.fraction == pytest.approx(source.dose.mean())


@UNITS
@pytest.mark.slow
def test_a_full_scans_quality_takes_a_small_part_of_its_dose(unit):
    results = [
        run(PhotonSource(SAMPLE, seed=seed), threshold=NOISE, unit=unit, seed=seed) for seed in range(5)
    ]
    assert all(error(each.cube) <= each.upper <= NOISE for each in results)
    assert np.mean([each.fraction for each in results]) < 0.1


def test_with_no_goal_it_aims_at_a_full_scans_quality():
    result = run()
    assert result.stop_reason == "converged"
    assert error(result.cube) <= result.upper <= result.noise_floor


def test_it_counts_longer_than_the_full_dwell_where_the_goal_needs_that():
    result = run(threshold=NOISE / 3, max_fraction=1, max_dose=10)
    assert error(result.cube) <= result.upper < result.noise_floor
    assert max(each.dwells.max() for each in requests(result)) > 1


@pytest.mark.slow
def test_it_counts_again_where_the_range_is_too_short():
    result = run(threshold=0.04, dwell=DWELL | {"max": 0.001})
    assert result.stop_reason == "threshold"
    assert max(each.dwells.max() for each in requests(result)) == pytest.approx(0.1)
    assert len(requests(result, "image")) > len(requests(run(threshold=0.04), "image"))


@UNITS
@pytest.mark.parametrize(("max_dose", "reason"), [(0.25, "threshold"), (0.025, "budget")])
def test_no_pixel_gets_more_than_max_dose(unit, max_dose, reason):
    source = PhotonSource(SAMPLE, seed=0, hot_readings=[400, 1500])
    result = run(source, threshold=0.04, unit=unit, max_dose=max_dose)
    assert source.dose.max() <= max_dose
    assert result.stop_reason == reason
    assert reason == "threshold" or f"max_dose={max_dose}" in result.warnings[0]


@UNITS
def test_max_dose_holds_at_a_fixed_dwell_too(unit):
    source = PhotonSource(SAMPLE, seed=0)
    result = run(source, threshold=0.01, unit=unit, dwell=None, max_dose=0.5)
    assert source.dose.max() <= 0.5
    np.testing.assert_allclose(result.dose, source.dose)
    assert result.stop_reason == "budget"
    assert error(result.cube) <= result.upper


def test_read_noise_is_learned_and_not_told():
    sources = (PhotonSource(SAMPLE, seed=0, read_noise=each) for each in (0, 10))
    quiet, noisy = (run(source, threshold=NOISE, max_fraction=1) for source in sources)
    assert error(noisy.cube) <= noisy.upper <= NOISE
    assert noisy.fraction > quiet.fraction


@pytest.mark.slow
def test_one_count_at_the_full_dwell_is_enough():
    for seed in range(3):
        result = run(PhotonSource(SAMPLE, photons=1, seed=seed), threshold=0.5, seed=seed)
        assert error(result.cube) <= result.upper <= 0.5


def test_max_time_is_kept():
    result = run(costs=SLOW, max_time=600)
    assert 400 < result.seconds <= 600
    assert error(result.cube) <= result.upper


@pytest.mark.slow
def test_a_moving_sample_is_followed():
    found = trial("free: moving", "pixel", 0)
    assert found.error <= found.bound <= found.limit


def test_each_region_and_signal_meets_its_own_bound():
    samples = {name: phantom((50, 32, 32), seed=1, element=name, counts=2000) for name in ("Fe", "Nd")}
    labels = np.repeat([1, 2], 16) * np.ones((32, 1), int)
    sources = {name: PhotonSource(each, seed=seed) for seed, (name, each) in enumerate(samples.items())}
    result = run(sources, threshold=0.04, mask=labels)
    assert result.stop_reason == "threshold"
    for name, found in result.signals.items():
        for label, bound in found.regions.items():
            inside = labels == label
            assert error(found.cube[:, inside], samples[name].clean[:, inside]) <= bound.upper <= 0.04


def test_a_scan_is_carried_on_and_serves_as_a_prior():
    source = PhotonSource(SAMPLE, seed=0)
    first = run(source, threshold=2 * NOISE)
    more = run(source, threshold=NOISE, targets=EDGE, resume_from=first)
    assert error(more.cube) <= more.upper <= NOISE
    np.testing.assert_allclose(more.dose, source.dose)
    again = run(PhotonSource(SAMPLE, seed=1), threshold=NOISE, prior=more, seed=1)
    assert error(again.cube) <= again.upper <= NOISE
    assert again.fraction < more.fraction


def test_a_shut_shutter_is_not_certified():
    dark = PhotonSource(np.full((50, 20, 20), 0.1), SAMPLE.energies, photons=1000, components=None, seed=0)
    assert run(dark, threshold=0.03).stop_reason == "no_signal"


def test_what_has_no_dwell_is_refused():
    with pytest.raises(ValueError, match="An array has no dwell"):
        simulate(SAMPLE.cube, SAMPLE.energies, dwell=DWELL)


@pytest.mark.slow
def test_the_bound_holds_on_a_few_particles_and_they_are_not_accused():
    scans = [trial("free: particles", "pixel", seed) for seed in range(70000, 70040)]
    assert rare(sum(each.above_bound for each in scans), len(scans))
    assert rare(sum(not each.certified for each in scans), len(scans))
