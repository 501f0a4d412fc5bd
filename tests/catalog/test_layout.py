"""What is written to Tiled: the layout of `TiledWriter`, also for readings that it refuses."""

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.preprocessors import run_decorator, stage_decorator
from bluesky_tiled_plugins import TiledWriter
from ophyd.sim import hw

from bluesky_cur import CatalogWriter, load_result, open_catalog
from bluesky_cur._catalog._stored_run import stored_run
from sim_devices import AsyncSimBeamline
from tests.catalog.helpers import column, eventually, feed, has_table, run_documents
from tests.catalog.scans import SAMPLE, assert_same, beamline, scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAN = np.nan


def described(node):
    about = {"specs": list(node.specs), "metadata": dict(node.metadata), "family": node.structure_family}
    for key in "written_by", "notes":
        about["metadata"].pop(key, None)
    if node.structure_family == "container":
        return about | {"children": {key: described(node.base[key]) for key in node.base}}
    if node.structure_family == "table":
        return about | {"data": node.read().to_dict("list")}
    return about | {"data": node.read().tolist(), "dtype": node.dtype}


def test_a_run_is_laid_out_as_tiled_writer_does(folder, server, tmp_path):
    sim, bl = hw(), AsyncSimBeamline(SAMPLE.cube, SAMPLE.energies, directory=tmp_path)
    devices = [sim.det, sim.direct_img, bl.file_det, sim.motor]

    @stage_decorator(devices)
    @run_decorator(md={"sample": "layout", "tiled_specs": ["XANES", {"name": "Map", "version": "2"}]})
    def plan():
        for position in 0.5, 1.5:
            yield from bps.mv(sim.motor, position)
            yield from bps.trigger_and_read(devices)
            yield from bps.configure(sim.motor, {"velocity": position})

    theirs = open_catalog(server.url, api_key=server.key)
    (uid,) = RunEngine()(plan(), [CatalogWriter(folder), TiledWriter(theirs)])
    ours = described(open_catalog(folder)[uid])
    assert set(ours["children"]["primary"]["children"]) == {"internal", "img", "file_det", "file_det_monitor"}
    assert ours == described(theirs[uid])


@pytest.mark.parametrize("declared", [[2], [None]])
def test_a_ragged_detector_is_padded_even_if_it_grows_late(folder, declared):
    writer = CatalogWriter(folder)
    lines = [np.array([1, 2]), np.array([3]), np.array([], int), np.array([4, 5, 6])]
    docs = run_documents({"line": lines, "level": [1.0, 2.0, 3.0, 4.0]}, stream="blind_error")
    docs[1][1]["data_keys"]["line"] |= {"shape": declared, "dtype_numpy": "<i8"}
    uid = feed(writer, docs[:3])
    eventually(lambda: has_table(open_catalog(folder), uid, "blind_error"))
    feed(writer, docs[3:])
    run = open_catalog(folder)[uid]
    assert column(run, "level", "blind_error") == [1, 2, 3, 4]
    np.testing.assert_array_equal(
        column(run, "line", "blind_error"), [[1, 2, NAN], [3, NAN, NAN], [NAN] * 3, [4, 5, 6]]
    )
    assert "padded" in run.metadata["notes"][0]


@pytest.mark.parametrize("odd", [[[1.0], [[1.0]]], [1.0, [1.0, 2.0]], [{"a": 1}, {"a": 2}]])
def test_a_detector_that_no_array_can_hold_costs_no_other_reading(folder, odd):
    with pytest.warns(RuntimeWarning, match="refused 'odd' in stream 'primary'"):
        uid = feed(
            CatalogWriter(folder), run_documents({"odd": odd, "level": [1.0, 2.0], "pair": [[1, 2]] * 2})
        )
    run = open_catalog(folder)[uid]
    assert (column(run, "level"), column(run, "pair")) == ([1, 2], [[1, 2]] * 2)


def test_a_mask_with_a_flyer_that_gives_an_array_for_each_line(server):
    bl = beamline()
    mask = np.add.outer(*map(np.arange, SAMPLE.cube.shape[1:])) > 1
    result = scan(
        bl, CatalogWriter(server.url, api_key=server.key), unit="line", fly=bl.flyer("array"), mask=mask
    )
    run = open_catalog(server.url, api_key=server.key)[result.uid]
    assert np.isfinite(column(run, "det", "fly")).sum() == bl.exposures.sum()
    assert_same(load_result(run), result)


def test_a_stream_too_wide_for_one_table(folder):
    columns = {f"pv{index}": [index, index + 0.5] for index in range(600)}
    run = open_catalog(folder)[feed(CatalogWriter(folder), run_documents(columns))]
    assert list(run.base["primary"].base) == ["internal_0", "internal_1"]
    rows = stored_run(run).rows("primary")
    assert {key: [row[key] for row in rows] for key in columns} == columns
