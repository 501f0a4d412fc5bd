"""The beam and the detector: what can be corrected is, and otherwise the bound is withheld."""

from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import PhotonSource, phantom
from tests.core.scans import Microscope, requests

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])


@UNITS
@pytest.mark.slow
def test_steady_scans_are_neither_flagged_nor_registered(unit):
    for seed, (counts, threshold) in enumerate([(1e4, 0.03), (200, 0.1), (30, None)] * 6):
        result = Microscope(seed, counts=counts).scan(unit=unit, threshold=threshold)
        assert not (result.stop_reason == "inconsistent" or result.registered)


@UNITS
@pytest.mark.parametrize(
    "fault",
    [{"flown_gain": 1.03}, {"backlash": 0.5}, {"hot_readings": [400, 1500]}, {"dips": [(500, 100, 0)]}],
    ids=lambda fault: next(iter(fault)),
)
@pytest.mark.slow
def test_what_can_be_corrected_is(unit, fault):
    withheld = 0
    for seed in range(3):
        microscope = Microscope(seed, **fault)
        result = microscope.scan(unit=unit)
        withheld += result.stop_reason == "inconsistent"
        assert result.stop_reason == "inconsistent" or max(microscope.error(result), result.upper) <= 0.03
    # A sweep's few lines can miss the rows that the first image lost.
    assert withheld <= (unit == "line" and "dips" in fault)


@pytest.mark.parametrize("threshold", [0.03, 0.06])
def test_the_gain_of_images_is_reported(threshold):
    """Even if there are so few images that a wandering beam could nearly do the same."""
    result = Microscope(0, flown_gain=1.05).scan(threshold=threshold)
    gains = [visit["gain"] for visit in result.visits if visit["kind"] == "image"]
    assert np.median(gains) == pytest.approx(1.05, abs=0.01)
    assert any("scaled" in warning for warning in result.warnings)


@UNITS
@pytest.mark.parametrize(
    "fault",
    [
        {"top_up": 0.15, "top_up_period": 17},
        {"dips": [(1500, 400, 0.5)]},
        {"dips": [(1800, 100, 0)]},
        {"reduction": 4.0, "reduction_dose": 30},
        {"damage": 0.003},
    ],
    ids=["top-ups", "half the beam", "no beam", "photoreduction", "mass loss"],
)
def test_what_cannot_be_corrected_is_not_certified(unit, fault):
    doses = []
    for seed in range(3):
        microscope = Microscope(seed, **fault)
        result = microscope.scan(unit=unit)
        assert result.stop_reason != "threshold" or microscope.error(result) <= 0.03
        doses.append(result.fraction)
        if result.stop_reason == "inconsistent":
            assert np.isnan(result.upper)
            assert "withheld" in result.warnings[0]
    assert np.median(doses) < 0.3


def test_top_ups_are_named_and_a_monitor_cures_them():
    fault = {"top_up": 0.15, "top_up_period": 17}
    assert sum("monitor" in "".join(Microscope(seed, **fault).scan().warnings) for seed in range(4)) >= 3
    assert Microscope(0, monitor=True, **fault).scan().stop_reason == "threshold"


def test_a_real_hot_grain_reads_the_same_again_and_stays():
    sample = phantom((50, 30, 30), species=2)
    cube = sample.cube.copy()
    cube[:, 11, 12] *= 8
    result = simulate(cube, sample.energies, threshold=0.03, seed=0)
    assert result.visits[0]["second_looks"] >= 1
    np.testing.assert_allclose(result.spectrum(11, 12), cube[:, 11, 12], atol=0.05 * cube[:, 11, 12].max())


def test_a_check_with_no_valid_reading_does_not_pass():
    sample = phantom((50, 32, 32))
    good = simulate(sample.cube, sample.energies, threshold=0.03, seed=0)
    result = simulate(sample.cube * np.nan, sample.energies, threshold=0.03, resume_from=good)
    assert result.stop_reason == "inconsistent"
    assert "no valid reading" in result.warnings[0]


