"""Scans with several columns that could pass for the energy."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bluesky_cur import read_cube, read_energies, read_references
from tests.files import stacks
from tests.files.scans import CLOCK, FOIL, I0, IT, MU, E, assert_same_shapes, table
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error")

ANGLE = np.degrees(np.arcsin(12398.42 / (2 * 3.13551 * E)))
GAP = 7.05 + (E - E[0]) / 900  # in mm, which could be keV
DETUNED = E + 8

# The first is the energy.
SWEEPS = [
    {"dcm_energy": E / 1000, "undulator_energy": DETUNED / 1000},
    {"Energy": E, "ID_Energy_RBV": DETUNED},
    {"ZapEnergy": E / 1000, "UndEnergy": DETUNED / 1000},
    {"energy_setpoint": E, "ivu_energy_readback": DETUNED},
    {"energy_energy": E / 1000, "energy_bragg_user_readback": ANGLE, "energy_u_gap_readback": GAP},
    {"energy_energy": E, "energy_c2_x": GAP, "energy_energy_setpoint": E + 2},
    {"pgm_energy": E, "epu_gap": GAP, "wheel_energy": DETUNED},
    {"monoEnergy": E, "energy_perp_user_readback": GAP},
    {"bragg_energy": E, "energy_bragg": ANGLE},
    {"energy_keV": E / 1000, "ring_energy": 3 - CLOCK / 1e4},
    {"energy": E, "ID:Energy": DETUNED},
    {"E_mono": E, "SR:C05-ID:G1{IVU21:1}energy": DETUNED},
    {"E(eV)": E, "gap(mm)": GAP},
]


@pytest.mark.parametrize("sweep", SWEEPS, ids=" ".join)
def test_the_beams_energy_is_taken_wherever_it_stands_and_the_note_says_so(sweep, tmp_path):
    energy, *others = sweep
    layouts = [[*others, energy, "I0", "It"], [others[0], "mu", *others[1:], energy], [energy, *others, "mu"]]
    for names in layouts:
        columns = sweep | {"I0": I0, "It": IT, "mu": MU}
        found = read_references(table(tmp_path, "#L " + "  ".join(names), *map(columns.get, names)), E)
        assert_same_shapes(found, MU)
        taken, left = found.notes[-1].split(", not against ")
        assert energy.split("(")[0] in taken and all(name.split("(")[0] in left for name in others)


def test_a_chosen_column_goes_with_the_scans_one_energy(tmp_path):
    path = table(tmp_path, "energy I0 wheel_energy mu", E, I0, DETUNED, MU)
    assert_same_shapes(read_references(path, E, column="mu"), MU)


@pytest.mark.parametrize(
    ("names", "other"),
    [
        (("mono_energy", "dcm_energy"), DETUNED),
        (("zap_energy", "wheel_energy"), E + 1),
        (("energy", "energy_mono_readback"), ANGLE),
        (("mono", "wheel_energy"), DETUNED),
        (("DCM", "ID:Energy"), DETUNED),
        (("zap_energy", "id10_energy"), DETUNED),
        (("energy_a", "energy_b"), DETUNED / 1000),
    ],
)
def test_two_energies_that_differ_are_both_named_and_the_user_chooses(names, other, tmp_path):
    for pairs in permutations(zip(names, (E, other), strict=True)):
        (first, left), (second, right) = pairs
        path = table(tmp_path, f"{first} {second} I0 It", left, right, I0, IT)
        message = refusal(read_references, path, E)
        assert f"'{first}'" in message and f"'{second}'" in message and "energy_column=" in message
        assert_same_shapes(read_references(path, E, energy_column=names[0]), MU)


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("undulator_energy mono mu", DETUNED),
        ("gap mono mu", GAP),
        ("time pos mu", CLOCK),
        ("", DETUNED / 1000),
    ],
)
def test_a_first_column_is_not_the_energy_by_default_where_that_is_in_doubt(header, first, tmp_path):
    path = table(tmp_path, header, first, E, MU)
    assert "energy_column=" in refusal(read_references, path, E)
    assert_same_shapes(read_references(path, E, energy_column=2, column=3), MU)


def test_the_user_may_choose_the_undulator(tmp_path):
    path = table(tmp_path, "undulator_energy energy I0 It", E, E - 8, I0, IT)
    assert_same_shapes(read_references(path, E, energy_column="undulator_energy"), MU)


@pytest.mark.parametrize(
    "name", ["Energy Loss (eV)", "energy eV 20id:mono", "XF:05ID:energy", "ID26_energy", "Energy_c1", "hv"]
)
def test_a_lone_energy_is_read_whatever_else_its_name_holds(name, tmp_path):
    assert_same_shapes(read_references(table(tmp_path, f"mu,{name}", MU, E, between=","), E), MU)


def test_records_of_one_sweep_may_differ_by_their_rounding(tmp_path):
    path = table(tmp_path, "energy_eV mono_energy_keV mu", E, np.round((E + 0.2) / 1000, 4), MU)
    assert_same_shapes(read_references(path, E), MU)


def test_spectra_side_by_side_keep_energies_that_are_named_for_them(tmp_path):
    path = table(tmp_path, "energy oxide energy_foil metal", E, MU, E - 3, FOIL)
    assert_allclose(read_references(path, E[:-1])[:, 1], np.interp(E[:-1], E - 3, FOIL))


def test_an_energy_list_and_an_i0_say_which_column_they_took(tmp_path):
    at = stacks.ENERGIES
    path = table(tmp_path, "epu_energy pgm_energy I0", at + 8, at, stacks.I0)
    with pytest.warns(UserWarning, match="from pgm_energy, not from epu_energy"):
        assert_allclose(read_energies(path), at)
    cube = read_cube(stacks.npz(tmp_path), i0=path)
    assert_allclose(cube.values, stacks.DENSITY, atol=1e-12)
    assert "scan.dat: read I0 against pgm_energy." in cube.notes
