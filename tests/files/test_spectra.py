import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur._files import read_energies, read_references
from tests.files.resaving import WAYS, resave
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error")

ENERGIES = np.array([7090.0, 7100.5, 7110.25, 7112.125, 7130.75, 7200.0])
SPECTRA = np.array([[-2.5e-5, 0.0], [0.02, 0.01], [0.125, 0.3], [0.9, 1.125], [1.3, 1.1], [1.0, 0.99]])
SCAN = [7000.0, 7005.0, 7020.0]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("way", WAYS)
def test_references_saved_in_another_way_read_the_same(way, tmp_path):
    path = resave(tmp_path / "r.csv", ["Energy", "Iron metal", "Hématite"], ENERGIES, SPECTRA, way)
    assert_allclose(read_references(path, ENERGIES), SPECTRA, atol=1e-12)


@pytest.mark.parametrize("way", WAYS)
def test_an_energy_list_saved_in_another_way_reads_the_same(way, tmp_path):
    path = resave(tmp_path / "e.csv", ["Energy"], ENERGIES, SPECTRA[:, :0], way)
    assert_array_equal(read_energies(path), ENERGIES[::-1] if way == "descending" else ENERGIES)


@pytest.mark.parametrize(
    "text",
    [
        "7000, 7005, 7020",
        "7000 eV\n7005 eV\n7020 eV\n",
        "7,000\n7,005\n7,020\n",
        "Fe edge at 7112 eV\n7000\n7005 # pre-edge\n7020\nend of list\n",
        "2021-03-04 10:15\n7000\n7005\n7020\n",
        "1,7000\n2,7005\n3,7020\n",
        "energy,dwell\n7000,1\n7005,1\n7020,1\n",
        "dwell (ms)  mono_energy\n1 7000\n1 7005\n2 7020\n",
        "region,E [keV]\npre-edge,7.0\npre-edge,7.005\nedge,7.02\n",
    ],
)
def test_energy_lists_as_people_type_them(text, saved):
    assert read_energies(saved(text)).tolist() == SCAN


@pytest.mark.parametrize(
    ("header", "factor"),
    [("energy (eV)", 1), ("Energy / keV", 1000), ("# units: keV\nE", 1000), ("E\neV", 1)],
)
def test_a_stated_unit_settles_energies_that_could_be_either(header, factor, saved):
    assert read_energies(saved(f"{header}\n70\n80.5\n")).tolist() == [70 * factor, 80.5 * factor]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("energy\n", "no rows of numbers"),
        ("7000\n7005\n7020\n" * 2, "many of its energies repeat"),
        ("70\n80.5\n", "may be eV or keV"),
        ("7000\n7.005\n7020\n", "line 2: 7.005 is far from the other energies"),
        ("3\n7000\n7005\n7020\n", "line 1: 3 is far"),
        ("7000 eV\n7.005 keV\n", "mixes eV and keV"),
        ("energy (keV)\n7000\n7005\n", "check the unit"),
        ("energy (eV)\n7,000\n7,005\n", "thousands separators"),
        ("7000,1\n7005,1\n7020,1\n", "a decimal or a second column"),
        ("7000 7100 5\n7100 7130 0.5\n", "columns 1 and 2 both look like energies"),
        ("-20\n0\n30\n", "line 1: -20 is not a photon energy"),
        ("7OOO\n7005\n7020\n", "line 1: '7OOO' is not a number"),
        ("7000\n70o5\n7020\n", "line 2: '70o5' is not a number"),
        ("7000\n7005\n702O\n", "line 3: '702O' is not a number"),
        ("energy\nabout 7000\n7005\n7020\n", "line 2: 'about 7000'"),
        ("#DIV/0!\n7005\n7020\n", "line 1: '#DIV/0!'"),
        ("7000\n7005\nnan\n", "line 3: 'nan'"),
        ("7000\n\x1b[2J\n7020\n", "line 2"),
    ],
)
def test_a_doubtful_energy_list_is_refused_with_the_cause(text, cause, saved):
    assert cause in refusal(read_energies, saved(text))