@UNITS
def test_a_finished_scan_is_not_certified_on_another_sample(unit):
    for seed in range(5):
        first = Microscope(seed).scan(unit=unit)
        again = Microscope(seed + 100).scan(unit=unit, seed=seed, resume_from=first)
        assert (again.stop_reason, np.isnan(again.upper)) == ("inconsistent", True)
        assert again.fraction < first.fraction + 0.01
        np.testing.assert_allclose(again.cube, first.cube)


@UNITS
@pytest.mark.parametrize("dip", [(1500, 400, 0.5), (2600, 10**6, 0)], ids=["in the sweep", "from then on"])
@pytest.mark.slow
def test_an_inconsistent_scan_is_salvaged_once_the_beam_is_back(unit, dip):
    for seed in range(3):
        spoilt = Microscope(seed, dips=[dip]).scan(unit=unit)
        microscope = Microscope(seed)
        result = microscope.scan(unit=unit, resume_from=spoilt, max_fraction=1, max_dose=3)
        assert result.stop_reason == "threshold"
        assert microscope.error(result) <= 0.03


@UNITS
@pytest.mark.parametrize("axes", [1, 2, (1, 2)])
@pytest.mark.slow
def test_a_flipped_sample_does_not_pass_for_a_shifted_one(unit, axes):
    for seed in range(1, 4):
        sample = phantom((40, 30, 30), seed=seed)
        options = {"energies": sample.energies, "unit": unit, "seed": seed}
        first = simulate(sample.cube, threshold=0.05, **options)
        again = simulate(np.flip(sample.cube, axes), threshold=0.04, resume_from=first, **options)
        assert (again.stop_reason, len(again.history)) == ("inconsistent", len(first.history) + 1)


@pytest.mark.parametrize("length", [3, 15, 120, 500])
def test_a_brief_loss_of_beam_is_taken_again_wherever_it_falls(length):
    for seed, first in enumerate(range(40, 4000, 490)):
        microscope = Microscope(seed, dips=[(first, length, 0)])
        result = microscope.scan(max_dose=2, max_fraction=1)
        assert result.stop_reason == "threshold"
        assert microscope.error(result) <= 0.03


@pytest.mark.parametrize("sample", [{"grains": 30}, {"layers": 3}, {"particles": 4, "transmission": True}])
def test_what_is_really_dark_is_not_taken_again(sample):
    results = [Microscope(seed, sample=sample).scan(threshold=0.08) for seed in range(4)]
    assert sum(request.replaces for result in results for request in requests(result)) <= 1


def test_a_crystal_that_diffracts_is_named_and_a_narrow_peak_is_not():
    sample = phantom((80, 30, 30), energies="uneven", peak=0.6)
    assert simulate(PhotonSource(sample, seed=0), sample.energies, threshold=0.03, seed=0).warnings == []
    cube = sample.cube.copy()
    cube[-1, 10:13, 10:13] += 2 * cube[-1].mean()
    assert "diffracts" in " ".join(simulate(cube, sample.energies, threshold=0.03, seed=0).warnings)


@pytest.mark.parametrize("louder", [4, 60])
def test_a_glitch_that_a_monitor_divides_out_is_only_noise(louder):
    for seed in range(4):
        sample, rng = phantom((20, 14, 14), seed=seed, species=2), np.random.default_rng(seed)
        noise = 0.007 * sample.clean.mean() * np.where(np.isin(np.arange(20), [6, 7, 8, 9]), louder, 1)

        def read(energy, y, x, clean=sample.clean, noise=noise, rng=rng):
            return rng.normal(clean[energy, y.astype(int), x.astype(int)], noise[energy])

        source = SimpleNamespace(shape=sample.clean.shape, read=read)
        result = simulate(source, sample.energies, threshold=0.03, max_fraction=1, seed=seed)
        assert result.stop_reason == "threshold" or (louder > 4 and result.stop_reason == "budget")
        assert np.linalg.norm(result.cube - sample.clean) <= result.upper * np.linalg.norm(sample.clean)
