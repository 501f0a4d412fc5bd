"""Samples that burn, react or flash, and instruments that creep or lag."""

from dataclasses import replace

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.instrument import Restoration
from bluesky_cur.core.planner import Situation
from bluesky_cur.core.planner._requests import spared
from sim_devices import PhotonSource, SimSource, phantom
from tests.core.cases import DWELL
from tests.benchmarks.changes import CRITICAL, STRENGTHS, TARGETS, WAYS, trial
from tests.core.scans import analysed, rare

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


def test_with_a_free_dwell_damage_is_measured_and_taken_out():
    found = trial(2, free=True, reduction=1.5)
    damage = found.result.damage
    assert (found.certified, damage.found, damage.corrected) == (True, True, True)
    assert found.error <= found.bound < damage.moved["edge"] / TARGETS["edge"]["tolerance"]
    assert damage.lower < CRITICAL[True] < damage.upper
    dose, change, error = np.transpose(damage.points)
    assert change[-1] == pytest.approx(1.5 * np.expm1(-dose[-1] / CRITICAL[True]), rel=0.3)
    assert np.all(np.abs(change - np.interp(dose, *np.transpose(damage.law))) < 0.05 + 3 * error)
    # Later whole spectra are spared.
    assert spared(Situation(analysed(found.result))) <= 50 * damage.critical_dose / 2 * 1.001


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_the_cells_foresee_what_damage_does_to_a_fit_on_smoothed_images(unit):
    """If they do not, damage passes for a reaction, and its correction falls short."""
    sample = phantom((50, 32, 32), species=2, counts=300)
    source = PhotonSource(sample, seed=0)
    still = analysed(simulate(source, sample.energies, threshold=0.05, dwell=DWELL, unit=unit, seed=0))
    change = still.parts[0].change
    cells, burn = change.cells, 0.05 * change.laws.shapes[None, :, 0]
    law = Restoration(0, cells.amount, np.array([5.0]), -burn, np.zeros(1))
    alignment = replace(still.alignment, restorations={(still.parts[0].label, 0): law})
    burnt = Analysis(still.ledger, alignment=alignment).parts[0].change.cells
    foreseen = -cells.seen(law.per_amount(cells.block, cells.energy, cells.dose)[:, None])[:, 0]
    found, weights = burnt.residual - cells.residual, cells.doses[1]
    assert weights @ (found - foreseen) ** 2 < 0.1 * (weights @ found**2)


def test_a_goal_that_the_sample_cannot_bear_is_given_up_before_all_of_it_is_burnt():
    sample = phantom((50, 32, 32), species=2, counts=1000)
    source = PhotonSource(sample, reduction=1.0, reduction_dose=0.03 * 50, seed=0)
    target = {"kind": "edge", "tolerance": 0.3}
    result = simulate(source, sample.energies, targets=target, dwell=DWELL, seed=0)
    assert (result.stop_reason, result.fraction < 0.2) == ("inconsistent", True)
    assert "more than its critical dose" in result.warnings[0]
    assert np.isnan(result.map().bound)


def test_at_a_fixed_dwell_damage_ends_the_scan_early_and_a_free_dwell_is_advised():
    sample = phantom((60, 40, 40), species=3, energies="uneven")
    source = PhotonSource(sample, seed=0, reduction=2, reduction_dose=0.1 * 60)
    result = simulate(source, sample.energies, targets=TARGETS["edge"], seed=0)
    assert (result.stop_reason, result.damage.found, result.damage.corrected) == ("inconsistent", True, False)
    assert result.fraction < 0.15
    assert "beam damages" in result.warnings[0]
    assert "Give dwell" in result.warnings[0]


def test_damage_at_the_lower_limit_would_have_shown():
    still = trial(0).result.damage
    assert not still.found
    sample = phantom((50, 24, 24), seed=0, species=3, energies="uneven")
    for share, found in (1 / 4, True), (8, False):
        source = PhotonSource(sample, seed=0, reduction=1, reduction_dose=share * still.lower * 50)
        assert simulate(source, sample.energies, targets=TARGETS["edge"], seed=0).damage.found == found


def test_a_lag_of_points_behind_images_is_measured():
    found = trial(1, lag=0.6)
    assert found.error <= found.bound <= 1
    lags = {round(abs(each["drift_x"]), 2) for each in found.result.visits if each["kind"] == "sweep"}
    assert list(lags) == [pytest.approx(0.6, abs=0.1)]


def test_a_beam_that_fades_is_not_blamed_on_the_sample_alone():
    assert "monitor" in " ".join(trial(0, top_up=0.2, top_up_period=600).result.warnings)


def test_glitches_that_were_read_are_reported():
    read = 0
    for seed in range(3):
        sample = phantom((50, 24, 24), seed=seed, counts=None)
        source = SimSource(sample.cube, sample.energies, counts=1e4, glitches=4, glitch_value=1.5, seed=seed)
        result = simulate(source, sample.energies, threshold=0.1, seed=seed)
        flashed = np.any((result.cube - sample.cube)[result.measured] > 1)
        assert any("Glitches" in each and "does not cover" in each for each in result.warnings) == flashed
        read += flashed
    assert read >= 2


def test_a_shift_of_a_fraction_of_a_pixel_is_judged_by_the_map():
    sample = phantom((50, 36, 36), seed=3, species=2, fill=0.6, energies="uneven")
    target = TARGETS["edge"] | {"tolerance": 0.15}

    def scan(runout, **options):
        source = PhotonSource(sample, seed=0, runout=(runout, 0))
        return simulate(source, sample.energies, targets=target, seed=0, **options)

    still, left, followed = scan(0), scan(0.5), scan(0.5, drift="follow")
    moved = np.sqrt(np.nanmean((left.map().value - still.map().value) ** 2))
    assert not (still.warnings or left.registered)
    (said,) = [float(each.split("by about ")[1].split(",")[0]) for each in left.warnings]
    assert said == pytest.approx(moved, rel=0.4)
    assert followed.registered
