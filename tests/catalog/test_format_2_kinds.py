"""Runs of format 2 whose cubes keep their readings must load, finished or killed, and be fit to carry on.

The files in format_2_kinds/ were written by the last release of that format and are never made anew. For each
kind there is the journal; the arrays and maps that it loaded as, with the sample that was scanned; and the
figures, with the arguments of the phantom, the beamline and the plan.
"""

import gzip
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import load_result, simulate
from sim_devices import PhotonSource
from tests.catalog.test_format_1_kinds import DWELL, assert_figures, assert_history, error

STORED = Path(__file__).parent / "format_2_kinds"
KINDS = ["stepped", "flown", "killed_in_sweep", "killed_in_image"]


@pytest.fixture(scope="module", params=KINDS)
def stored(request, tmp_path_factory):
    kind, journal = request.param, tmp_path_factory.mktemp("format_2") / "run.jsonl"
    journal.write_bytes(gzip.decompress((STORED / f"{kind}.jsonl.gz").read_bytes()))
    facts = json.loads((STORED / f"{kind}.json").read_text())
    with np.load(STORED / f"{kind}.npz") as arrays:
        return SimpleNamespace(result=load_result(journal), **facts, **arrays)


def test_finished_or_killed_it_gives_the_cube_and_figures_that_it_gave_at_the_time(stored):
    result = stored.result
    # Another machine's BLAS may round the last digits differently.
    np.testing.assert_allclose(result.cube, stored.cube, rtol=1e-10, atol=1e-12)
    np.testing.assert_array_equal(result.measured, stored.measured)
    np.testing.assert_allclose(result.dose, stored.dose, rtol=1e-12)
    assert np.isfinite(result.uncertainty[stored.uncertainty_is_finite]).all()
    assert_figures(result, stored.figures)
    assert_history(result.history, stored.history)
    assert result.error_against == "full scan"


@pytest.mark.parametrize("kind", ["edge", "share", "fractions"])
def test_its_maps_keep_their_values_and_stay_bounded(stored, kind):
    found = stored.result.map(stored.targets[kind])
    value, bounded, errors = (getattr(stored, f"{kind}_{part}") for part in ("value", "is_bounded", "errors"))
    np.testing.assert_allclose(found.value, value, rtol=1e-8, atol=1e-8)
    assert np.isfinite([found.lower[bounded], found.upper[bounded]]).all()
    assert np.isfinite([found.estimate, found.bound])[np.isfinite(errors)].all()


def test_it_is_carried_on_with_a_free_dwell(stored):
    parent, tighter = stored.result, 0.01
    sample = stored.sample * stored.conditions.get("flown_gain", 1)
    source = PhotonSource(sample, parent.energies, components=None, photons=1e4)
    options = {**stored.options, "threshold": tighter, "max_fraction": 3, "targets": None}
    if "mask" in options:
        options["mask"] = np.array(options["mask"], bool)
    result = simulate(source, parent.energies, **options, dwell=DWELL, resume_from=parent)
    assert result.stop_reason == "threshold" and error(result, sample) <= tighter
    assert result.measured[stored.measured].all()
    kept = ~result.excluded
    np.testing.assert_allclose(result.dose[kept], (parent.dose + source.dose)[kept])
