"""The bound's margins, each over enough draws that half of it would not do."""

import numpy as np
import pytest
from scipy import stats

from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.certificate._certificate import _gaps_margin
from bluesky_cur.core.readings import image
from tests.core.ledgers import measured, sweep
from tests.core.scans import rare


def certified(cube, *requests, truth=None, **options):
    """The cube's certificate, and its true error in the same units."""
    certificate = Analysis(measured(cube, *requests, **options)).parts[0].certificate()
    model, truth = certificate.fit.model, (cube if truth is None else truth).reshape(len(cube), -1)
    errors = np.sum((model.spectra @ model.images - truth) ** 2, axis=0)
    return certificate, errors @ certificate.goal.weights


def two_species(rng, second):
    """Six energies. The second species does not show at the last, so an image there says nothing of it."""
    first = rng.uniform(1, 2, (20, 20))
    return np.multiply.outer([1, 2, 3, 3, 2, 2], first) + np.multiply.outer([0, 1, -1, 1, -1, 0], second)


@pytest.mark.parametrize(("unit", "count"), [("pixel", 64), ("line", 8)])
def test_the_margin_of_the_draw(unit, count):
    """Every energy is visited, and the errors' sizes differ from pixel to pixel, or from line to line."""
    rng, units, found = np.random.default_rng(0), {"pixel": 400, "line": 20}[unit], []
    for _ in range(300):
        sizes = rng.lognormal(sigma=0.3, size=(20, units // 20))
        cube = two_species(rng, 0.1 * sizes * rng.normal(size=(20, 20)))
        probes = np.sort(rng.choice(units, count, replace=False))
        certificate, error = certified(cube, image(5), sweep(range(6), probes, count / units), unit=unit)
        found.append((error, certificate.estimate, certificate.upper))
    error, estimate, upper = np.transpose(found)
    assert rare(np.sum(error > upper), error.size)
    assert np.mean(estimate) == pytest.approx(np.mean(error), rel=0.05)
    assert np.median(upper / error) < 1.8


@pytest.mark.parametrize("strengths", [[1], [1, 0.5, 0.2], [1] * 30])
def test_the_margin_of_the_gaps(strengths):
    """The spline's variances are themselves off by a factor, here as if they rested on 12 values."""
    rng, count = np.random.default_rng(0), 20_000
    errors = np.sum((rng.normal(size=(count, len(strengths))) * strengths) ** 2, axis=1)
    errors *= rng.chisquare(12, count) / 12
    upper = np.sum(np.square(strengths)) + _gaps_margin(np.diag(strengths), 0.05)
    assert 0.035 < np.mean(errors > upper) < stats.binom.isf(0.02, count, 0.05) / count
