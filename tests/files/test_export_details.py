"""What an export holds beside the cube, read as the docs describe it."""

import json
import subprocess
import sys
from contextlib import nullcontext
from functools import cache

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from bluesky_cur import simulate
from bluesky_cur._callback import replay
from bluesky_cur._files import read_cube
from sim_devices import PhotonSource, SimSource, phantom
from tests.view import runs

every_format = pytest.mark.parametrize("name", ["out.hdf5", "out.nxs", "out.tif"])
SAMPLE = phantom((30, 20, 24), species=2, seed=1)
LABELS = np.repeat([[0, 0] + [1] * 10 + [4] * 12], 20, axis=0)
REFERENCES = SAMPLE.cube[:, [0, 10], [0, 12]]
EDGE = {"kind": "edge", "tolerance": 1.0}

RECOMPUTE = """
import json, sys
import h5py

def estimate(probes):
    p = {name: entry[()] for name, entry in probes.items()}
    panel = p["others"] * (p["held_out"] - p["held_out_noise"]) + p["fitted"] - p["fitted_noise"]
    squared = panel.sum() + p["images"] + p["gaps"] + p["drift"] + p["change"]
    return float(squared / p["squared_norm"]) ** 0.5

found = []
for path, group in json.loads(sys.argv[1]):
    with h5py.File(path) as file:
        found.append(estimate(file[group]))
assert "bluesky_cur" not in sys.modules
print(json.dumps(found))
"""


@cache
def experiment():
    """Two signals in two regions, with a target, a test image, a dead pixel and saturated entries."""
    iron, manganese = SAMPLE.cube.copy(), phantom(SAMPLE.cube.shape, species=2, seed=2).cube
    iron[:, 3, 5], iron[25:, 8, 9] = np.nan, np.inf
    result = simulate(
        {"Fe": iron, "Mn": manganese},
        SAMPLE.energies,
        threshold=0.08,
        mask=LABELS,
        targets=[EDGE],
        include=SAMPLE.energies[27:28],
        test_images=1,
        max_fraction=0.9,
        seed=0,
    )
    result.metadata = {"sample": {"name": "grain \udcff\0=1+1"}, "kelvin": np.float32(80), "when": object}
    return result


@cache
def microscope(**faults):
    sample = phantom((30, 28, 28), species=2, seed=1)
    source = SimSource(sample.clean, sample.energies, counts=1e4, margin=4, **faults)
    return simulate(source, sample.energies, threshold=0.06, seed=0)


def details(path):
    """The group of details, as nested dicts."""

    def read(node):
        if isinstance(node, h5py.Group):
            return {name: read(each) for name, each in node.items()}
        return node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()]

    with h5py.File(path.with_name("out_details.h5") if path.suffix == ".tif" else path) as file:
        return read(file["entry/details" if path.suffix == ".nxs" else "details"])


def assert_table(columns, rows):
    assert rows and columns.keys() == rows[-1].keys()
    for name, values in columns.items():
        assert_array_equal(values, [row[name] for row in rows], err_msg=name)


def test_the_estimate_is_recomputed_with_h5py_alone(tmp_path):
    long = phantom((80, 16, 16), species=2, seed=1)
    cases = {
        "regions.hdf5": experiment(),
        "registered.hdf5": microscope(runout=(2, 1)),
        "top-ups.hdf5": microscope(top_up=0.08, top_up_period=7),
        "contrast of lines.hdf5": simulate(
            SAMPLE.cube,
            SAMPLE.energies,
            threshold=0.1,
            metric="contrast",
            unit="line",
            max_fraction=0.9,
            seed=0,
        ),
        "gaps.hdf5": simulate(long.cube, long.energies, threshold=0.05, seed=0),
    }
    asked = [[str(result.export(tmp_path / name)), "details/probes"] for name, result in cases.items()]
    asked.append([asked[0][0], "details/signals/Mn/probes"])
    command = [sys.executable, "-I", "-c", RECOMPUTE, json.dumps(asked)]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path))
    expected = [each.estimate for each in (*cases.values(), experiment().signals["Mn"])]
    assert_allclose(found, expected, rtol=1e-9, equal_nan=False)
    assert cases["registered.hdf5"].registered
    assert details(tmp_path / "registered.hdf5")["probes"]["drift"] > 0
    assert details(tmp_path / "gaps.hdf5")["probes"]["gaps"] > 0
    assert details(tmp_path / "top-ups.hdf5")["probes"]["change"] > 0


