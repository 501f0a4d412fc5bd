"""A series as the first release of format 2 stored it.

It has two signals, two regions, a prior, a target, a sample that is followed, and a cube that was aborted and
carried on. Every later release must open it, so the files in format_2/ are never made anew.
"""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

from bluesky_cur import load_result, load_series, simulate
from sim_devices import PhotonSource, phantom

STORED = Path(__file__).parent / "format_2"
DWELL = {"full": 0.01, "min": 1e-3, "max": 0.1}
ARRAYS = ("cube", "measured", "uncertainty", "error_by_energy", "dose", "imaged", "runout")
FIGURES = (
    "fraction",
    "retakes",
    "sweeps",
    "seconds",
    "estimate",
    "lower",
    "upper",
    "noise_floor",
    "registered",
)


def numbers(result):
    """What a result promises to give again, by name."""
    found = {
        f"{signal}_{name}": getattr(each, name)
        for signal, each in result.signals.items()
        for name in ARRAYS + FIGURES
    }
    for label, region in result.regions.items():
        found[f"region_{label}"] = [region.estimate, region.lower, region.upper]
    edge = result.map()
    found |= {f"map_{name}": getattr(edge, name) for name in ("value", "lower", "upper", "estimate", "bound")}
    found["drift"] = [[visit["drift_y"], visit["drift_x"]] for visit in result.visits]
    return found | {"history": [[row["fraction"], row["estimate"], row["upper"]] for row in result.history]}


@pytest.fixture(scope="module")
def journals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format_2")
    for path in STORED.glob("*.jsonl.gz"):
        (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return sorted(folder.iterdir())


@pytest.mark.parametrize("run", range(3), ids=["first cube", "aborted", "carried on"])
def test_a_run_in_format_2_gives_the_result_that_it_gave_at_the_time(journals, run):
    result, told = load_result(journals[run]), json.loads((STORED / "told.json").read_text())["runs"][run]
    assert [result.uid, result.stop_reason, result.warnings] == told
    assert result.registered and list(result.signals) == ["Fe", "Mn"] and list(result.regions) == [1, 2]
    found = numbers(result)
    with np.load(STORED / f"{run}.npz") as expected:
        assert found.keys() == set(expected)
        for name, value in expected.items():
            # Another machine's BLAS may round the last digits differently.
            np.testing.assert_allclose(found[name], value, rtol=1e-8, atol=1e-10, err_msg=name)


def test_the_runs_load_as_the_series_that_they_were(journals):
    series, told = load_series(journals), json.loads((STORED / "told.json").read_text())
    assert [result.uid for result in series] == [told["runs"][0][0], told["runs"][2][0]]
    assert (series.finished, series.device, series.points.tolist()) == (True, "potential", [0.1, 0.9])
    assert [series.uid, series.times.tolist(), series.species[1]] == told["series"]
    assert series.new_species == [1]
    assert not load_series(journals[:2]).finished


@pytest.mark.parametrize("dwell", [None, DWELL], ids=["fixed", "free"])
def test_a_run_in_format_2_serves_as_a_prior(journals, dwell):
    prior, sample = load_result(journals[0]), phantom((20, 24, 24), species=2, seed=2, progress=0.2)
    source = PhotonSource(sample, margin=3, photons=1e4)
    result = simulate(source, sample.energies, threshold=0.08, prior=prior, dwell=dwell, seed=0)
    assert result.stop_reason == "threshold"


def test_an_aborted_run_in_format_2_is_carried_on_with_a_free_dwell(journals):
    """The sample is the cube that the series itself ended with."""
    parent, last = load_result(journals[1]), load_result(journals[2])
    cubes = {name: each.cube for name, each in last.signals.items()}
    nearest = distance_transform_edt(np.isnan(cubes["Fe"]), return_distances=False, return_indices=True)
    sources = {
        name: PhotonSource(cube[tuple(nearest)], last.energies, components=None, photons=1e4)
        for name, cube in cubes.items()
    }
    labels = parent._record.settings.labels
    options = {"threshold": {"Fe": 0.04, "Mn": None}, "unit": "line", "mask": labels, "max_fraction": 3}
    result = simulate(sources, last.energies, **options, dwell=DWELL, resume_from=parent)
    assert result.stop_reason == "threshold"
    assert np.nansum((result.cube - last.cube) ** 2) < 0.04**2 * np.nansum(last.cube**2)
    np.testing.assert_allclose(result.dose, parent.dose + sources["Fe"].dose)
