"""What a prior, several elements and several regions cost, and whether their bounds hold."""

import numpy as np
import pytest
from scipy.stats import binomtest

from bluesky_cur import simulate
from bluesky_cur.core.planner._adaptive import _FEWEST_MAPS
from sim_devices import phantom

SHAPE = (60, 36, 36)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_a_prior_from_another_sample_gives_no_more_false_stops_than_none():
    threshold, seeds, rows = 0.02, range(16), []
    for seed in seeds:
        sample, other = (
            phantom((40, 28, 28), seed=seed),
            phantom((40, 28, 28), seed=seed + 100, species=2, edge=0.5),
        )
        wrong = simulate(other.cube, sample.energies, threshold=0.05, seed=seed)
        for prior in None, wrong:
            result = simulate(sample.cube, sample.energies, threshold=threshold, seed=seed, prior=prior)
            rows.append((result.stop_reason == "threshold", error(result.cube, sample.cube) > threshold))
    stopped, missed = np.array(rows).reshape(-1, 2, 2).transpose(2, 1, 0)
    alone, misled = stopped & missed
    assert stopped[1].mean() >= 0.8
    assert binomtest(int(misled.sum()), len(seeds), 0.05, "greater").pvalue > 0.01
    assert misled.sum() <= alone.sum() + 2  # Two more in sixteen is chance.


SECOND_SWEEP = pytest.mark.xfail(reason="By lines, half of the scans take a second sweep.", strict=True)


@pytest.mark.parametrize("unit", ["pixel", pytest.param("line", marks=SECOND_SWEEP)])
def test_three_elements_cost_at_most_a_fifth_more_than_the_dearest(unit):
    thresholds, ratios, held = {"Fe": 0.03, "Nd": 0.04, "Mn": 0.04}, [], []
    for seed in range(5):
        samples = {name: phantom(SHAPE, seed=seed, element=name) for name in thresholds}
        cubes, energies = {name: each.cube for name, each in samples.items()}, samples["Fe"].energies
        together = simulate(cubes, energies, threshold=thresholds, unit=unit, seed=seed)
        assert together.stop_reason == "threshold"
        assert all(each.upper <= thresholds[name] for name, each in together.signals.items())
        held += [
            all(error(each.cube, cubes[name]) <= thresholds[name] for name, each in together.signals.items())
        ]
        alone = [
            simulate(cubes[name], energies, threshold=thresholds[name], unit=unit, seed=seed)
            for name in cubes
        ]
        ratios.append(together.fraction / max(each.fraction for each in alone))
    assert np.median(ratios) <= 1.2 and sum(held) >= 4


def three_regions(seed):
    """Three samples side by side. The first has one species, and the last is ten times dimmer."""
    parts = [phantom((60, 36, 16), seed=seed + index, species=count) for index, count in enumerate((1, 3, 7))]
    cube = np.concatenate([parts[0].cube, parts[1].cube, parts[2].cube / 10], axis=2)
    return cube, parts[0].energies, np.repeat([[1, 2, 3]], 16, axis=1) * np.ones((36, 1), int)


def test_each_of_three_regions_meets_its_own_bound():
    held = []
    for seed in range(5):
        cube, energies, labels = three_regions(seed)
        result = simulate(cube, energies, threshold=0.02, mask=labels, seed=seed)
        assert result.stop_reason == "threshold" and list(result.regions) == [1, 2, 3]
        assert all(each.upper <= 0.02 for each in result.regions.values())
        held += [all(error(result.cube[:, labels == at], cube[:, labels == at]) <= 0.02 for at in (1, 2, 3))]
    assert sum(held) >= 4


def test_beam_goes_only_where_a_bound_is_unmet():
    cube, energies, labels = three_regions(0)
    result = simulate(cube, energies, threshold=0.02, mask=labels, seed=0)
    steps, spared = result._record.ledger.steps, 0
    for before, step in zip(result.history, steps[1:], strict=False):
        met = {at for at in (1, 2, 3) if before.get(f"region_{at}_upper", np.nan) <= 0.02}
        # No bound is trusted before the fewest images, and the last check vouches for every region.
        if before["n_images"] >= _FEWEST_MAPS and step.request.kind != "repeat":
            exposed = {int(at) for block in step.blocks.values() for at in labels.ravel()[block.pixels]}
            assert not met & exposed
            spared += bool(met)
    assert spared and result.dose[labels == 1].mean() < result.dose[labels == 3].mean()
