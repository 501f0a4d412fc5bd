from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from bluesky_cur.core.instrument import Alignment
from bluesky_cur.core.model import gather_images, gather_panel
from bluesky_cur.core.model._panel import pooled_weights
from bluesky_cur.core.readings import Request, image
from tests.core.ledgers import measured, read, sweep

CUBE = np.random.default_rng(0).uniform(1, 2, (4, 2, 3))


def gathered(ledger):
    images = gather_images(ledger, Alignment(), 1, 0)
    return images, gather_panel(ledger, Alignment(), 1, 0, images)


def designs(sizes, counts, drawn=()):
    """Every way to make successive draws of so many units: its chance, and (unit, draw, probability).

    A sample is as likely as the sum of its units' sizes, which is Midzuno's design.
    """
    if not counts:
        yield 1.0, drawn
        return
    left = sorted(set(range(len(sizes))) - {unit for unit, *_ in drawn})
    samples = {each: sum(sizes[unit] for unit in each) for each in combinations(left, counts[0])}
    total, number = sum(samples.values()), drawn[-1][1] + 1 if drawn else 0
    chances = {unit: sum(size for each, size in samples.items() if unit in each) / total for unit in left}
    for sample, size in samples.items():
        more = (*drawn, *((unit, number, chances[unit]) for unit in sample))
        for chance, rows in designs(sizes, counts[1:], more):
            yield size / total * chance, rows


@pytest.mark.parametrize("counts", [(2,), (2, 2), (1, 3), (2, 1, 2)])
def test_over_every_series_of_draws_each_unit_counts_once(counts):
    mean = np.zeros(6)
    for chance, rows in designs([9, 1, 2, 5, 1, 3], counts):
        units, draws, chances = map(np.array, zip(*rows, strict=True))
        mean[units] += chance * pooled_weights(draws, chances, np.array([0.2, 1, 3])[draws])
    np.testing.assert_allclose(mean, 1)


def test_even_draws_at_one_dwell_weigh_by_their_photons():
    # Alone, the draws give the weights (5, 5, 0, 0) and (1, 1, 4, 4). The second has three times the dwell.
    weights = pooled_weights(np.array([0, 0, 1, 1]), np.array([0.2, 0.2, 0.25, 0.25]), np.array([1, 1, 3, 3]))
    np.testing.assert_allclose(weights, [2, 2, 3, 3])


def test_the_sweeps_of_a_ledger_give_an_unbiased_sum():
    """Pixel 5 is chosen, and the others are drawn in two sweeps."""
    total = np.zeros(3)
    for chance, rows in designs([9, 1, 2, 5, 1], (2, 1)):
        units, _, chances = map(np.array, zip(*rows, strict=True))
        first = sweep([1, 2, 3], units[:2], chances[:2], skeleton=np.array([5]))
        second = sweep([1, 2, 3], units[2:], chances[2:], dwells=np.full(3, 0.5))
        _, panel = gathered(measured(CUBE, image(0), first, second))
        total += chance * panel.values[1:] @ panel.weights[panel.units]
    np.testing.assert_allclose(total, CUBE[1:].sum(axis=(1, 2)))


def test_a_line_is_one_unit():
    _, panel = gathered(measured(CUBE, image(0), sweep([1, 2], [1], 0.5), unit="line"))
    assert (panel.columns.tolist(), panel.units.tolist()) == ([3, 4, 5], [0, 0, 0])
    np.testing.assert_allclose(panel.weights, [2])
    np.testing.assert_allclose(panel.values[1:], CUBE[1:3, 1])


def test_visits_to_one_energy_are_averaged_by_their_dwell():
    ledger, longer = measured(CUBE, image(0), sweep([1], [2, 4], 1 / 3)), np.array([3.0])
    read(ledger, replace(image(0), dwells=longer), CUBE + 4)
    read(ledger, Request("sweep", np.array([1]), probes=np.array([2, 4]), dwells=longer), CUBE + 4)
    images, panel = gathered(ledger)
    np.testing.assert_allclose(images.values[0], CUBE[0].ravel() + 3)
    np.testing.assert_allclose(panel.values[1], CUBE[1].ravel()[[2, 4]] + 3)
    assert (panel.dwells[1].tolist(), panel.exposures[1].tolist()) == ([4, 4], [2, 2])
    np.testing.assert_allclose(panel.weights, 3)


def test_readings_that_fill_an_image_are_no_test_of_it():
    sparing = replace(image(1), spared=np.array([2, 4]))
    images, panel = gathered(measured(CUBE, image(0), sweep([1, 2], [2, 4], 1 / 3), sparing))
    np.testing.assert_allclose(images.values, CUBE[:2].reshape(2, -1))
    assert panel.dwells.tolist() == [[0, 0], [0, 0], [1, 1]]
