"""What a scan promises with no setting but its goal, and with a scientist's own energies."""

import re

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import PhotonSource, phantom
from tests.core.cases import DWELL, EDGE, edge_map
from tests.core.scans import rare

UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])
SAMPLE = phantom((100, 32, 32), seed=4, species=3, energies="uneven")
TRUE_EDGE = edge_map(SAMPLE.clean, SAMPLE.energies, EDGE)
LIST = SAMPLE.energies[np.searchsorted(SAMPLE.energies, [7090, 7116, 7120, 7124, 7129, 7200])]


def run(source=None, **options):
    return simulate(source or PhotonSource(SAMPLE, seed=0), SAMPLE.energies, **{"seed": 0} | options)


def error(result, clean=SAMPLE.clean):
    return np.linalg.norm(result.cube - clean) / np.linalg.norm(clean)


def map_error(result):
    return np.sqrt(np.nanmean((result.map().value - TRUE_EDGE) ** 2))


def named_goal(result):
    return float(re.search(r"of (\S+) can be reached", " ".join(result.warnings))[1])


@UNITS
def test_a_list_of_energies_is_imaged_first_and_gets_a_bound(unit):
    result = run(images=LIST, targets=EDGE, unit=unit)
    assert result.stop_reason == "complete"
    assert [visit["energy"] for visit in result.visits[: LIST.size]] == LIST.tolist()
    assert result.imaged.tolist() == LIST.tolist()
    assert error(result) <= result.upper
    assert map_error(result) <= result.map().bound <= 3 * map_error(result)


@pytest.mark.parametrize(("tolerance", "reason"), [(1, "threshold"), (0.01, "complete")])
def test_a_list_is_judged_by_its_goal_and_is_not_lengthened(tolerance, reason):
    result = run(images=LIST, targets=EDGE | {"tolerance": tolerance})
    assert (result.stop_reason, result.imaged.tolist()) == (reason, LIST.tolist())
    assert any("do not meet" in text for text in result.warnings) == (reason == "complete")
    assert result.fraction < 2 * LIST.size / SAMPLE.energies.size


@pytest.mark.parametrize(
    "options",
    [{}, {"dwell": DWELL}, {"images": LIST}, {"max_fraction": 0.15}],
    ids=lambda each: "".join(each),
)
def test_included_energies_are_imaged_though_the_goal_needs_none(options):
    include = SAMPLE.energies[:12] if "images" not in options else SAMPLE.energies[:2]
    result = run(threshold=0.2, include=include, **options)
    assert np.isin(include, result.imaged).all()
    assert result.measured[: include.size].all()


@pytest.mark.parametrize("dwell", [None, DWELL], ids=["fixed", "free"])
def test_the_first_images_make_a_map(dwell):
    """An energy move takes most of the time, and there is time for four."""
    result = run(targets=EDGE | {"tolerance": 0.2}, dwell=dwell, costs={"energy_move": 100}, max_time=450)
    assert (result.stop_reason, result.sweeps) == ("max_time", 0)
    known = np.isfinite(result.map().value + TRUE_EDGE)
    assert known.sum() > 0.9 * np.isfinite(TRUE_EDGE).sum()
    assert np.corrcoef(result.map().value[known], TRUE_EDGE[known])[0, 1] > 0.7


@pytest.mark.parametrize("kind", ["replay", "fixed", "free"])
def test_a_threshold_out_of_reach_ends_early_and_names_one_that_is_then_reached(kind):
    source = SAMPLE.cube if kind == "replay" else PhotonSource(SAMPLE, seed=0)
    options = {"dwell": DWELL if kind == "free" else None, "seed": 0}
    first = simulate(source, SAMPLE.energies, threshold=0.0005, **options)
    assert first.stop_reason == ("noise_floor" if kind == "replay" else "budget")
    assert first.fraction < 0.2
    more = simulate(source, SAMPLE.energies, threshold=named_goal(first), resume_from=first, **options)
    assert more.stop_reason == "threshold"
    assert error(more, SAMPLE.cube if kind == "replay" else SAMPLE.clean) <= named_goal(first)


