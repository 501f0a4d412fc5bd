"""A smoke test of every extra: `.ci/environment lowest` runs it on the lowest versions allowed."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from bluesky import RunEngine
from bluesky.plans import count
from databroker import Broker
from databroker.queries import Key

from bluesky_cur import CatalogWriter, Fly, error_history, load_result, open_catalog, run_table
from sim_devices import AsyncSimBeamline, soft_ioc
from tests.catalog.scans import SAMPLE, assert_good, assert_same, scan
from tests.cli.commands import command

pytestmark = pytest.mark.filterwarnings("error:.*(Tiled|journal|Nothing is lost):RuntimeWarning")


def test_a_flown_scan_is_stored_found_loaded_drawn_and_exported(tmp_path):
    bl, folder = AsyncSimBeamline(SAMPLE.cube, SAMPLE.energies, directory=tmp_path), tmp_path / "runs"
    devices = SimpleNamespace(scan_args=([bl.file_det], *bl.scan_args[1:]))
    result = scan(devices, CatalogWriter(folder), unit="line", fly=Fly(bl.file_det, bl.stage.x, dwell=0.001))
    assert_good(result)

    (folder / "journals" / f"{result.uid}.jsonl").unlink()
    found = open_catalog(folder).search(Key("stop.reason") == "threshold")
    assert_same(load_result(found[-1]), result)
    assert run_table(found)["upper"].item() == error_history(found)["upper"].iloc[-1] == result.upper
    assert len(Broker(found)[-1].table("blind_error")) == len(result.history)
    assert found[-1].base["primary", "file_det"].read().size == bl.exposures.sum()

    assert json.loads(command("runs", "--json", "--catalog", folder).out)[0]["uid"] == result.uid
    assert command("show", "-o", tmp_path / "scan.png", "--catalog", folder).status == 0
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(tifffile.imread(result.export(tmp_path / "cube.tif")), result.cube, rtol=1e-6)
    assert result.to_xarray().sizes["energy"] == len(result.energies)


def test_a_soft_ioc_is_read():
    readings = []
    with soft_ioc(SAMPLE.cube, SAMPLE.energies) as bl:
        RunEngine()(count([bl.det]), {"event": lambda name, doc: readings.append(doc["data"]["det"])})
    assert readings == [pytest.approx(SAMPLE.cube[0, 0, 0])]