@pytest.mark.parametrize("photons", [None, 3000])
def test_the_probes_are_the_panel_and_stand_for_the_field(photons, tmp_path):
    source = PhotonSource(SAMPLE, photons=photons, seed=0) if photons else SAMPLE.cube
    result = simulate(source, SAMPLE.energies, threshold=0.03, seed=0)
    probes = details(result.export(tmp_path / "out.hdf5"))["probes"]
    between = ~np.isin(result.energies, result.imaged)
    panel = np.argwhere(result.measured[between].sum(axis=0) > 1)  # The check reads others at one.
    assert_array_equal(np.transpose([probes["y_index"], probes["x_index"]]), panel)
    assert np.sum(1 + probes["others"]) == pytest.approx(20 * 24, rel=0.25)
    assert probes["held_out"].sum() > probes["fitted"].sum() > 0
    assert probes["held_out_noise"].all() if photons else not probes["held_out_noise"].any()
    assert probes["squared_norm"] == pytest.approx(np.sum(result.cube**2))


@every_format
def test_every_format_holds_the_whole_experiment(name, tmp_path):
    result = experiment()
    found = details(result.export(tmp_path / name))
    assert result.saturated.any() and result.excluded.any()
    for key in ("saturated", "excluded", "dose", "uncertainty", "error_by_energy", "imaged"):
        assert_array_equal(found[key], getattr(result, key), err_msg=key)
    assert_array_equal(found["labels"], LABELS)
    assert json.loads(found["settings"]) == result.settings
    assert json.loads(found["metadata"])["kelvin"] == 80
    assert_table(found["history"], result.history)
    assert_table(found["visits"], result.visits)
    assert_table(found["regions"], [{"label": key, **vars(each)} for key, each in result.regions.items()])
    (test,) = (row for row in result.history if np.isfinite(row["test_error"]))
    scores = {"energy": result.imaged[-1], "expected": test["test_expected"], "error": test["test_error"]}
    assert_table(found["test_images"], [scores])
    for key in ("value", "lower", "upper", "amount", "estimate", "bound"):
        assert_array_equal(found["maps"]["edge"][key], getattr(result.map(), key), err_msg=key)
    assert json.loads(found["maps"]["edge"]["target"]) == result.map().target

    (other,) = found["signals"].values()
    assert_array_equal(other["cube"], result.signals["Mn"].cube)
    assert other["upper"] == result.signals["Mn"].upper != result.upper
    assert other["regions"]["upper"].tolist() == [
        each.upper for each in result.signals["Mn"].regions.values()
    ]
    assert_allclose(read_cube(tmp_path / name).values, result.cube, rtol=1e-7)


def test_the_summary_names_the_sample_and_says_whether_it_was_registered(tmp_path):
    for name, result in {"a.hdf5": experiment(), "b.hdf5": microscope(runout=(2, 1))}.items():
        with h5py.File(result.export(tmp_path / name)) as file:
            summary = file["bluesky_cur"]
            assert (summary["registered"][()], summary["retakes"][()]) == (name == "b.hdf5", result.retakes)
            assert summary["sample"].asstr()[()] == (r"grain \udcff\0=1+1" if name == "a.hdf5" else "")
    assert experiment().retakes


