"""Tables as beamlines write them: the right columns are chosen, or the candidates are named."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bluesky_cur import read_energies, read_references
from tests.files.scans import (
    CLOCK,
    DWELL,
    FOIL,
    I0,
    IF,
    IREF,
    IT,
    MU,
    OTHER,
    THICK,
    E,
    absorption,
    assert_same_shapes,
    noisy,
    table,
)
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error")

ANGLE = np.degrees(np.arcsin(12398.42 / (2 * 3.13551 * E)))
LONGER = np.where(E < 7100, 1.0, 4.0)
ELEMENTS = [noisy(IF * gain, seed) for seed, gain in enumerate((1, 0.8, 1.3))]


def xdi(*names):
    return "# XDI/1.0\n" + "".join(f"# Column.{i}: {name}\n" for i, name in enumerate(names, 1)) + "#---"


SCANS = {
    "thick, raw": ("# energy i0 itrans ifluor", [E, I0, THICK, IF], "ifluor / i0"),
    "thick, computed": (
        xdi("energy eV", "mutrans", "mufluor", "i0"),
        [E, np.log(I0 / THICK), IF / I0, I0],
        "mufluor",
    ),
    "a faint edge in transmission": (
        "# energy i0 it if",
        [E, I0, THICK * np.exp(-0.006 * MU), IF],
        "if / i0",
    ),
    "a sign slip in mu": ("# energy mu i0 it", [E, -MU, I0, IT], "log(i0 / it)"),
    "units in brackets": ("E(eV) Time(s) I0(counts) It(counts)", [E, DWELL, I0, IT], "log(I0 / It)"),
    "units after spaces": (
        xdi("requested_energy eV", "energy eV", "time seconds", "I0 nA", "It nA || pv:1", "Ir nA"),
        [E + 2, E, DWELL, I0, IT, IREF],
        "log(I0 / It)",
    ),
    "negative currents": ("# # energy i0 ir it", [E, -I0 / 1e9, -IREF / 1e9, -IT / 1e9], "log(i0 / it)"),
    "opposite polarities": ("energy i0 it", [E, I0, -IT], "log(-i0 / it)"),
    "a longer dwell": ("energy Seconds Mon Ion1", [E, LONGER, I0 * LONGER, IT * LONGER], "log(Mon / Ion1)"),
    "mu beside a longer dwell": ("energy dwell sample", [E, LONGER, MU], "sample"),
    "a prefix": ("energy PreKB-I0 IT", [E, I0, IT], "log(PreKB-I0 / IT)"),
    "a ratio is not divided again": ("energy I0 If/I0", [E, I0, IF / I0], "If/I0"),
    "nor is a normalised yield": ("energy I0 TEY_norm", [E, I0, IF / I0], "TEY_norm"),
    "channel numbers": ("Mono Energy  Scaler time  I0-7  It-7", [E, DWELL, I0, IT], "log(I0-7 / It-7)"),
    "hutches": ("#dcmEnergy I0_EH1 I1_EH1 mu IR_EH1 mu_ref", [E, I0, IT, MU, IREF, FOIL], "mu"),
    "mu beside the foil's": ("energy mu mu_ref", [E, MU, FOIL], "mu"),
    "mu beside a clock": ("energy epoch mu_sample", [E, CLOCK, MU], "mu_sample"),
    "mu beside I0": ("energy I0 mu_sample", [E, I0, MU], "mu_sample"),
    "chambers, energy last": (
        "#S 1 zap\n#N 6\n#L Mon  Det1  Ion1  Ion2  TwoTheta  ZapEnergy",
        [I0, 0 * E, IT, IREF, ANGLE, E / 1000],
        "log(Mon / Ion1)",
    ),
    "numbered names": (
        "#C region -20 50 175\n#C 1_Energy (keV) 2_sec 3_mononrg 4_i0 5_i1 6_i2 7_mu01 8_mu12",
        [E / 1000, DWELL, E / 1000, I0, IT, IREF, MU, FOIL],
        "log(i0 / i1)",
    ),
    "elements, one dead": (
        "Energy I0 IT ICR_mca1 Fe_Ka_mca1 Fe_Ka_mca2 Fe_Ka_mca3 Fe_Ka_mca4",
        [E, I0, THICK, I0 + IF, *ELEMENTS, 0 * E],
        "(Fe_Ka_mca1 + Fe_Ka_mca2 + Fe_Ka_mca3) / I0",
    ),
    "starred names": (
        "#Mono Energy *     Scaler preset time * I0      I1      If",
        [E, DWELL, I0, IT, -DWELL],
        "log(I0 / I1)",
    ),
    "a numbered legend": (
        "#  1) Mono Energy *     3) I0\n#  2) Dwell time *      4) It\n#\n# Columns follow",
        [E, DWELL, I0, IT],
        "log(I0 / It)",
    ),
    "a braced legend": (
        ";  -50 -10 5 9\n; P1 = {Energy} --> a\n; D1 = {I0} --> b\n; D2 = {I1} --> c\n;----\n;  P1 D1 D2",
        [E, I0, IT],
        "log(I0 / I1)",
    ),
    "a name on each line": (
        "Weights:\n 1.0 1.0 1.0 1.0 1.0\nOffsets:\n 0.0 0.0 0.0 14.2 13.5\nData:\n"
        "Real time clock\nRequested Energy\nAchieved Energy\nI0\nI1\n",
        [DWELL, E + 2, E, I0, IT],
        "log(I0 / I1)",
    ),
    "regions above the names": (
        "Regions\n7040 7104 4\n7104 7150 1\nGains= 8 9\n-----\nEnergy Io It",
        [E, I0, IT],
        "log(Io / It)",
    ),
    "numbers above a comment": ("84 3\n7112 0 1\n# energy i0 it", [E, I0, IT], "log(i0 / it)"),
    "numbers below the names": ("energy i0 it\n0 826.5 652.9\n-----", [E, I0, IT], "log(i0 / it)"),
    "numbers and no names": ("Iron\n84 2\n-60 20 100", [E, MU], "col2"),
    "angles and modes": (
        " Mono :  SI(111)  D=  3.13551 A  Initial angle= 16.3 deg\n Block Init-Eng final-Eng Step Num\n"
        " 1 7040.0 7104.0 4.0 16\n  Angle(c)  Angle(o)  time/s  2  3\n  Mode  0  0  1  2\n"
        " Offset 0 0 82.1 65.9",
        [ANGLE + 0.01, ANGLE, DWELL, I0, IT],
        "log(I0_2 / It_3)",
    ),
    "angles in XDI": (
        "# Mono.d_spacing: 3.13551\n" + xdi("angle degrees", "mutrans"),
        [ANGLE, MU],
        "mutrans",
    ),
    "radians": ("# 2d = 6.27102\nangle(rad) mu", [np.radians(ANGLE), MU], "mu"),
}


@pytest.mark.parametrize("kind", SCANS)
@pytest.mark.parametrize("step", [1, -1])
def test_a_scan_gives_its_one_spectrum_and_says_how(kind, step, tmp_path):
    header, columns, reading = SCANS[kind]
    path = table(tmp_path, header, *(column[::step] for column in columns))
    found = read_references(path, E)
    assert_same_shapes(found, MU)
    assert found.names == (reading,) and any(f"read {reading} against" in note for note in found.notes)
    assert_allclose(read_references(path, E, column=reading), found, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "columns", "candidate"),
    [
        ("energy a b", [I0, IT], "log(a / b)"),
        ("energy a b c", [CLOCK, I0, IF], "c"),
        ("", [DWELL, I0, IT], "log(col3 / col4)"),
        ("energy i0 it diode", [I0, THICK, IF], "diode / i0"),
        ("energy i0 i1", [I0, IF], "i1 / i0"),
        ("energy i0 i1 i2", [I0, THICK, THICK * np.exp(-MU)], "log(i1 / i2)"),
        ("energy i0 mu mu_ref", [I0, noisy(DWELL, 9) + 0.005 * (E > 7200), MU], "mu_ref"),
        ("energy i0 it ref_norm", [I0, THICK, MU], "ref_norm"),
        ("energy I0_a I0_b It", [I0, noisy(I0, 9), IT], "log(I0_b / It)"),
        ("energy i0 roi1 roi2", [I0, IF, noisy(I0 / 50, 9)], "roi1 / i0"),
        ("energy i0 it if", [I0, I0 * np.exp(-absorption(7190)), IF], "if / i0"),
    ],
)
def test_a_doubtful_scan_is_refused_with_a_choice_that_works(header, columns, candidate, tmp_path):
    path = table(tmp_path, header, E, *columns)
    message = refusal(read_references, path, E)
    assert f"'{candidate}'" in message and "column= (--column)" in message
    assert_same_shapes(read_references(path, E, column=candidate), IF if candidate == "c" else MU)


def test_names_of_minerals_are_not_taken_for_counters(tmp_path):
    path = table(tmp_path, "energy Mon Ir high_energy background", E, MU, OTHER, FOIL, DWELL)
    with pytest.warns(UserWarning, match="'background' shows no clear edge"):
        assert_allclose(read_references(path, E), np.column_stack([MU, OTHER, FOIL, DWELL]))


@pytest.mark.parametrize(
    ("header", "columns", "warning"),
    [("energy i0 it", [I0, THICK], "no clear edge"), ("energy counts", [np.exp(-MU)], "falls at its edge")],
)
def test_the_only_reading_is_checked_too(header, columns, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning):
        read_references(table(tmp_path, header, E, *columns), E)


def test_an_angle_needs_a_d_spacing(tmp_path):
    path = table(tmp_path, "theta mu", ANGLE, MU)
    assert "energy_column= (--energy-column) 'bragg(theta, D)'" in refusal(read_references, path, E)
    assert_same_shapes(read_references(path, E, energy_column="bragg(theta, 3.13551)"), MU)


def test_columns_by_name_number_or_expression(tmp_path):
    path = table(tmp_path, "Energy,gap,I0 (counts),If,Fe foil", E, np.nan * E, I0, IF, FOIL, between=",")
    with pytest.warns(UserWarning, match="no values under gap"):
        found = read_references(
            path, E, column=["fe foil", 5, "5", "if / I0 (counts)", "-ln(abs(col3/If)) + 2*3"]
        )
    assert_allclose(found, np.column_stack([FOIL, FOIL, FOIL, IF / I0, np.log(IF / I0) + 6]), atol=1e-8)


@pytest.mark.parametrize(
    "column",
    [
        "nothing",
        0,
        4,
        -1,
        "1 + 1",
        "mu ** 9",
        "mu.real",
        "mu[0]",
        "open('made', 'w')",
        "(" * 900,
        "-" * 1500 + "mu",
    ],
    ids=lambda column: str(column)[:12],
)
def test_only_arithmetic_on_columns_is_understood(column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    message = refusal(read_references, table(tmp_path, "energy mu", E, MU), E, column=column)
    assert "is not one of its columns (energy, mu)" in message and not (tmp_path / "made").exists()


@pytest.mark.parametrize("footer", ["0 0\n", "0.0 0.0\n0 0\n", "7260 0\n7265 0\n"])
def test_zeros_at_the_end_are_left_out(footer, tmp_path):
    with pytest.warns(UserWarning, match=r"zero.* left out"):
        found = read_references(table(tmp_path, "# energy mu", E, MU, footer=footer), E)
    assert_allclose(found[:, 0], MU)


def test_data_are_never_mistaken_for_header(tmp_path):
    lines = table(tmp_path, "energy mu", E, MU).read_text().splitlines()
    for intruder in ("beam lost", "energy mu"):
        (tmp_path / "broken.dat").write_text("\n".join([*lines[:4], intruder, *lines[4:]]))
        assert "line 5" in refusal(read_references, tmp_path / "broken.dat", E)
    (tmp_path / "remark.dat").write_text("\n".join([*lines[:4], "# refill", *lines[4:]]))
    assert_allclose(read_references(tmp_path / "remark.dat", E)[:, 0], MU)


def test_two_scans_in_a_file_are_not_interleaved(tmp_path):
    scans = [table(tmp_path, f"#S {n}\n#L energy  mu", E + n / 10, MU).read_text() for n in (1, 2)]
    (tmp_path / "two.spec").write_text("".join(scans))
    assert "another scan starts at line 87" in refusal(read_references, tmp_path / "two.spec", E)


def test_a_table_cut_inside_its_last_number(tmp_path):
    path = tmp_path / "cut.dat"
    np.savetxt(path, np.column_stack([E, MU]))
    text = path.read_text()
    path.write_text(text[:-1])
    assert_allclose(read_references(path, E)[:, 0], MU)
    path.write_text(text[:-5])
    assert "ends inside a number" in refusal(read_references, path, E)


@pytest.mark.parametrize(("mark", "between"), [(",", "\t"), (".", ";")])
def test_counts_that_cross_a_thousand_show_what_the_mark_means(mark, between, tmp_path):
    counts = np.round(700 * (0.2 + MU))
    rows = (f"{int(e):_}{between}{int(c):_}\n".replace("_", mark) for e, c in zip(E, counts, strict=True))
    (tmp_path / "counts.txt").write_text("".join(rows))
    assert_allclose(read_references(tmp_path / "counts.txt", E)[:, 0], counts)


def test_an_energy_list_with_joins(tmp_path):
    (tmp_path / "list.txt").write_text("710\n706\n706\n705\n704\n704\n700\n")
    with pytest.warns(UserWarning, match="repeats 704, 706 eV"):
        assert read_energies(tmp_path / "list.txt").tolist() == [710, 706, 705, 704, 700]


def test_too_many_columns(tmp_path):
    message = refusal(read_references, table(tmp_path, "", E[:3], *[MU[:3]] * 1024), E)
    assert re.search("past the limit of 1,024", message)


def test_a_single_scan_is_labelled_by_its_file(tmp_path):
    paths = [
        table(tmp_path, "energy i0 it", E, I0, IT, name="hematite.xdi"),
        table(tmp_path, "energy xmu", E, MU, name="magnetite.dat"),
        table(tmp_path, "", E, MU, name="wustite.txt"),
        table(tmp_path, "energy pyrite", E, MU, name="one.dat"),
        table(tmp_path, "energy foil goethite", E, FOIL, MU, name="two.dat"),
    ]
    found = read_references(paths, E)
    assert found.labels == ("hematite", "magnetite", "wustite", "pyrite", "foil", "goethite")
    assert found.names[:3] == ("log(i0 / it)", "xmu", "col2")
