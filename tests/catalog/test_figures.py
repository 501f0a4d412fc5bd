"""The figures by which runs are searched and listed."""

from types import SimpleNamespace

import numpy as np
import pytest
from databroker.queries import Key
from event_model import compose_run

from bluesky_cur import CatalogWriter, error_history, open_catalog, run_table
from bluesky_cur.core import _summary
from bluesky_cur.core.change import Damage
from sim_devices import SimBeamline
from tests.catalog.helpers import feed
from tests.catalog.scans import SAMPLE, scan


@pytest.fixture(scope="module")
def stored(folder):
    """A scan with a threshold for each signal, whose outcome says that it found damage."""
    cubes = {"Fe": SAMPLE.cube, "Ca": np.broadcast_to(SAMPLE.cube[-1], SAMPLE.cube.shape)}
    bl = SimBeamline(cubes, SAMPLE.energies)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_summary, "_damage", lambda _: Damage(True, False, 0.4, 0.3, np.inf))
        result = scan(
            SimpleNamespace(scan_args=([bl.xrf], *bl.scan_args[1:])), CatalogWriter(folder),
            signal=list(cubes), threshold={"Fe": 0.05, "Ca": 0.2},
            targets=["edge", {"kind": "edge", "name": "paper"}],
            unit="line", fly=bl.flyer("array", fields=list(cubes)), md={"visit": "figures"},
        )  # fmt: skip
    return result, open_catalog(folder).search(Key("visit") == "figures")


def test_a_maps_bound_the_peak_dose_and_damage_are_searchable(stored):
    result, runs = stored
    for key, value in {
        "targets.edge.bound": result.map().bound,
        "peak_dose": result.peak_dose,
        "damage.critical_dose": 0.4,
    }.items():
        assert list(runs.search(Key(f"stop.cur.{key}") < 1.01 * value)) == [result.uid]
        assert not list(runs.search(Key(f"stop.cur.{key}") < 0.99 * value))
    assert list(runs.search(Key("stop.cur.damage.found") == True)) == [result.uid]  # noqa: E712


def test_they_are_columns_beside_a_threshold_for_each_signal(stored):
    result, runs = stored
    row = run_table(runs).set_index("uid").loc[result.uid]
    assert row[["threshold", "threshold_Fe", "threshold_Ca"]].tolist() == [0.05, 0.05, 0.2]
    assert row[["edge_bound", "peak_dose"]].tolist() == pytest.approx([result.map().bound, result.peak_dose])
    assert row[["damage_found", "critical_dose", "critical_dose_lower"]].tolist() == [True, 0.4, 0.3]
    assert (result.damage.found, result.damage.upper) == (True, np.inf)
    history = error_history(runs[result.uid]).drop(columns="time")
    np.testing.assert_equal(history.to_dict("records")[-1], result.history[-1])


def test_no_single_run_makes_the_table_fail(stored, tmp_path):
    (result, runs), writer = stored, CatalogWriter(tmp_path / "odd")
    for cur in {"threshold": {"Fe": 0.1}}, {"threshold": "low", "confidence": [1], "format": "x"}:
        run = compose_run(metadata={"cur": {"format": 3, **cur}, "scan_id": 2**70})
        feed(writer, [("start", run.start_doc), ("stop", run.compose_stop())])
    with pytest.warns(RuntimeWarning, match="cannot be read"):
        table = run_table([*open_catalog(tmp_path / "odd").values(), runs[result.uid]])
    assert len(table) == 3 and table["estimate"].tolist()[0] == result.estimate
