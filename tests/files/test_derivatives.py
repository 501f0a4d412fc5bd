"""A derivative is no reference spectrum, whether its name or only its numbers show it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter

from bluesky_cur import read_references
from tests.files.scans import FOIL, I0, MU, OTHER, E, assert_same_shapes, noisy, table
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error")

FIRST = np.gradient(MU, E)
SECOND = np.gradient(FIRST, E)
PEAK = np.gradient(FOIL, E)  # never negative, so alone it could be a white line
NAMES = ["foil.derivative", "deriv", "1st Deriv", "foilDeriv2", "der_norm", "dmu/dE", "d(mu)/dE", "d2mu_dE2"]
NAMES += ["dµ/dE", "dxmu", "mu'", "mu''", "mu (derivative)", "dérivée", "Ableitung", "gradient"]


@pytest.mark.parametrize("name", NAMES)
def test_a_named_derivative_is_left_out_with_a_note(name, tmp_path):
    found = read_references(table(tmp_path, f"energy,oxide,{name}", E, OTHER, PEAK, between=","), E)
    assert_same_shapes(found, OTHER)
    assert any("left out" in note and "derivative" in note for note in found.notes)


@pytest.mark.parametrize(
    "derivative",
    [
        FIRST,
        SECOND,
        PEAK,
        -PEAK,
        2 + 10 * FIRST,
        np.gradient(PEAK, E),
        np.diff(FOIL, prepend=FOIL[0]),
        savgol_filter(PEAK, 7, 2),
        np.gradient(OTHER, E),  # of a spectrum that is not in the table
        np.gradient(np.gradient(OTHER, E), E),
    ],
)
@pytest.mark.parametrize("header", ["energy a b c", ""])
@pytest.mark.parametrize("step", [1, -1])
def test_a_derivative_is_known_by_its_numbers(derivative, header, step, tmp_path):
    columns = (column[::step] for column in (E, noisy(MU, 0), derivative, noisy(FOIL, 1)))
    with pytest.warns(UserWarning, match="left out (b|col3), .*derivative"):
        assert_same_shapes(read_references(table(tmp_path, header, *columns), E), MU, FOIL)


@pytest.mark.parametrize("header", ["energy I0 mu_deriv mu_oxide", "energy I0 mu' mu"])
def test_a_scan_passes_over_its_derivative(header, tmp_path):
    assert_same_shapes(read_references(table(tmp_path, header, E, I0, FIRST, MU), E), MU)


@pytest.mark.parametrize(("name", "values"), [("deriv", PEAK), ("oxide", FIRST), ("mu", SECOND)])
def test_a_derivative_alone_is_read_only_when_asked_for(name, values, tmp_path):
    path = table(tmp_path, f"energy {name}", E, values)
    message = refusal(read_references, path, E)
    assert "derivative" in message and "column=" in message
    with pytest.warns(UserWarning, match="derivative"):
        assert_allclose(read_references(path, E, column=name)[:, 0], values, atol=1e-9)


def test_spectra_that_only_resemble_derivatives_are_kept(tmp_path):
    lines = np.exp(-(((E - 7120) / 3) ** 2)) + 0.4 * np.exp(-(((E - 7135) / 3) ** 2)) - 0.02
    header = "energy,ferrocene derivative,siderite,powder,white lines"
    path = table(tmp_path, header, E, MU, OTHER, FOIL, lines, between=",")
    assert_same_shapes(read_references(path, E), MU, OTHER, FOIL, lines)


@pytest.mark.parametrize("name", ["b", "deriv"])
def test_the_derivative_of_a_broad_edge_in_fine_steps_is_left_out(name, tmp_path):
    at = np.r_[np.arange(7040, 7108, 5.0), np.arange(7108, 7136, 0.25), np.arange(7136, 7260, 5.0)]
    mu = sum(1 / (1 + np.exp((edge - at) / 1.5)) for edge in (7113, 7120, 7127))
    with warnings.catch_warnings(action="ignore"):
        found = read_references(table(tmp_path, f"energy a {name}", at, mu, np.gradient(mu, at)), at)
    assert found.names == ("a",)
