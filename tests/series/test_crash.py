"""A series whose process is killed."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from databroker.queries import Key

from bluesky_cur import load_series, open_catalog
from tests.series.reaction import POINTS, Cell, journals


def test_a_killed_series_carries_on_with_nothing_lost(tmp_path, monkeypatch):
    for name in "HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "TILED_CACHE_DIR":
        monkeypatch.setenv(name, str(tmp_path))
    folder, root = tmp_path / "runs", Path(__file__).parents[2]
    arguments = [sys.executable, "-m", "tests.series.scanning_process", folder]
    with subprocess.Popen(arguments, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
        finally:
            process.kill()
    before = np.load(tmp_path / "exposures.npy")
    uid = open_catalog(folder).values().first().start["cur_series"]["uid"]
    found = open_catalog(folder).search(Key("start.cur_series.uid") == uid)
    killed = load_series(found)
    assert [result.stop_reason for result in killed] == ["threshold", "interrupted"] and not killed.finished
    np.testing.assert_array_equal(killed[0].measured | killed[1].measured, before > 0)

    cell = Cell()
    series = cell.run(resume_from={"catalog": str(folder), "uid": killed.uid})
    assert [start["cur_series"]["step"] for start in cell.starts()] == [1, 2]
    assert cell.starts()[0]["cur"]["parent"] == killed[1].uid
    assert series[1].measured[killed[1].measured].all()
    # Every exposure of both processes is accounted for, so none was made again.
    assert not any(result.retakes for result in series)
    np.testing.assert_allclose(series.dose, (before + cell.bl.exposures).mean(axis=0))

    loaded = load_series([*found.values(), *journals(cell.documents, tmp_path)])
    assert (len(loaded), loaded.finished, loaded.new_species) == (3, True, [2])
    assert loaded.times[1] == killed.times[1] and loaded[2].metadata["sample"] == "cathode"
    np.testing.assert_array_equal(loaded.cube, series.cube)
    for result, point in zip(loaded, POINTS, strict=True):
        truth = cell.state(point).cube
        assert np.linalg.norm(result.cube - truth) < 0.05 * np.linalg.norm(truth)
