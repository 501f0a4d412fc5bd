"""Samples that burn or react, and instruments that creep or lag."""

from functools import cache

import numpy as np
import pytest

from bluesky_cur import methods_paragraph, simulate
from sim_devices import PhotonSource, phantom
from tests.benchmarks.changes import CRITICAL, STRENGTHS, TARGETS, WAYS, conditions, trial, trials
from tests.core.cases import DWELL
from tests.core.scans import rare

TROUBLES = [name for name in STRENGTHS if name != "none"]


@cache
def ladder(trouble):
    """Two scans at each strength, from harmless to ruinous. They take turns at targets, units and dwells."""
    ways = [(target, *way) for target, way in WAYS if trouble != "lag" or way[0] == "pixel"]
    strengths = enumerate(np.repeat(STRENGTHS[trouble][1], 2), 8 * TROUBLES.index(trouble))
    return [
        trial(seed, *ways[4 * seed % len(ways)], **conditions(trouble, each, seed))
        for seed, each in strengths
    ]


@pytest.mark.slow
def test_a_little_is_certified_much_is_named_and_the_bound_holds_between():
    for trouble in TROUBLES:
        assert all(each.certified for each in ladder(trouble)[:2]), trouble
        assert all(each.names(trouble) for each in ladder(trouble)[-2:]), trouble
    scans = [each for trouble in TROUBLES for each in ladder(trouble)]
    assert rare(sum(each.error > each.bound for each in scans), len(scans))
    assert sum(each.error > 1 for each in scans) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "strength"), [(name, each) for name in TROUBLES for each in STRENGTHS[name][1]]
)
def test_no_strength_lets_false_stops_through(trouble, strength):
    scans = trials(trouble, strength, range(100, 136))
    assert rare(sum(each.false_stop for each in scans), len(scans))


@pytest.mark.slow
def test_a_patchy_reaction_is_within_the_bound():
    """It is strong enough to matter, and weak enough to be certified."""
    scans = trials("reaction", 1.5, range(36))
    assert rare(sum(each.error > each.bound for each in scans), len(scans))


def test_what_the_correction_leaves_of_a_patchy_reaction_is_in_the_estimate():
    scans = [trial(seed, reaction=1.5) for seed in range(10)]
    errors = np.array([each.error for each in scans]) * TARGETS["edge"]["tolerance"]
    assert 0.5 < np.mean(errors / [each.result.map().estimate for each in scans]) < 1


@pytest.mark.slow
def test_a_still_sample_is_seldom_accused_of_anything():
    scans = trials("none", 0, range(36))
    assert rare(sum(each.accused for each in scans), len(scans))


def test_many_energies_do_not_pass_for_damage():
    for seed in range(3):
        sample = phantom((1500, 24, 24), seed=seed)
        result = simulate(PhotonSource(sample, seed=seed), sample.energies, threshold=0.015, seed=seed)
        assert (result.stop_reason, result.warnings, result.damage.found) == ("threshold", [], False)


@pytest.mark.parametrize("dwells", [0.02, 0.06, 0.2])
def test_a_glance_shows_a_sample_that_its_first_image_ruins(dwells):
    for seed in range(2):
        found = trial(seed, free=True, reduction=2, reduction_dose=dwells)
        assert found.result.stop_reason == "inconsistent" and found.names("reduction")
        assert found.result.visits[0]["kind"] == "glance"


def test_the_range_of_damage_that_could_have_been_seen_is_stated():
    fixed, free = (trial(0, free=each).result for each in (False, True))
    assert free.damage.seen_from < 0.1 / 50 < fixed.damage.seen_from < 2 / 50 < fixed.damage.seen_to
    assert "No beam damage was seen" in (text := methods_paragraph(fixed))
    assert "and no faster or slower damage" in text
    hidden, shown = (
        trial(0, reduction=1, reduction_dose=share * fixed.damage.seen_from * 50) for share in (1 / 4, 4)
    )
    assert shown.names("reduction") and not hidden.names("reduction")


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


def test_damage_that_is_over_before_the_probes_reach_the_edge_is_not_certified():
    sample = phantom((50, 32, 32), species=2, counts=1000)
    truth = simulate(sample.clean, sample.energies, images=sample.energies, max_fraction=1, seed=0)
    for seed in range(3):
        source = PhotonSource(sample, reduction=1, reduction_dose=5, seed=seed)
        found = simulate(source, sample.energies, targets={"kind": "edge", "tolerance": 0.5}, seed=seed).map()
        true = truth.map({name: value for name, value in found.target.items() if name != "tolerance"}).value
        assert not np.sqrt(np.nanmean((found.value - true) ** 2)) > found.bound
