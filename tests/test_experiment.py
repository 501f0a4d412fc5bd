"""What a prior, several elements and several regions cost, and whether their bounds hold."""

from functools import cache

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur.core._tuning import FEWEST_IMAGES
from sim_devices import phantom
from tests.core.scans import rare

SHAPE = (60, 36, 36)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.slow
def test_a_prior_from_another_sample_gives_no_false_stops():
    above = uncertified = 0
    for seed in range(30):
        sample = phantom((40, 28, 28), seed=seed)
        other = phantom((40, 28, 28), seed=seed + 100, species=2, edge=0.5)
        wrong = simulate(other.cube, sample.energies, threshold=0.05, seed=seed)
        result = simulate(sample.cube, sample.energies, threshold=0.02, seed=seed, prior=wrong)
        above += error(result.cube, sample.cube) > result.upper
        uncertified += result.stop_reason != "threshold"
    assert rare(above, 30) and rare(uncertified, 30)


THRESHOLDS = {"Fe": 0.03, "Nd": 0.04, "Mn": 0.04}


@cache
def three_elements(unit, seed):
    samples = {name: phantom(SHAPE, seed=seed, element=name) for name in THRESHOLDS}
    cubes, energies = {name: each.cube for name, each in samples.items()}, samples["Fe"].energies
    return cubes, simulate(cubes, energies, threshold=THRESHOLDS, unit=unit, seed=seed)


@pytest.mark.parametrize("unit", ["pixel", "line"])
@pytest.mark.slow
def test_each_of_three_elements_meets_its_own_bound(unit):
    for seed in range(5):
        cubes, together = three_elements(unit, seed)
        assert together.stop_reason == "threshold"
        for name, each in together.signals.items():
            assert max(error(each.cube, cubes[name]), each.upper) <= THRESHOLDS[name]


@pytest.mark.parametrize("unit", ["pixel", "line"])
@pytest.mark.slow
def test_three_elements_cost_at_most_a_fifth_more_than_the_dearest(unit):
    ratios = []
    for seed in range(5):
        cubes, together = three_elements(unit, seed)
        alone = [
            simulate(cubes[name], together.energies, threshold=THRESHOLDS[name], unit=unit, seed=seed)
            for name in cubes
        ]
        ratios.append(together.fraction / max(each.fraction for each in alone))
    assert np.median(ratios) <= 1.2


def three_regions(seed):
    """Three samples side by side. The first has one species, and the last is ten times dimmer."""
    parts = [phantom((60, 36, 16), seed=seed + index, species=count) for index, count in enumerate((1, 3, 7))]
    cube = np.concatenate([parts[0].cube, parts[1].cube, parts[2].cube / 10], axis=2)
    return cube, parts[0].energies, np.repeat([[1, 2, 3]], 16, axis=1) * np.ones((36, 1), int)


@pytest.mark.slow
def test_each_of_three_regions_meets_its_own_bound():
    for seed in range(5):
        cube, energies, labels = three_regions(seed)
        result = simulate(cube, energies, threshold=0.02, mask=labels, seed=seed)
        assert result.stop_reason == "threshold" and list(result.regions) == [1, 2, 3]
        assert all(each.upper <= 0.02 for each in result.regions.values())
        assert all(error(result.cube[:, labels == at], cube[:, labels == at]) <= 0.02 for at in (1, 2, 3))


def test_beam_goes_only_where_a_bound_is_unmet():
    cube, energies, labels = three_regions(0)
    result = simulate(cube, energies, threshold=0.02, mask=labels, seed=0)
    steps, spared = result._record.ledger.steps, 0
    for before, step in zip(result.history, steps[1:], strict=False):
        met = {at for at in (1, 2, 3) if before.get(f"region_{at}_upper", np.nan) <= 0.02}
        # No bound is trusted before the fewest images, and the last check vouches for every region.
        if before["n_images"] >= FEWEST_IMAGES and step.request.kind != "repeat":
            exposed = {int(at) for block in step.blocks.values() for at in labels.ravel()[block.pixels]}
            assert not met & exposed
            spared += bool(met)
    assert spared and result.dose[labels == 1].mean() < result.dose[labels == 3].mean()
