"""Scans whose documents a store could refuse."""

import numpy as np
import pytest
from bluesky_tiled_plugins import TiledWriter
from ophyd import Signal

from bluesky_cur import CatalogWriter, load_result, open_catalog
from tests.catalog.conftest import folder, server  # noqa: F401
from tests.plan.scans import TINY, Scan, assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_tiled_serves_the_frames_of_a_detector_that_is_flown_and_stepped(server, tmp_path):  # noqa: F811
    scan, catalog = Scan("async fly", tmp_path, sample=TINY), open_catalog(server.url, api_key=server.key)
    scan.RE.subscribe(TiledWriter(catalog))
    result = scan.run(max_fraction=0.6)
    run = catalog[result.uid]
    stepped, flown = (run[stream]["file_det"].read().ravel() for stream in ("cur_points", "primary"))
    places = [
        [row[f"cur_{axis}_index"] for axis in ("energy", "y", "x")] for row in scan.stream("cur_points")
    ]
    np.testing.assert_allclose(stepped, TINY.cube[*np.transpose(places)])
    assert stepped.size and stepped.size + flown.size == scan.bl.exposure_count


def test_data_keys_may_differ_only_by_their_case(folder):  # noqa: F811
    scan = Scan(sample=TINY)
    scan.args[0] += [
        Signal(name=name, value=value) for name, value in {"I0": 3.0, "i0": 2.0, "Time": 7.0}.items()
    ]
    scan.RE.subscribe(CatalogWriter(folder))
    result = scan.run(unit="line", max_fraction=0.2, signal={"key": "det", "monitor": "I0 - i0"})
    run = open_catalog(folder)[result.uid]
    table = run["primary"].read()
    assert [set(table[key].values) for key in ("I0", "i0", "Time")] == [{3}, {2}, {7}]
    for journal in folder.rglob("*.jsonl*"):  # So that the run is read from Tiled's tables.
        journal.unlink()
    assert_same(load_result(run), result, exact=True)
