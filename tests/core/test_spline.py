import numpy as np
import pytest

from bluesky_cur.core.model import fit_spline, straight_lines

ENERGIES = np.linspace(7080, 7200, 121)


def every(step):
    return np.arange(0, ENERGIES.size, step)


def edges(rng, count=60):
    """(energy, pixel): an edge, a white line and a wiggle, at a place and of a size that vary."""
    above = ENERGIES[:, None] - rng.uniform(7115, 7125) - rng.normal(0, 1, count)
    wiggle = 0.1 * np.sin(above / 6) * np.exp(-np.abs(above) / 40)
    shape = (1 + np.tanh(above / 5)) / 2 * (1 + wiggle) + 0.5 * np.exp(-(((above - 9) / 6) ** 2))
    return shape * rng.uniform(0.5, 1.5, count)


def fitted(spectra, visited, noise=0.0, known=None, energies=ENERGIES):
    moments = spectra[visited] @ spectra[visited].T / spectra.shape[1]
    known = np.zeros((energies.size, 0)) if known is None else known
    return fit_spline(energies, visited, moments, np.full(visited.size, noise), known)


def errors(spline, spectra, visited):
    """The mean squared error at each energy."""
    return np.mean((spline.interpolation @ spectra[visited] - spectra) ** 2, axis=1)


def stated(spline):
    return np.sum(spline.smooth**2, axis=1) + np.sum(spline.white**2, axis=1)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_it_keeps_the_visited_values_and_any_straight_line(noise):
    visited, line = np.array([0, 20, 31, 36, 40, 45, 52, 70, 120]), 3 - 0.02 * (ENERGIES - 7000)
    spline = fitted(edges(np.random.default_rng(0)), visited, noise)
    np.testing.assert_array_equal(spline.interpolation[visited], np.eye(visited.size))
    np.testing.assert_allclose(spline.interpolation @ line[visited], line, atol=1e-8)
    assert np.flatnonzero(stated(spline) < 1e-20).tolist() == visited.tolist()


def test_it_is_far_closer_to_a_smooth_spectrum_than_straight_lines_are():
    spectra, visited = edges(np.random.default_rng(0)), every(4)
    lines = np.transpose([np.interp(ENERGIES, ENERGIES[visited], each[visited]) for each in spectra.T])
    np.testing.assert_allclose(straight_lines(ENERGIES, visited).interpolation @ spectra[visited], lines)
    error = errors(fitted(spectra, visited), spectra, visited).mean()
    assert error < 0.1 * np.mean((lines - spectra) ** 2)


@pytest.mark.parametrize("step", [3, 5, 8])
def test_its_variance_covers_the_error_of_smooth_spectra(step):
    rng, visited, covered = np.random.default_rng(0), every(step), []
    for spectra in (edges(rng) for _ in range(10)):
        spline = fitted(spectra, visited)
        error, variance = (
            np.delete(each, visited) for each in (errors(spline, spectra, visited), stated(spline))
        )
        assert error.sum() < variance.sum()
        covered.append(error <= 1.96**2 * variance)
    assert np.mean(covered) >= 0.95


def test_its_variance_is_within_twice_the_error_where_slopes_take_random_steps():
    rng, visited = np.random.default_rng(0), every(5)
    spectra = rng.normal(size=(ENERGIES.size, 400)).cumsum(axis=0).cumsum(axis=0)
    spline = fitted(spectra, visited)
    assert 1 <= stated(spline).sum() / errors(spline, spectra, visited).sum() <= 2


def test_a_visit_where_the_variance_is_largest_lessens_it_and_the_error():
    spectra, visited = edges(np.random.default_rng(0)), every(10)
    before = fitted(spectra, visited)
    more = np.union1d(visited, [stated(before).argmax()])
    after = fitted(spectra, more)
    assert stated(after).sum() < stated(before).sum()
    assert errors(after, spectra, more).sum() < 0.7 * errors(before, spectra, visited).sum()


def test_what_is_white_in_energy_is_error_unless_it_is_the_readings_noise():
    rng, visited = np.random.default_rng(0), every(3)
    spectra = rng.normal(edges(rng, 400), 0.1)
    replayed, read = fitted(spectra, visited), fitted(spectra, visited, noise=0.01)
    assert replayed.white_variance.mean() == pytest.approx(0.01, rel=0.15)
    assert read.white_variance.mean() < 0.001


def test_known_spectra_fill_in_an_edge_that_few_visits_met():
    rng, visited, ratios = np.random.default_rng(0), every(10), []
    for known in (edges(rng, 2) for _ in range(10)):
        spectra = known @ rng.uniform(0, 1, (2, 60))
        without, guided = (fitted(spectra, visited, known=each) for each in (None, known))
        ratios.append(errors(guided, spectra, visited).sum() / errors(without, spectra, visited).sum())
    assert max(ratios) < 0.01


def test_a_known_peak_that_no_visit_met_is_within_the_variance():
    rng, visited = np.random.default_rng(0), every(5)
    known = edges(rng, 2) + np.outer(np.exp(-((ENERGIES - 7102.5) ** 2)), [0.5, 0.2])
    spectra = known @ rng.uniform(0, 1, (2, 60))
    without, guided = (fitted(spectra, visited, known=each) for each in (None, known))
    assert errors(without, spectra, visited)[22] > 100 * stated(without)[22]
    assert errors(guided, spectra, visited)[22] < 1.96**2 * stated(guided)[22]


def test_one_energy_that_is_off_is_the_surprise():
    spectra, visited = edges(np.random.default_rng(0)), every(4)
    spectra[visited[24]] += 0.05
    assert fitted(spectra, visited).surprises[18:].argmax() == 24 - 18


def test_a_wide_gap_does_not_amplify_noise():
    spline = fitted(edges(np.random.default_rng(0)), np.array([0, *range(30, 50), 120]))
    assert np.abs(spline.interpolation).sum(axis=1).max() <= 4


def test_the_order_and_the_units_do_not_matter():
    rng, visited = np.random.default_rng(0), every(6)
    spectra, order = edges(rng), rng.permutation(ENERGIES.size)
    plain = fitted(spectra, visited)
    other = fitted(1e-9 * spectra[order], np.argsort(order)[visited], energies=ENERGIES[order] / 1000)
    np.testing.assert_allclose(other.interpolation, plain.interpolation[order], atol=1e-6)
    np.testing.assert_allclose(1e18 * stated(other), stated(plain)[order], rtol=1e-4, atol=1e-15)
