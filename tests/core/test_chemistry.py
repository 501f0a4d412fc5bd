from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from bluesky_cur import simulate
from bluesky_cur.core._chemistry import region_spectrum
from bluesky_cur.core.targets._fractions import on_simplex
from sim_devices import SimSource, phantom
from tests.core.cases import EDGE, edge_map, trial
from tests.core.scans import covers, rare

SAMPLE = phantom((80, 32, 32), seed=4, energies="uneven", fill=0.7)
#: The rate that the manual states for the most unusual pixels.
UNUSUAL = 0.85


def run(sample=SAMPLE, **options):
    return simulate(sample.cube, sample.energies, **{"seed": 0} | options)


@pytest.fixture(scope="module")
def plain():
    return run(threshold=0.02)


def test_a_map_is_that_of_the_cube_and_needs_no_target_in_the_scan(plain):
    found = plain.map(EDGE)
    np.testing.assert_allclose(found.value, edge_map(plain.cube, plain.energies, EDGE))
    assert 0 < found.estimate < found.bound
    assert (found.lower < found.value)[np.isfinite(found.value)].all()


def test_default_windows_are_stated_and_lie_about_the_edge(plain):
    target = plain.map("edge").target
    assert target["pre"][1] < target["edge"][0] < 7120 < target["edge"][1] < target["post"][0]


@pytest.mark.slow
def test_the_bound_on_a_map_holds_at_the_stop():
    trials = [trial("edge map", ("pixel", "line")[seed % 2], seed, (60, 30, 30)) for seed in range(40)]
    assert rare(sum(each.above_bound for each in trials), 40)
    assert rare(sum(not each.certified for each in trials), 40)
    assert covers([each.covered for each in trials])


@pytest.mark.parametrize(
    "units",
    [
        ["pixel", "line"] * 3,
        *(pytest.param([unit] * 10, marks=pytest.mark.slow) for unit in ("pixel", "line")),
    ],
)
def test_each_pixel_is_covered_and_so_are_the_unusual_ones(units):
    covered, unusual = [], []
    for seed, unit in enumerate(units):
        sample = phantom((60, 30, 30), seed=seed, energies="uneven", rare_grains=2)
        found = run(sample, targets=EDGE | {"tolerance": 0.2}, unit=unit, seed=seed).map()
        truth = edge_map(sample.cube, sample.energies, EDGE)
        inside, apart = (found.lower <= truth) & (truth <= found.upper), np.abs(truth - np.nanmedian(truth))
        covered.append(inside[np.isfinite(truth + found.value)].mean())
        unusual.append(inside[apart >= np.nanquantile(apart, 0.95)].mean())
    assert covers(covered)
    assert covers(unusual, UNUSUAL)


def test_regions_share_their_default_windows():
    sample = phantom((60, 30, 20), seed=1)
    cube = np.concatenate([sample.cube, sample.cube[np.maximum(np.arange(60) - 4, 0)]], axis=2)
    labels = np.repeat([1, 2], 20) * np.ones((30, 1), int)
    for seed in range(2):
        found = simulate(
            cube, sample.energies, mask=labels, targets={"kind": "edge", "tolerance": 0.3}, seed=seed
        ).map()
        error = np.sqrt(np.nanmean((found.value - edge_map(cube, sample.energies, found.target)) ** 2))
        assert error <= found.bound <= 0.3


def test_a_share_in_a_thick_host_has_its_pre_edge_imaged_at_once():
    sample = phantom((80, 32, 32), seed=4)
    cube, at = sample.cube + 6 * sample.cube[-1, ::-1, ::-1], sample.energies
    windows = {"pre": at[[0, 10]], "rest": at[[26, 29]], "part": at[[34, 37]]}
    result = simulate(cube, at, targets={"kind": "share", "tolerance": 0.02, **windows}, seed=0)
    assert result.stop_reason == "threshold"
    assert result.imaged[:3].min() <= at[10]
    assert np.nanmax([row["share_upper"] for row in result.history]) < 0.1


def test_shares_on_the_simplex_are_the_least_squares_ones():
    rng = np.random.default_rng(0)
    references, spectra = rng.random((12, 4)), rng.random((12, 6))
    for shares, spectrum in zip(
        on_simplex(references.T @ references, references.T @ spectra).T, spectra.T, strict=True
    ):
        expected = minimize(
            lambda x, spectrum=spectrum: np.sum((references @ x - spectrum) ** 2), np.full(4, 0.25),
            bounds=[(0, 1)] * 4, constraints={"type": "eq", "fun": lambda x: x.sum() - 1}, tol=1e-12,
        )  # fmt: skip
        np.testing.assert_allclose(shares, expected.x, atol=1e-5)


