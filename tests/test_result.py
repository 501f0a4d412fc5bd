from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest

from bluesky_cur import CURResult, methods_paragraph, read_references, simulate
from sim_devices import phantom

SAMPLE = phantom((40, 20, 24), seed=5)


@pytest.fixture(scope="module")
def result():
    return simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.03, seed=0, mask=SAMPLE.cube[-1] > 0.6)


def test_slices_match_the_cube(result):
    np.testing.assert_equal(result.image(-3), result.cube[-3])
    np.testing.assert_equal(result.measured_image(11), result.measured[11])
    spectra = [[result.spectrum(y, x) for x in range(24)] for y in range(20)]
    np.testing.assert_allclose(np.moveaxis(spectra, 2, 0), result.cube)


def test_an_index_past_the_end_names_the_axis(result):
    with pytest.raises(IndexError, match="24 points of x"):
        result.spectrum(0, 24)


def test_a_cube_is_simulated_straight_from_its_file(tmp_path):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        stored = simulate(file.create_dataset("cube", data=SAMPLE.cube), SAMPLE.energies, seed=0)
    np.testing.assert_equal(stored.cube, simulate(SAMPLE.cube, SAMPLE.energies, seed=0).cube)


def test_masked_values_are_never_data():
    cube = np.ma.array(SAMPLE.cube, mask=False)
    cube[:, 3, 4] = np.ma.masked
    assert np.argwhere(simulate(cube, SAMPLE.energies, seed=0).excluded).tolist() == [[3, 4]]


def test_doses_are_in_gray_given_a_dose_rate(result):
    timed = simulate(SAMPLE.cube[::4], SAMPLE.energies[::4], costs={"dwell": 0.01}, dose_rate=3e6, seed=0)
    assert timed.gray == pytest.approx(10 * 0.01 * 3e6) and np.isnan(result.gray)
    assert f"({timed.peak_dose * 300:.3g} kGy)" in methods_paragraph(timed)


def test_a_target_called_paper_leaves_the_papers_columns_alone():
    plain, paper = (
        simulate(
            SAMPLE.cube[::2], SAMPLE.energies[::2], targets={"kind": "edge", "name": name}, seed=0
        ).history[-1]
        for name in ("edge", "paper")
    )
    assert paper["paper_estimate"] == plain["paper_estimate"] != plain["edge_estimate"]
    assert paper["target_paper_estimate"] == plain["edge_estimate"]
    assert paper["target_paper_upper"] == paper["paper_upper"] == plain["edge_upper"]


def test_carrying_on_names_each_goal_that_it_drops():
    scan = partial(simulate, SAMPLE.cube[::2], SAMPLE.energies[::2], seed=0)
    goals = {"threshold": 0.1, "targets": {"kind": "edge", "tolerance": 2}}
    first = scan(**goals)
    for given, expected in (
        (goals, []),
        ({"threshold": 0.1}, ["the target 'edge', with a tolerance of 2"]),
        ({"threshold": 0.1, "targets": "edge"}, ["a tolerance of 2 for the target 'edge'"]),
        ({"targets": goals["targets"]}, ["the threshold of 0.1"]),
    ):
        warnings = [text for text in scan(resume_from=first, **given).warnings if "dropped" in text]
        assert [text.split(" had ")[1].split(", which")[0] for text in warnings] == expected


@pytest.fixture(scope="module")
def in_ev(result):
    known = {"units": {"energy": "eV"}, "metadata": {"sample": "film\n# Element.symbol: U", "edge": "K"}}
    return CURResult(result._record, replace(result._circumstances, **known))


@pytest.mark.parametrize("suffix", [".xdi", ".csv"])
def test_a_regions_spectrum_is_written_with_its_band(in_ev, suffix, tmp_path):
    where = np.isfinite(in_ev.image(0))
    path, found = (
        in_ev.export_spectrum(tmp_path / f"a{suffix}", where, element="fe"),
        in_ev.region_spectrum(where),
    )
    table = np.loadtxt(path) if suffix == ".xdi" else np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table.T, [found.energies, found.value, found.lower, found.upper])
    column = "mufluor" if suffix == ".xdi" else "mu"
    np.testing.assert_allclose(read_references(path, in_ev.energies, column=column)[:, 0], found.value)
    if suffix == ".xdi":
        lines = path.read_text().splitlines()
        assert lines[0].startswith("# XDI/1.0") and {"# Column.1: energy eV", "# Element.edge: K"} < {*lines}
        assert [line for line in lines if line.startswith("# Element.symbol")] == ["# Element.symbol: Fe"]
    with pytest.raises(FileExistsError):
        in_ev.export_spectrum(path, where, element="Fe")


@pytest.mark.parametrize(("quantity", "label"), [("optical density", "mutrans"), ("", "mufluor")])
def test_xdi_has_what_its_own_reader_asks_for_and_a_name_as_it_is_spelt(result, quantity, label, tmp_path):
    def header(metadata, **given):
        known = {"units": {"energy": "eV", "value": quantity}, "metadata": {"sample": "α-Fe₂O₃", **metadata}}  # noqa: RUF001
        named = CURResult(result._record, replace(result._circumstances, **known))
        path, where = tmp_path / "a.xdi", np.isfinite(result.image(0))
        named.export_spectrum(path, where, element="Fe", edge="K", overwrite=True, **given)
        assert read_references(path, result.energies).names == (label,)
        first, *lines = path.read_text(encoding="utf-8").split("\n# ///")[0].splitlines()
        return first.split()[2:], dict(line[2:].split(": ") for line in lines)

    applications, fields = header({})
    assert (fields["Sample.name"], fields["Column.2"]) == ("α-Fe₂O₃", label)  # noqa: RUF001
    extensions = {name.split(".")[0] for name in fields} - {"Column", "Element", "Sample"}
    assert extensions == {applications[0].split("/")[0]}
    assert header({"d_spacing": 3.1355})[1]["Mono.d_spacing"] == "3.1355"
    assert header({"d_spacing": 3.1355}, d_spacing=1.6375)[1]["Mono.d_spacing"] == "1.6375"
    with pytest.raises(ValueError, match="d_spacing must be in angstroms"):
        header({"d_spacing": "Si(111)"})


def test_a_spectrum_that_xdi_cannot_hold_is_refused(result, in_ev, tmp_path):
    where = np.isfinite(result.image(0))
    for given, name, region, words in (
        (in_ev, "a.xdi", where, "absorbing element"),
        (in_ev, "a.txt", where, ".xdi or .csv"),
        (in_ev, "a.csv", ~where, "no pixel"),
    ):
        with pytest.raises(ValueError, match=words):
            given.export_spectrum(tmp_path / name, region)
    assert not list(tmp_path.iterdir())
