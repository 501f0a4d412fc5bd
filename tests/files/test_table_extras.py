"""What stands among a scan's numbers: dates, rows of settings, and its owner's own absorption."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bluesky_cur import read_energies, read_references
from tests.files.scans import (
    CLOCK,
    FOIL,
    I0,
    IF,
    IT,
    MU,
    THICK,
    E,
    absorption,
    assert_same_shapes,
    noisy,
    table,
)
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error")

TIMES = [datetime(2026, 1, 9, 23, 59, 30, 250000) + timedelta(seconds=1.5 * i) for i in range(len(E))]
STAMPS = [
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y-%m-%dT%H:%M:%S+01:00",
    "%Y-%m-%d %H:%M:%S UTC",
    "%d.%m.%Y %H:%M",
    "%m/%d/%y %I:%M:%S %p",
    "%d-%b-%Y_%H-%M-%S",
    "%a %b %d %H:%M:%S %Y",
    "%Y%m%dT%H%M%S",
    "%H:%M:%S",
    "%d/%m/%Y",
    "%M:%S.0",  # as Excel saves a time with a fraction
    "%Hh%Mm%Ss",
    "%b %d %H:%M:%S",
    "%b-%d-%Y %H:%M",
    "%Y_%m_%d_%H_%M_%S",
]


def stamped(folder, stamp, between, place, name="time", mark="."):
    def line(when, *cells):
        return between.join([*cells[:place], when, *cells[place:]]) + "\n"

    numbers = ([f"{value:.2f}".replace(".", mark) for value in row] for row in zip(E, I0, IT, strict=True))
    rows = (line(when.strftime(stamp), *row) for when, row in zip(TIMES, numbers, strict=True))
    (folder / "scan.csv").write_text(line(name, "energy", "I0", "It") + "".join(rows))
    return folder / "scan.csv"


@pytest.mark.parametrize("stamp", STAMPS)
def test_a_column_of_dates_is_passed_over(stamp, tmp_path):
    for between, place, mark in [(",", 0, "."), (";", 1, ","), ("\t", 3, "."), (" ", 0, "."), (" ", 1, ",")]:
        found = read_references(stamped(tmp_path, stamp, between, place, mark=mark), E)
        assert_same_shapes(found, MU)
        assert found.names == ("log(I0 / It)",)


@pytest.mark.parametrize(
    ("stamp", "between", "name"),
    [
        ("%Y-%m-%d %H:%M:%S", " ", "Datum Uhrzeit"),
        ("%Y-%m-%d %H:%M:%S", " ", ""),
        ('"%Y-%m-%d %H:%M:%S"', " ", "when"),
        ("%Y-%m-%d,%H:%M:%S", ",", "date,time"),
        ('"%b %d, %Y %I:%M %p"', ",", "when"),
        ("%d.%m.%Y %H:%M:%S,%f", ";", "Zeit"),
    ],
)
def test_a_date_and_a_time_may_have_two_names_one_or_none(stamp, between, name, tmp_path):
    path = stamped(tmp_path, stamp, between, 0, name)
    assert read_references(path, E).names == ("log(I0 / It)",)
    assert_allclose(read_energies(path), E)


@pytest.mark.parametrize("row", [1, 40, len(E)])
@pytest.mark.parametrize(("place", "slip"), [(0, "71x0"), (3, "07.01.2026")])
def test_a_spoilt_energy_beside_dates_is_refused(row, place, slip, tmp_path):
    path = stamped(tmp_path, "%H:%M:%S", ",", place)
    lines = path.read_text().split("\n")
    lines[row] = lines[row].replace(f"{E[row - 1]:.2f}", slip, 1)
    path.write_text("\n".join(lines))
    assert f"line {row + 1}: " in refusal(read_references, path, E)


@pytest.mark.parametrize(
    ("header", "between"),
    [
        ("Weights:\n1 1 1 1\nOffsets:\n0 0 12.5 11\nData:\nReal time clock\nAchieved Energy\nI0\nI1\n", " "),
        ("time energy I0 I1\nGains:\n1 1 1e8 1e8\nOffsets:\n0 0 12.5 11\nData:", " "),
        ("time,energy,I0,I1\nGain,,1e8,1e8\nOffset,,12.5,11", ","),
        ("time,energy,I0,I1\ngain,none,low,high", ","),
        ("time energy I0 I1\ns eV counts counts\nOffset 0 12.5 11", " "),
        ("time energy I0 I1\n# dark counts: 12.5 11\nrange = 2", " "),
        ("time energy I0 I1\n- - 100nA/V 10nA/V", " "),
        ("time,energy,I0,I1\nfloat,float,int,int", ","),
        ("time energy I0 I1\nenergy_offset 0 0 0", " "),
        ("time energy I0 I1\n" + "".join(f"Gain{i} 0 8 8\n" for i in range(12)), " "),
    ],
)
def test_rows_of_settings_are_header(header, between, tmp_path):
    found = read_references(table(tmp_path, header, CLOCK - 2, E, I0, IT, between=between), E)
    assert_same_shapes(found, MU)
    assert found.names == ("log(I0 / I1)",)


def test_a_row_of_process_variables_under_the_names(tmp_path):
    path = table(tmp_path, "energy I0 It\nBL13:mono BL13:s2 BL13:s3", E, I0, IT)
    assert read_references(path, E).names == ("log(I0 / It)",)


@pytest.mark.parametrize("settings", ["0,12.5,11", "1,1e8,1e8\n0,12.5,11", ",1e8,1e8"])
def test_settings_that_nothing_sets_apart_from_the_data_are_left_out_with_a_warning(settings, tmp_path):
    with pytest.warns(UserWarning, match="line 2.* taken for settings"):
        found = read_references(table(tmp_path, f"energy,I0,It\n{settings}", E, I0, IT, between=","), E)
    assert_same_shapes(found, MU)


def test_a_first_row_that_lacks_only_its_energy_is_not_settings(tmp_path):
    path = table(tmp_path, f"energy,I0,It\n,{I0[0]},{IT[0]}", E[1:], I0[1:], IT[1:], between=",")
    assert "line 2 has no energy" in refusal(read_references, path, E)
    assert "line 2 has no energy" in refusal(read_energies, path)


X = (E - E[0]) / np.ptp(E)
WEAK = {
    "on a slope": 3 - X + 0.02 * MU,
    "on a bend": 3 - 2 * X + X**2 + 0.03 * MU,
    "on a rising bend": np.exp(2 * X) + 0.1 * MU,
    "behind a peak": absorption(7126) + 0.9 * np.exp(-(((E - 7110) / 2.5) ** 2)),
    "behind a taller peak": absorption(7126) + 4 * np.exp(-(((E - 7110) / 2.5) ** 2)),
    "behind a peak, on a bend": 3 - 2 * X + X**2 + 0.05 * (MU + np.exp(-(((E - 7108) / 2.5) ** 2))),
}


@pytest.mark.parametrize("kind", WEAK)
def test_a_scans_own_absorption_is_taken_though_its_edge_is_weak(kind, tmp_path):
    xmu = WEAK[kind] + noisy(np.ones(len(E)), 7) - 1
    transmitted = I0 * np.exp(-xmu)
    for header, columns in {
        "energy xmu I0 It Ir": [xmu, I0, transmitted, transmitted * np.exp(-FOIL)],
        "energy xmu I0 If diode": [xmu, I0, IF, IT],
        "energy xmu": [xmu],
    }.items():
        assert_allclose(read_references(table(tmp_path, header, E, *columns), E)[:, 0], xmu, atol=1e-8)


def test_own_absorption_with_no_edge_gives_way_to_one_that_the_names_vouch_for(tmp_path):
    flat = np.log(I0 / THICK)
    assert read_references(table(tmp_path, "energy xmu I0 If", E, flat, I0, IF), E).names == ("If / I0",)
    with pytest.warns(UserWarning, match="'xmu' shows no clear edge"):
        found = read_references(table(tmp_path, "energy xmu I0 diode", E, flat, I0, IF), E)
    assert found.names == ("xmu",)


@pytest.mark.parametrize("xmu", [X**2, np.sin(E / 37), 0 * X, -MU, 3 - X - 0.02 * MU])
def test_a_bend_or_a_fall_is_not_a_weak_edge(xmu, tmp_path):
    for seed in range(3):
        with pytest.warns(UserWarning, match="check that it is absorption"):
            read_references(table(tmp_path, "energy xmu", E, xmu + noisy(np.ones(len(E)), seed)), E)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_a_few_accents_among_many_numbers_keep_their_spelling(encoding, tmp_path):
    path = table(tmp_path, "# 25 °C, 5 µm\nÉnergie\thématite", E, MU, between="\t")
    path.write_bytes(path.read_text("utf-8").encode(encoding))
    assert read_references(path, E).names == ("hématite",)


@pytest.mark.parametrize(
    "below",
    [
        "#0\t0\t0\t0",
        "# 1 2 3 4",
        "# [1] [2] [3] [4]",
        "% 1.0D+00, -2.5e-3, nan, 0",
        "# 12,5 11,0",
        "#0 0 0 0\n#------\n#1 1 1 1",
        "# Offset 0 12.5 11",
        "#7000 5 4 0.1\n" * 60,
    ],
    ids=lambda below: below[:20],
)
@pytest.mark.parametrize("mark", ["#", ""])
def test_commented_numbers_under_the_names_do_not_hide_them(below, mark, tmp_path):
    header = f"{mark}mono\tfirst\tsecond\tabsorbance\n{below}"
    path = table(tmp_path, header, E, I0, IT, MU, between="\t")
    assert_same_shapes(read_references(path, E, column="absorbance"), MU)


def test_commented_numbers_do_not_part_names_from_their_units(tmp_path):
    (tmp_path / "list.txt").write_text("# dwell  energy\n# 1  2\n# s  keV\n1 70\n1 80.5\n")
    assert read_energies(tmp_path / "list.txt").tolist() == [70_000, 80_500]


def grouped(folder, header, columns, space, between, mark=",", decimals=1):
    def spell(value):
        return f"{value:_.{decimals}f}".replace(".", mark).replace("_", space)

    rows = (between.join(map(spell, row)) for row in zip(*columns, strict=True))
    (folder / "scan.txt").write_text("\n".join([between.join(header), *rows, ""]), encoding="utf-8")
    return folder / "scan.txt"


@pytest.mark.parametrize("space", [" ", "\xa0", "\u202f", "\u2009"])
@pytest.mark.parametrize("between", ["\t", ";", "   ", " "])
@pytest.mark.parametrize(("mark", "decimals"), [(",", 1), (",", 3), (".", 2)])
def test_digits_grouped_with_spaces(space, between, mark, decimals, tmp_path):
    def saved(header, *columns):
        return grouped(tmp_path, header, columns, space, between, mark, decimals)

    counts = np.round(2e4 + 5e4 * MU)
    for at in (E, E - 6200, E - 6500):  # above a thousand, across it, and below it
        assert_same_shapes(read_references(saved(["energy", "i0", "it"], at, 20 * I0, IT), at), MU)
        assert_allclose(read_energies(saved(["Photon energy"], at)), at)
    if space != between:
        assert_allclose(read_references(saved([], E, counts), E)[:, 0], counts)
        assert_allclose(read_references(saved([], E, counts // 200), E)[:, 0], counts // 200)


@pytest.mark.parametrize("between", ["\t", ",", "  "])
def test_whole_numbers_grouped_with_spaces(between, tmp_path):
    path = grouped(tmp_path, ["energy", "i0", "it"], [E, I0, IT], " ", between, decimals=0)
    assert_same_shapes(read_references(path, E), MU)


@pytest.mark.parametrize(
    ("header", "counts"), [(["energy", "i0", "it"], I0), (["energy", "i0", "it"], 3 * I0), ([], I0 / 2)]
)
def test_one_space_both_within_and_between_numbers_is_refused_unless_names_tell(header, counts, tmp_path):
    path = grouped(tmp_path, header, [E, counts, IT], " ", " ", decimals=0)
    assert "spaces" in refusal(read_references, path, E)


@pytest.mark.parametrize(
    "text",
    [
        "1 700.0\n2 705.0\n3 710.0\n",
        "Energy scan of iron\n700 512\n705 530\n710 998\n",
        "2021\npoint energy\n1 700\n2 705\n3 710\n",
        "Iron scan\n1 700.0 0.5\n2 705.0 0.5\n3 710.0 0.5\n",
        "region energy\n1 700\n1 705\n1 710\n",
        "700.0 1 512\n705.0 1 530\n710.0 1 998\n",
        "# Column.1: n\n# Column.2: energy\n1 700\n1 705\n1 710\n",
    ],
)
def test_columns_of_three_digits_are_not_groups(text, tmp_path):
    (tmp_path / "list.txt").write_text(text)
    assert read_energies(tmp_path / "list.txt").tolist() == [700, 705, 710]


def test_rows_whose_groups_run_together_are_not_dropped_as_header(tmp_path):
    path = grouped(tmp_path, ["energy", "counts"], [E, 6e5 + 3e6 * MU], " ", " ", decimals=0)
    assert "spaces" in refusal(read_references, path, E)


def test_a_plain_space_parts_numbers_that_no_break_ones_group(tmp_path):
    counts = np.round(200 + 400 * MU)
    path = grouped(tmp_path, ["energy", "counts"], [E, counts], "\xa0", " ", decimals=0)
    assert_allclose(read_references(path, E)[:, 0], counts)


def test_commas_part_columns_that_white_space_could_only_read_with_two_marks(tmp_path):
    (tmp_path / "scan.csv").write_text("1,7 100.000,120\n2,7 100.500,121\n3,7 101.000,125\n")
    assert_allclose(read_references(tmp_path / "scan.csv", [7100, 7101]), [[120], [125]])


def test_grouped_digits_beside_a_column_that_kept_its_decimal_points(tmp_path):
    (tmp_path / "scan.txt").write_text("7 100,5\t2.5e-3\n7 101,5\t0.5\n7 102,5\t1.5\n")
    assert_allclose(read_references(tmp_path / "scan.txt", [7100.5, 7102.5]), [[2.5e-3], [1.5]])
