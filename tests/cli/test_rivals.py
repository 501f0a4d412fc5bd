from itertools import combinations

import numpy as np
import pytest

from bluesky_cur import read_cube
from bluesky_cur._cli._counting_rivals import CountingRivals
from bluesky_cur._cli._noiseless import Noiseless
from bluesky_cur._cli._rivals import Rivals, _nearest, _straight
from bluesky_cur._cli._truth import TrueMap
from bluesky_cur.core._costs import Costs
from bluesky_cur.core._dwell import Dwell
from sim_devices import phantom

SAMPLE = phantom((60, 24, 20), species=3, seed=1)
COSTS = Costs(dwell=0.01, point_move=0.05, line_turnaround=0.3, energy_move=10)
RIVALS = Rivals(SAMPLE.cube, SAMPLE.energies, COSTS)


def error(cube, truth=SAMPLE.cube):
    return np.linalg.norm(cube - truth) / np.linalg.norm(truth)


def interpolated(cube, energies, chosen):
    return np.apply_along_axis(lambda values: np.interp(energies, energies[chosen], values), 0, cube[chosen])


def test_the_energy_list_beats_an_even_one_and_pays_only_for_its_images():
    found = RIVALS.energy_list(15)
    even = np.linspace(0, 59, 15).round().astype(int)
    assert 0.005 < found.error < 0.5 * error(interpolated(SAMPLE.cube, SAMPLE.energies, even))
    assert (found.dose, found.seconds) == pytest.approx((0.25, 15 * (4.8 + 7.2 + 10)))
    assert RIVALS.energy_list(60).error == pytest.approx(0, abs=1e-12)


def test_no_list_with_straight_joins_is_better_for_a_uniform_sample():
    energies = np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 12))
    cube = (np.tanh(energies - 9) + np.exp(-((energies - 12) ** 2)))[:, None, None] * np.ones((2, 2))
    lists = ([0, *inner, 11] for inner in combinations(range(1, 11), 3))
    best = min(error(interpolated(cube, energies, chosen), cube) for chosen in lists)
    assert Rivals(cube, energies, COSTS).energy_list(5).error <= best + 1e-12


@pytest.mark.parametrize("dose", [0.02, 0.2])
def test_the_short_dwell_is_as_good_as_pca_of_a_real_one(dose):
    real = phantom((60, 24, 20), species=3, seed=1, counts=dose * 10_000).cube.reshape(60, -1)
    left, values, right = np.linalg.svd(real, full_matrices=False)
    best = min(
        error(((left[:, :rank] * values[:rank]) @ right[:rank]).reshape(60, 24, 20)) for rank in range(1, 8)
    )
    found = RIVALS.short_dwell(dose)
    assert 0.8 * best < found.error < 1.1 * best
    assert found.seconds == pytest.approx(60 * (dose * 4.8 + 7.2 + 10))


def test_matching_an_error_takes_the_cheapest_that_does():
    listed, short = RIVALS.at_error(0.02)
    assert listed.error <= 0.02 < RIVALS.energy_list(round(60 * listed.dose) - 1).error
    assert short.error <= 0.02 < RIVALS.short_dwell(0.85 * short.dose).error


def test_gaps_and_the_order_of_energies_change_little():
    cube = SAMPLE.cube[::-1].copy()
    cube[:, 1, 2] = cube[4, 5, 6] = np.nan
    for found, expected in zip(
        Rivals(cube, SAMPLE.energies[::-1], COSTS).at_dose(0.2), RIVALS.at_dose(0.2), strict=True
    ):
        assert found.error == pytest.approx(expected.error, rel=0.03)


@pytest.mark.parametrize("counting", [False, True])
def test_a_list_for_a_map_is_as_good_as_one_picked_by_hand(real_file, counting):
    """Such a list images the target's windows, and nothing else."""
    cube = read_cube(real_file("als_71214078.hdf5"))
    values, at = cube.values[:, ::3, ::3], cube.energies
    windows = {"pre": [700, 704], "rest": [707.4, 708.5], "part": [709.2, 710.3]}
    true_map = TrueMap(values, at, {"kind": "share", "name": "share", **windows})
    rivals, picked = (
        Rivals(values, at, COSTS, true_map=true_map),
        [702, 707.6, 708, 708.3, 709.4, 709.8, 710.1],
    )
    chosen = [np.abs(at - energy).argmin() for energy in picked]
    if counting:
        sample = Noiseless(values, at, 1e7, transmission=True)
        rivals = CountingRivals(sample, Dwell(0.01, 1e-4, 0.1), COSTS, true_map=true_map)
    by_hand = min(
        true_map.error_of_cube(join(at[chosen], values[chosen], at)) for join in (_straight, _nearest)
    )
    assert rivals.energy_list(7).error <= 1.1 * by_hand
