import numpy as np
import pytest

from bluesky_cur.core._goal import cube_goal, map_goal
from bluesky_cur.core.model import Model, straight_lines
from bluesky_cur.core.targets import checked_target, measure_of

ENERGIES = np.linspace(7080, 7200, 41)
ABOVE = ENERGIES[:, None] - [7118, 7124, 7130]
SPECTRA = (1 + np.tanh(ABOVE / 4)) / 2 + 0.6 * np.exp(-(((ABOVE - 6) / 5) ** 2))
#: Mixtures of three species, of uneven thickness. The last five pixels hold next to nothing.
AMOUNTS = np.random.default_rng(0).uniform(0.2, 1, (3, 30)) * np.append(np.linspace(1, 2, 25), [1e-3] * 5)
MODEL, CUBE, PRESENT = Model(np.arange(30), AMOUNTS, SPECTRA), SPECTRA @ AMOUNTS, np.arange(25)
VISITED = np.arange(0, 41, 2)
LINES = straight_lines(ENERGIES, VISITED).interpolation
RATIOS = {
    "edge": {"kind": "edge"},
    "share": {"kind": "share", "part": [7128, 7138], "rest": [7118, 7127]},
    "fractions": {"kind": "fractions", "references": SPECTRA},
}
FUNCTIONS = {
    "ratio": lambda spectrum: spectrum[16] / spectrum[-8:].mean(),
    "difference": lambda spectrum: spectrum[16] - spectrum[-8:].mean(),
}
TARGETS = RATIOS | FUNCTIONS


def goal_of(target, model=MODEL):
    spec = checked_target(target, ENERGIES, ("",), None)
    return map_goal(model, measure_of(spec, ENERGIES, model.mean_spectrum))


def map_errors(goal, changes, cube=CUBE):
    """What these changes of the cube really add to the map's mean squared error, at each pixel."""
    after, before = (goal.measure.combine(goal.measure.functionals @ each) for each in (cube + changes, cube))
    return np.mean((after - before)[:, PRESENT] ** 2, axis=0) / PRESENT.size


@pytest.mark.parametrize("metric", ["total", "contrast"])
def test_the_cubes_error_is_relative_to_its_norm(metric):
    residuals = np.random.default_rng(0).normal(size=(VISITED.size, 30))
    norm = np.linalg.norm(CUBE - CUBE.mean(axis=0) if metric == "contrast" else CUBE)
    errors = cube_goal(MODEL, metric).errors(LINES, residuals, np.arange(30))
    np.testing.assert_allclose(errors, np.sum((LINES @ residuals) ** 2, axis=0) / norm**2)


@pytest.mark.parametrize("name", TARGETS)
def test_a_probes_error_is_what_its_residuals_do_to_the_map(name):
    goal, residuals = goal_of(TARGETS[name]), np.random.default_rng(0).normal(0, 1e-6, (VISITED.size, 30))
    errors = goal.errors(LINES, residuals, np.arange(30))
    np.testing.assert_allclose(errors[PRESENT], map_errors(goal, LINES @ residuals), rtol=1e-3)
    assert goal.size == 25
    assert not errors[25:].any()


@pytest.mark.parametrize(
    ("name", "rtol"), [*((name, 1e-4) for name in RATIOS), ("ratio", 0.1), ("difference", 1e-4)]
)
def test_the_slopes_are_the_maps_finite_differences(name, rtol):
    """A user's function has the slopes of the typical pixel alone, so they are right only roughly."""
    goal = goal_of(TARGETS[name])
    expected = np.array([map_errors(goal, 1e-6 * step[:, None]).sum() for step in np.eye(41)]) / 1e-12
    found = goal.sensitivity(41) * goal.weights.sum()
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-9 * expected.max())


@pytest.mark.parametrize("name", RATIOS)
def test_the_form_gives_the_error_of_a_change_that_all_pixels_share(name):
    goal, change = goal_of(RATIOS[name]), np.random.default_rng(0).normal(0, 1e-6, (41, 1))
    found = np.sum(goal.through(change) ** 2) * goal.weights.sum()
    assert found / map_errors(goal, change).sum() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("name", ["cube", *RATIOS, "difference"])
def test_the_noise_term_is_the_mean_error_of_noise(name):
    goal = cube_goal(MODEL, "total") if name == "cube" else goal_of(TARGETS[name])
    variances = np.random.default_rng(0).uniform(1e-12, 1e-11, (VISITED.size, PRESENT.size))
    # Independent errors add, so a mean over noise is a sum over one deviation at each energy in turn.
    each = [goal.errors(LINES, np.sqrt(variances) * one[:, None], PRESENT) for one in np.eye(VISITED.size)]
    np.testing.assert_allclose(goal.noise(LINES, variances, PRESENT), np.sum(each, axis=0), rtol=1e-4)


def test_a_fraction_that_is_held_at_its_limit_is_not_charged_for_lying_beyond_it():
    pure, wrong = np.array([[1.0], [0]]), np.array([[1.1], [-0.1]])
    model = Model(np.arange(1), wrong, SPECTRA[:, :2])
    goal = goal_of({"kind": "fractions", "references": model.spectra}, model)
    residuals = model.spectra @ (pure - wrong)
    assert goal.errors(np.eye(41), residuals, np.arange(1)) < 1e-4 * 0.1**2
