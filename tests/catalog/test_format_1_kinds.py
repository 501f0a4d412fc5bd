"""Each kind of run that release 0.1 could store must load, and must be fit to carry on.

In the inconsistent run the beam faded during the last check, and only then.

The files in format_1_kinds/ were written by that release and are never made anew. For each kind there is
the journal; the arrays that it loaded as, with the sample that was scanned; and the figures, with the
arguments of the phantom, the beamline and the plan.
"""

import gzip
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import load_result, simulate
from bluesky_cur._callback import replay
from sim_devices import PhotonSource, SimBeamline
from tests.catalog.scans import assert_same, scan

STORED = Path(__file__).parent / "format_1_kinds"
CERTIFIED = ["stepped", "continued", "flown", "masked"]
KILLED = ["killed_in_sweep", "killed_in_image"]
KINDS = [*CERTIFIED, *KILLED, "inconsistent"]
BOUNDS = ["lower", "upper"]
# Well under the error of every stored cube, so that none can be certified as it stands.
TIGHTER = 0.0045
DWELL = {"full": 0.01, "min": 1e-3, "max": 0.1}


@pytest.fixture
def stored(kind, tmp_path):
    journal = tmp_path / "run.jsonl"
    journal.write_bytes(gzip.decompress((STORED / f"{kind}.jsonl.gz").read_bytes()))
    facts = json.loads((STORED / f"{kind}.json").read_text())
    with np.load(STORED / f"{kind}.npz") as arrays:
        return SimpleNamespace(journal=journal, **facts, **arrays)


def assert_figures(result, figures, but=()):
    np.testing.assert_equal(
        {name: getattr(result, name) for name in figures if name not in but},
        {name: value for name, value in figures.items() if name not in but},
    )


def assert_history(rows, expected):
    """A later release may add columns."""
    assert len(rows) == len(expected)
    for row, old in zip(rows, expected, strict=True):
        np.testing.assert_equal({name: row[name] for name in old}, old)


def assert_cube_and_uncertainty(result, stored):
    # Another machine's BLAS may round the last digits differently.
    np.testing.assert_allclose(result.cube, stored.cube, rtol=1e-10, atol=1e-12)
    assert np.isfinite(result.uncertainty[stored.uncertainty_is_finite]).all()


def error(result, sample):
    kept = np.isfinite(result.cube)
    return np.linalg.norm((result.cube - sample)[kept]) / np.linalg.norm(sample[kept])


@pytest.mark.parametrize("kind", KINDS)
def test_every_measurement_is_loaded(stored):
    result = load_result(stored.journal)
    for name in "energies", "y", "x", "measured", "excluded":
        np.testing.assert_array_equal(getattr(result, name), getattr(stored, name), err_msg=name)
    np.testing.assert_array_equal(result.cube[stored.measured], stored.cube[stored.measured])


@pytest.mark.parametrize("kind", CERTIFIED)
def test_a_finished_run_gives_the_cube_and_figures_that_it_gave_at_the_time(stored):
    result = load_result(stored.journal)
    assert_cube_and_uncertainty(result, stored)
    assert_figures(result, stored.figures)
    assert_history(result.history, stored.history)


@pytest.mark.parametrize("kind", ["inconsistent"])
def test_an_inconsistent_run_gives_the_same_but_may_withhold_its_bound(stored):
    result = load_result(stored.journal)
    assert_cube_and_uncertainty(result, stored)
    assert_figures(result, stored.figures, but=BOUNDS)
    assert_history(result.history, stored.history)
    for name in BOUNDS:
        assert np.isnan(getattr(result, name)) or getattr(result, name) == stored.figures[name]


@pytest.mark.parametrize("kind", KILLED)
def test_a_killed_run_gives_its_history_and_no_bound_from_another_cube(stored):
    result = load_result(stored.journal)
    assert_figures(result, stored.figures, but=["estimate", "noise_floor", "warnings", *BOUNDS])
    assert_history(result.history[: len(stored.history)], stored.history)
    assert np.isfinite(result.cube[np.isfinite(stored.cube)]).all()
    assert np.isnan([result.lower, result.upper]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_a_chemical_map(stored):
    result = load_result(stored.journal)
    edge = {"kind": "edge", "pre": [result.energies[0], 7100], "post": [7200, 7400], "edge": [7100, 7160]}
    found = result.map(edge)
    # Before a sweep has ended, only the pixels that it has reached show an edge.
    assert np.isfinite(found.value).sum() > 0.5 * (result.measured.sum(axis=0) > 2).sum()
    assert 7050 < np.nanmedian(found.value) < 7200


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_carried_on_to_a_tighter_threshold(stored):
    parent = load_result(stored.journal)
    assert error(parent, stored.sample) > 2 * TIGHTER
    bl = SimBeamline(stored.sample, stored.energies, **stored.conditions)
    options = {**stored.options, "threshold": TIGHTER, "fly": bl.flyer("array") if stored.flown else None}
    if "mask" in options:
        options["mask"] = np.array(options["mask"], bool)
    documents = []
    result = scan(bl, lambda *named: documents.append(named), resume_from=stored.journal, **options)

    assert result.stop_reason in {"threshold", "complete"}
    assert result.upper <= TIGHTER
    assert error(result, stored.sample) <= TIGHTER
    assert documents[0][1]["cur"]["parent"] == stored.figures["uid"]
    assert (np.isfinite(result.cube) == np.isfinite(stored.cube).any(axis=0)).all()
    assert result.measured[stored.measured].all()
    np.testing.assert_array_equal(result.cube[stored.measured], stored.cube[stored.measured])
    # Checks, and flown lines that cross a spectrum, may expose a few of the old entries again.
    assert (bl.exposures[stored.measured] > 0).mean() < 0.5
    assert_same(replay(documents), result)


@pytest.mark.parametrize("kind", ["stepped", "killed_in_sweep"])
def test_it_is_carried_on_with_a_free_dwell(stored):
    parent, documents = load_result(stored.journal), []
    bl = SimBeamline(stored.sample, stored.energies, counts=1e7)
    options = {**stored.options, "threshold": TIGHTER, "max_fraction": 3, "dwell": DWELL}
    result = scan(
        bl, lambda *named: documents.append(named), resume_from=parent, count_time=bl.count_time, **options
    )
    assert result.stop_reason == "threshold"
    assert error(result, stored.sample) <= TIGHTER < error(parent, stored.sample)
    np.testing.assert_allclose(result.dose, parent.dose + bl.dose)
    assert_same(replay(documents), result)


@pytest.mark.parametrize("kind", ["stepped"])
def test_it_serves_as_a_prior_for_a_free_dwell(stored):
    source = PhotonSource(stored.sample, stored.energies, components=None, photons=1e4)
    prior = load_result(stored.journal)
    result = simulate(source, stored.energies, threshold=0.05, dwell=DWELL, prior=prior, seed=0)
    assert result._record.ledger.prior.maps is not None
    assert result.stop_reason == "threshold" and error(result, stored.sample) <= 0.05