def test_a_tolerance_out_of_reach_ends_early_and_names_one_that_is_then_reached():
    source = PhotonSource(SAMPLE, seed=0)
    first = run(source, targets=EDGE | {"tolerance": 0.002})
    assert (first.stop_reason, first.fraction < 0.2) == ("budget", True)
    more = run(source, targets=EDGE | {"tolerance": named_goal(first)}, resume_from=first)
    assert more.stop_reason == "threshold"
    assert map_error(more) <= named_goal(first)


@UNITS
@pytest.mark.parametrize("dwell", [None, DWELL], ids=["fixed", "free"])
@pytest.mark.parametrize("particles", [0, 3])
def test_no_pixel_gets_more_than_a_full_scans_dose(unit, dwell, particles):
    sample = phantom((30, 20, 20), particles=particles, counts=1000)
    source = PhotonSource(sample, seed=0)
    result = simulate(source, sample.energies, threshold=0.025, unit=unit, dwell=dwell, seed=0)
    assert source.dose.max() <= 1 + 1e-9
    assert result.peak_dose == pytest.approx(source.dose.max())


def with_narrow_peak(seed):
    """Scan an edge in steps of 0.4 eV. A third of the field has a peak as wide as the core hole."""
    energies = np.arange(7095, 7155, 0.4)
    sample = phantom((energies.size, 24, 24), seed=seed, species=2, energies=energies)
    centre = np.random.default_rng(seed).uniform(7110, 7135)
    peak = 0.6 / (1 + ((energies - centre) / 0.625) ** 2)
    clean = sample.clean.copy()
    clean[:, :, :8] += peak[:, None, None] * clean[-1, :, :8]
    source = PhotonSource(clean, energies, photons=1e4, components=None, seed=seed)
    result = simulate(source, energies, threshold=0.02, seed=seed)
    top = (peak.argmax(), slice(None), slice(8))
    share_found = (result.cube - sample.clean)[top].sum() / (clean - sample.clean)[top].sum()
    return result, error(result, clean), share_found


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_peak_on_a_fine_even_grid_is_found(seed):
    result, true_error, share_found = with_narrow_peak(seed)
    assert (result.stop_reason, result.warnings) == ("threshold", [])
    assert true_error <= 0.02
    assert share_found > 0.5


@pytest.mark.slow
def test_a_narrow_peak_gives_no_false_stops():
    scans = [with_narrow_peak(seed) for seed in range(40)]
    assert rare(sum(true_error > result.upper for result, true_error, _ in scans), len(scans))
    assert rare(sum(result.stop_reason != "threshold" for result, _, _ in scans), len(scans))


def test_a_map_takes_fewer_images_and_energies_than_a_cube():
    """Each of the many species needs an image for the cube, but the map needs only where their edges lie."""
    sample, counts = phantom((100, 32, 32), species=6, energies="uneven"), []
    for goal in {"targets": EDGE | {"tolerance": 0.2}}, {"threshold": 0.012}:
        results = [simulate(PhotonSource(sample, seed=k), sample.energies, seed=k, **goal) for k in range(2)]
        assert all(each.stop_reason == "threshold" for each in results)
        counts.append(np.sum([(each.imaged.size, len(each.visits)) for each in results], axis=0))
    assert (counts[0] < counts[1]).all()


def test_a_scan_with_no_costs_is_as_quick_as_one_that_is_told_the_assumed_ones():
    goal = {"targets": EDGE | {"tolerance": 0.2}}
    told = run(costs={"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 5}, **goal)
    assert run(**goal).visits == told.visits
    assert told.seconds < 0.3 * 100 * (32 * 32 * 0.01 + 32 * 0.3 + 5)


def test_simulate_has_no_clock_so_its_max_time_needs_costs():
    with pytest.raises(ValueError, match="max_time needs costs"):
        run(max_time=600)