def test_other_targets_are_added_and_a_tiff_export_has_a_stack_for_each(tmp_path):
    result, fractions = experiment(), {"kind": "fractions", "references": REFERENCES}
    narrow = {"kind": "edge", "edge": SAMPLE.energies[[6, 11]].tolist()}
    found = details(result.export(tmp_path / "out.tif", targets=["edge", narrow, fractions]))["maps"]
    assert list(found) == ["edge", "edge_2", "fractions"]
    for name, target in zip(found, ["edge", narrow, fractions], strict=True):
        expected, pages = result.map(target), tifffile.imread(tmp_path / f"out_map_{name}.tif")
        assert_array_equal(found[name]["upper"], expected.upper)
        for page, key in enumerate(("value", "lower", "upper")):
            assert_array_equal(pages[..., page, :, :], getattr(expected, key).astype(np.float32))
    assert found["fractions"]["value"].shape == (2, 20, 24)


def test_a_bad_target_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="kind"):
        experiment().export(tmp_path / "out.nxs", targets="egde")
    assert not list(tmp_path.iterdir())


def test_xarray_keeps_its_three_dimensions_and_can_be_saved(tmp_path):
    result, fractions = experiment(), {"kind": "fractions", "references": REFERENCES}
    dataset = result.to_xarray(targets=fractions)
    assert dict(dataset.sizes) == {"energy": 30, "y": 20, "x": 24}
    assert_array_equal(dataset.maps_edge_lower, result.map().lower)
    assert_array_equal(dataset.maps_fractions_value_2, result.map(fractions).value[1])
    assert_array_equal(dataset.signals_Mn_cube, result.signals["Mn"].cube)
    for key in ("saturated", "dose", "error_by_energy"):
        assert_array_equal(dataset[key], getattr(result, key))
    assert dataset.attrs["maps_edge_bound"] == result.map().bound
    assert json.loads(dataset.attrs["history"])["fraction"] == [row["fraction"] for row in result.history]
    assert json.loads(dataset.attrs["probes"])["squared_norm"] == pytest.approx(
        np.nansum(result.cube**2), rel=0.01
    )
    dataset.to_netcdf(tmp_path / "out.nc", engine="scipy")


def test_a_run_cut_short_exports_what_it_has(tmp_path):
    documents, estimated = runs.documents(targets="edge"), set()
    for kept in (1, 12, len(documents) // 2, None):
        result = replay(documents[:kept])
        with nullcontext() if result.imaged.size else pytest.warns(UserWarning, match="'edge' is left out"):
            found = details(result.export(tmp_path / "out.hdf5", overwrite=True))
        assert ("maps" in found, "probes" in found) == (result.imaged.size > 0, np.isfinite(result.estimate))
        assert_array_equal(found["dose"], result.dose)
        estimated.add("probes" in found)
    assert estimated == {True, False}
    # The stored terms are those of the run's own estimate.
    asked = json.dumps([[str(tmp_path / "out.hdf5"), "details/probes"]])
    again = json.loads(subprocess.check_output([sys.executable, "-I", "-c", RECOMPUTE, asked]))
    assert again == pytest.approx([result.estimate], rel=1e-9)


def test_a_function_that_was_not_stored_costs_only_its_map(tmp_path):
    result = replay(runs.of_a_function())
    with pytest.warns(UserWarning, match="'edge' is left out"):
        assert "maps" not in details(result.export(tmp_path / "out.hdf5"))
    again = {"function": np.mean, "name": "edge"}
    found = details(result.export(tmp_path / "out.nxs", targets=again))
    assert_array_equal(found["maps"]["edge"]["value"], result.map(again).value)


@pytest.mark.parametrize("kind", ["masked", "killed_in_sweep"])
def test_a_run_in_format_1_exports_with_a_map_and_no_probes(kind, tmp_path):
    result = replay(runs.in_format_1(kind))
    found = details(result.export(tmp_path / "out.hdf5", targets="edge"))
    assert_array_equal(read_cube(tmp_path / "out.hdf5").values, result.cube)
    assert_array_equal(found["maps"]["edge"]["value"], result.map("edge").value)
    assert_table(found["history"], result.history)
    assert "probes" not in found
