"""Scans against the clock, and the energies that they skip."""

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import phantom
from tests.core.cases import EDGE, SLOW, edge_map, trial
from tests.core.scans import Microscope, rare, requests

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
SAMPLE = phantom((120, 32, 32), seed=1, energies="uneven")


def run(sample=SAMPLE, **options):
    return simulate(sample.cube, sample.energies, **{"seed": 0, "costs": SLOW} | options)


def swept(result):
    return np.isin(result.energies, [visit["energy"] for visit in result.visits])


@pytest.mark.parametrize("costs", [None, SLOW], ids=["assumed", "slow"])
def test_energies_are_skipped(costs):
    result = run(threshold=0.03, costs=costs)
    assert (result.stop_reason, swept(result).mean() < 0.7) == ("threshold", True)
    assert np.linalg.norm(result.cube - SAMPLE.cube) / np.linalg.norm(SAMPLE.cube) <= 0.03


def test_the_peaks_of_references_are_never_skipped():
    for position in range(9, 13):
        reference = SAMPLE.references[:, 0] + 0.3 * (np.arange(120) == position)
        assert swept(run(threshold=0.05, references=reference))[position]


@pytest.mark.slow
def test_a_peak_as_narrow_as_the_core_hole_gives_no_false_stops():
    kinds = [(unit, (energies, 30, 30)) for unit in ("pixel", "line") for energies in (80, 162)] * 8
    trials = [trial("narrow peak", unit, seed, shape) for seed, (unit, shape) in enumerate(kinds)]
    assert rare(sum(each.above_bound for each in trials), 32)
    assert rare(sum(not each.certified for each in trials), 32)


@UNITS
@pytest.mark.parametrize("minutes", [7, 12, 20])
def test_max_time_is_used_and_kept_with_a_bound(unit, minutes):
    result = run(max_time=60 * minutes, unit=unit)
    assert result.seconds <= 60 * minutes
    assert result.stop_reason == "converged" or result.seconds > 50 * minutes
    assert np.linalg.norm(result.cube - SAMPLE.cube) / np.linalg.norm(SAMPLE.cube) <= result.upper


@pytest.mark.parametrize("threshold", [None, 0.011])
@pytest.mark.parametrize("energy_move", [0.1, 10, 100])
@pytest.mark.slow
def test_no_scan_takes_longer_than_the_full_raster(threshold, energy_move):
    costs = SLOW | {"energy_move": energy_move}
    raster = 120 * (32 * 32 * costs["dwell"] + 32 * costs["line_turnaround"] + energy_move)
    assert run(threshold=threshold, costs=costs).seconds <= raster


def test_there_is_a_forecast_from_the_first_image_on():
    result = run(threshold=0.03)
    assert result.history[0]["forecast_seconds"] == pytest.approx(result.seconds, rel=0.4)


def test_skipping_works_toward_a_map_and_on_a_moving_sample():
    found = run(targets=EDGE | {"tolerance": 0.2}).map()
    error = np.sqrt(np.nanmean((found.value - edge_map(SAMPLE.cube, SAMPLE.energies, EDGE)) ** 2))
    assert max(error, found.bound) <= 0.2
    microscope = Microscope(0, (120, 36, 36), {"energies": "uneven"}, runout=(3, -2), jitter=0.2)
    result = microscope.scan(costs=SLOW, drift="follow")
    assert (result.stop_reason, result.registered, swept(result).all()) == ("threshold", True, False)
    assert microscope.error(result) <= 0.03


def test_test_images_are_scored_against_what_was_predicted_before():
    first = run(threshold=0.03, costs=None)
    result = run(threshold=0.03, costs=None, resume_from=first, test_images=10)
    rows = [row for row in result.history if row["test_error"] > 0]
    energy = next(request for request in requests(result) if request.test).energies[0]
    error = np.linalg.norm(first.cube[energy] - SAMPLE.cube[energy]) / np.linalg.norm(SAMPLE.cube[energy])
    assert len(rows) == 10
    assert rows[0]["test_error"] == pytest.approx(error, rel=0.05)
    # Where no spectrum was read, the spline may have been luckier than it expects.
    ratios = np.array([row["test_error"] / row["test_expected"] for row in rows])
    assert np.sum(ratios < 3 / 2) >= 9
    assert np.median(ratios) > 2 / 3


def test_the_dose_map_adds_up():
    result = run(threshold=0.03, costs={"dwell": np.linspace(0.01, 0.05, 120)})
    assert result.dose.mean() == pytest.approx(result.fraction)
    assert result.fraction < result.dose.max() == result.peak_dose <= 1