XDI = "# XDI/1.0\n# Column.1: energy eV\n# Column.2: {}\n# Column.3: {}\n# ///\n# 412 points\n#---\n{}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (XDI.format("i0", "itrans", "7000 8 8\n7020 8 2\n"), [0, np.log(4)]),
        (XDI.format("itrans", "i0", "7000 8 8\n7020 2 8\n"), [0, np.log(4)]),
        (XDI.format("i0", "ifluor", "7000 8 0\n7020 8 2\n"), [0, 0.25]),
        (XDI.format("i0", "mutrans", "7000 8 0\n7020 8 2\n"), [0, 2]),
        ("Energy (eV),I0 (counts),It (counts)\n7000,8,8\n7020,8,2\n", [0, np.log(4)]),
        ("# Athena\n#-----\n#  e norm nbkg flat fbkg nder\n7000 0 5 5 5 5\n7020 .1D+01 6 6 6 6\n", [0, 1]),
        ("energy,mu,error\n7000,0,0.1\n7020,1,0.1\n", [0, 1]),
        (",energy,mu\n0,7000,0\n1,7020,1\n", [0, 1]),
        ("mu\tenergy\n0\t7000\n1\t7020\n", [0, 1]),
        ("2021\nenergy mu\n7000 0\n7020 1\n", [0, 1]),
        ("7000 0\n7020 0.5\n7020 1.5\n", [0, 1]),
        ("7000,0;0.0\n7020,0;1.5\n", [0, 1.5]),
    ],
)
def test_the_absorption_column_is_found_or_derived(text, expected, saved):
    assert_allclose(read_references(saved(text), [7000, 7020]), np.array(expected)[:, None])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("7000\n7020\n", "only energies"),
        ("7000 1\n", "fewer than two energies"),
        ("8200 0\n9000 1\n", "do not overlap the scan's (7000 to 7020)"),
        ("energy (keV),mu\n7000,0\n7020,1\n", "do not overlap"),
        ("7000 0 1\n7010 1 2\n7020 1", "line 3 has 2 value(s) where other lines have 3"),
        ("7000,5,0,02\n7010,5,1,25\n7020,5,1,5\n", "decimal commas"),
        ("energy,mu\n7000,5,0,2\n7010,5,1,25\n7020,5,1,5\n", "decimal commas"),
        ("7000,0.5\n,0.7\n7020,1.5\n", "line 2 has no energy"),
        ("7000,oops\n7010,0.7\n7020,1.5\n", "line 1: 'oops'"),
        ("7000 1\n7010 2\n7020 3\n" * 2, "energies repeat"),
        ("7000 0 7001 5\n7020 1 7021 6\n", "columns 1 and 3 both look like energies"),
        ("# Column.1: angle degrees\n# Column.2: mu\n7 0\n8 1\n", "is in 'angle'"),
        (XDI.format("i0", "pin", "7000 8 8\n7020 8 2\n"), "(i0, pin) do not give absorption"),
        (XDI.format("i0", "itrans", "7000 8\n7020 8\n"), "declares 3 columns, but there are 2"),
        ("# energy i0 it\n7000 1 8 8\n7020 1 8 2\n", "does not name each column"),
        ("PK\3\4", "workbook"),
        ("\x89HDF\r\n\x1a\n\0\0\0", "not a text file"),
    ],
)
def test_a_doubtful_reference_is_refused_with_the_cause(text, cause, saved):
    path = saved(text)
    message = refusal(read_references, path, SCAN)
    assert message.startswith(f"{path}: ") and cause in message


def test_several_files_on_a_descending_scan_in_kev(saved):
    paths = [saved("7000 0 4\n7020 2 0\n", "a"), str(saved("7.04 0\n7.0 8\n", "b"))]
    assert_allclose(read_references(paths, [7.02, 7.005, 7.0]), [[2, 0, 4], [0.5, 3, 7], [0, 4, 8]])


def test_partial_overlap_holds_the_end_values_and_warns(saved):
    with pytest.warns(UserWarning, match="covers 7004 to 7006; 2 of the scan's 3 energies"):
        assert_allclose(read_references(saved("7004 1\n7006 3\n"), SCAN), [[1], [2], [3]])


def test_spectra_side_by_side_keep_their_own_energies(saved):
    path = saved("energy,a,energy,b\n7000,0,6990,0\n7010,1,7030,4\n7020,4,,\n")
    assert_allclose(read_references(path, SCAN), [[0, 1], [0.5, 1.5], [4, 3]])


def test_gaps_are_bridged_with_a_warning(saved):
    with pytest.warns(UserWarning, match="2 empty or unusable"):
        references = read_references(saved("7000,0.0,0\n7005,,#N/A\n7020,4,8\n"), SCAN)
    assert_allclose(references, [[0, 0], [1, 2], [4, 8]])


def test_transmission_is_preferred_to_fluorescence_with_a_warning(saved):
    with pytest.warns(UserWarning, match="using itrans"):
        references = read_references(saved("e i0 ifluor itrans\n7000 8 1 8\n7020 8 1 2\n"), [7020])
    assert_allclose(references, [[np.log(4)]])


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        read_references(tmp_path / "absent.csv", SCAN)
    assert "folder" in refusal(read_energies, tmp_path)
    assert "empty" in refusal(read_references, [], SCAN)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(20_000_001)
    assert "limit of 20 MB" in refusal(read_energies, tmp_path / "huge.csv")


def test_damaged_text_is_read_or_refused_but_never_crashes(saved):
    rng = np.random.default_rng(0)
    clean = 'Title\n"Energy (eV)",i0,itrans\n7000.5,8,7\n7010,8,4.5\n7020,8,2\n'
    for _ in range(300):
        text = list(clean)
        for at in rng.integers(len(text), size=3):
            text[at] = rng.choice([*',;\t \n"#.-e0', "", "nan"])
        path = saved("".join(text))
        for read, arguments in [(read_energies, ()), (read_references, (SCAN,))]:
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    assert np.isfinite(read(path, *arguments)).all()
            except ValueError as error:
                assert str(error).startswith(f"{path}: "), text
