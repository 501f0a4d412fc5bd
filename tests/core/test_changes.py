"""Samples that burn or react, and instruments that creep or lag."""

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import PhotonSource, phantom
from tests.benchmarks.changes import CRITICAL, STRENGTHS, TARGETS, WAYS, trial
from tests.core.cases import DWELL
from tests.core.scans import rare

TROUBLES = [name for name in STRENGTHS if name != "none"]


def ladder(trouble):
    """Two scans at each strength, from harmless to ruinous. They take turns at targets, units and dwells."""
    ways = [(target, *way) for target, way in WAYS if trouble != "lag" or way[0] == "pixel"]
    strengths = enumerate(np.repeat(STRENGTHS[trouble], 2), 8 * TROUBLES.index(trouble))
    return [trial(seed, *ways[4 * seed % len(ways)], **{trouble: each}) for seed, each in strengths]


def test_a_little_is_certified_much_is_named_and_the_bound_holds_between():
    ladders = {trouble: ladder(trouble) for trouble in TROUBLES}
    for trouble, scans in ladders.items():
        assert all(each.certified for each in scans[:2]), trouble
        assert all(each.names(trouble) for each in scans[-2:]), trouble
    scans = [each for scans in ladders.values() for each in scans]
    assert rare(sum(each.error > each.bound for each in scans), len(scans))
    assert sum(each.error > 1 for each in scans) >= 6


@pytest.mark.parametrize("shift", [0.3, 1.5])
def test_with_a_free_dwell_damage_is_measured_and_taken_out(shift):
    """A part of each correction counts as error, so one of several tolerances is not certified."""
    found = trial(2, free=True, reduction=shift)
    damage = found.result.damage
    assert (found.certified, damage.found, damage.corrected) == (shift < 1, True, True)
    assert found.error <= found.bound or np.isnan(found.bound)
    assert damage.lower < CRITICAL[True] < damage.upper
    dose, change, error = np.transpose(damage.points)
    assert change[-1] == pytest.approx(shift * np.expm1(-dose[-1] / CRITICAL[True]), rel=0.3, abs=0.15)
    assert np.all(np.abs(change - np.interp(dose, *np.transpose(damage.law))) < 0.05 + 3 * error)


def test_a_goal_that_the_sample_cannot_bear_is_given_up_before_all_of_it_is_burnt():
    sample = phantom((50, 32, 32), species=2, counts=1000)
    source = PhotonSource(sample, reduction=1.0, reduction_dose=0.03 * 50, seed=0)
    target = {"kind": "edge", "tolerance": 0.3}
    result = simulate(source, sample.energies, targets=target, dwell=DWELL, seed=0)
    assert (result.stop_reason, result.fraction < 0.2) == ("inconsistent", True)
    assert "beam damages" in result.warnings[0]
    assert result.damage.lower < 0.03
    assert np.isnan(result.map().bound)


def test_at_a_fixed_dwell_damage_ends_the_scan_early_and_a_free_dwell_is_advised():
    sample = phantom((60, 40, 40), species=3, energies="uneven")
    source = PhotonSource(sample, seed=0, reduction=2, reduction_dose=0.1 * 60)
    result = simulate(source, sample.energies, targets=TARGETS["edge"], seed=0)
    assert (result.stop_reason, result.fraction < 0.25) == ("inconsistent", True)
    assert "beam damages" in result.warnings[0]
    assert "Give dwell" in result.warnings[0]


def test_damage_at_the_lower_limit_would_have_shown():
    still = trial(0).result.damage
    assert not still.found
    sample = phantom((50, 24, 24), seed=0, species=3, energies="uneven")
    for share, named in (1 / 4, True), (8, False):
        source = PhotonSource(sample, seed=0, reduction=1, reduction_dose=share * still.lower * 50)
        result = simulate(source, sample.energies, targets=TARGETS["edge"], seed=0)
        assert any("beam damages" in warning for warning in result.warnings) == named


def test_a_lag_of_points_behind_images_is_measured():
    found = trial(1, lag=0.6)
    assert found.error <= found.bound <= 1
    lags = np.abs([each["drift_x"] for each in found.result.visits if each["kind"] == "sweep"])
    assert np.nanmin(lags) == np.nanmax(lags) == pytest.approx(0.6, abs=0.1)  # A replaced visit has none.


def test_a_beam_that_fades_is_not_blamed_on_the_sample_alone():
    assert "monitor" in " ".join(trial(0, top_up=0.2, top_up_period=600).result.warnings)


@pytest.mark.xfail(strict=True, reason="No entry at the edge is read both before and after such damage.")
def test_damage_that_is_over_before_the_probes_reach_the_edge_is_not_certified():
    sample = phantom((50, 32, 32), species=2, counts=1000)
    truth = simulate(sample.clean, sample.energies, images=sample.energies, max_fraction=1, seed=0)
    for seed in range(3):
        source = PhotonSource(sample, reduction=1, reduction_dose=5, seed=seed)
        found = simulate(source, sample.energies, targets={"kind": "edge", "tolerance": 0.5}, seed=seed).map()
        true = truth.map({name: value for name, value in found.target.items() if name != "tolerance"}).value
        assert not np.sqrt(np.nanmean((found.value - true) ** 2)) > found.bound