@pytest.mark.slow
def test_fractions_cover_the_known_composition_and_a_rare_species_too():
    covered, scarce = [], []
    for seed in range(8):
        sample = phantom((70, 30, 30), seed=seed, species=3, energies="uneven", rare_grains=2)
        target = {"kind": "fractions", "references": sample.references, "tolerance": 0.04}
        found = run(sample, targets=target, seed=seed).map()
        mapped = np.isfinite(found.value[0])
        np.testing.assert_allclose(found.value.sum(axis=0)[mapped], 1, atol=1e-6)
        inside = (found.lower <= sample.fractions) & (sample.fractions <= found.upper)
        covered.append(inside[:, mapped].mean())
        scarce.append(inside[-1, mapped & (sample.fractions[-1] > 0.1)].mean())
    assert covers(covered)
    assert covers(scarce, UNUSUAL)


def test_a_users_function_is_certified_beside_another_target():
    def white_line(spectrum):
        return spectrum[36:42].mean() / spectrum[-8:].mean()

    targets = [EDGE | {"tolerance": 0.2}, {"function": white_line, "name": "white", "tolerance": 0.02}]
    result = run(targets=targets, threshold=0.03)
    assert result.stop_reason == "threshold"
    last = result.history[-1]
    assert last["edge_upper"] <= 0.2 and last["white_upper"] <= 0.02 and last["upper"] <= 0.03
    found = result.map("white")
    assert found.bound == last["white_upper"]
    assert np.sqrt(np.nanmean((found.value - np.apply_along_axis(white_line, 0, SAMPLE.cube)) ** 2)) < 0.02


def test_a_tolerance_below_the_noise_is_refused_early():
    result = run(targets=EDGE | {"tolerance": 0.002})
    assert (result.stop_reason, result.fraction < 0.25) == ("noise_floor", True)
    assert "tolerance of 0.002 is below" in result.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "curiss"}, {"costs": {"dwell": 0.01, "energy_move": 10}}]
)
def test_included_energies_are_always_imaged(options):
    result = run(threshold=0.1, include=[7112.1, 7050], **options)
    for energy in 7112.1, 7050:
        assert result.measured_image(int(np.abs(SAMPLE.energies - energy).argmin())).all()


def test_a_measured_grains_spectrum_follows_its_readings():
    ratios, covered = [], []
    for seed in range(4):
        sample = phantom((60, 32, 32), seed=seed, rare_grains=1, counts=None)
        grain, source = (
            sample.fractions[-1] > 0.25,
            SimSource(sample.cube, sample.energies, counts=1e4, seed=seed),
        )
        result = simulate(source, sample.energies, threshold=0.04, spectra_at=grain, seed=seed)
        found, truth = result.region_spectrum(grain), sample.cube[:, grain].mean(axis=1)
        assert found.measured == found.pixels == grain.sum()
        errors = (np.linalg.norm(each - truth) for each in (found.value, result.cube[:, grain].mean(axis=1)))
        ratios.append(np.divide(*errors))
        covered.append(np.mean((found.lower <= truth) & (truth <= found.upper)))
    assert np.median(ratios) < 0.6 and covers(covered)


def test_a_cube_of_another_release_keeps_its_value_and_widens_the_band(plain):
    record, where = plain._record, np.zeros(SAMPLE.cube.shape[1:], bool)
    (ours,) = record.outcome.signals
    ((label, model),) = ours.models.items()
    where.flat[np.delete(model.pixels, record.analysis.parts[0].fit.panel.columns)[:20]] = True
    theirs = replace(ours, models={label: replace(model, spectra=1.1 * model.spectra)})
    stored = replace(record, stored=replace(record.outcome, signals=(theirs,)))
    today, found = (region_spectrum(each, where, 0) for each in (record, stored))
    np.testing.assert_allclose(found.value, 1.1 * plain.cube[:, where].mean(axis=1))
    assert (found.lower <= today.lower + 1e-9).all() and (today.upper <= found.upper + 1e-9).all()


@pytest.mark.parametrize("pointed_at", [False, True])
@pytest.mark.slow
def test_a_rare_grains_spectrum_lies_in_its_band(pointed_at):
    covered = []
    for seed in range(10):
        sample = phantom((60, 32, 32), seed=seed, rare_grains=1)
        grain = sample.fractions[-1] > 0.25
        result = run(sample, threshold=0.04, seed=seed)
        if pointed_at:
            result = run(sample, threshold=0.04, seed=seed, resume_from=result, spectra_at=grain)
        found, truth = result.region_spectrum(grain), sample.cube[:, grain].mean(axis=1)
        assert not pointed_at or found.measured == grain.sum()
        assert not pointed_at or np.max(found.upper - found.lower) < 0.1 * truth.max()
        covered.append(np.mean((found.lower <= truth) & (truth <= found.upper)))
    assert covers(covered, 0.95 if pointed_at else UNUSUAL)
