"""The callbacks that most beamline profiles subscribe."""

import matplotlib.pyplot as plt
import pytest
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback

from sim_devices import phantom
from tests.plan.scans import Scan
from tests.view import runs


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("mode", ["step", "array", "async fly"])
def test_best_effort_callback_and_live_table_neither_fail_nor_flood(mode, tmp_path, capsys, caplog):
    scan = Scan(mode, tmp_path, sample=phantom((6, 5, 5), species=2, seed=3))
    rows = []
    scan.RE.subscribe(BestEffortCallback())
    scan.RE.subscribe(LiveTable(["fraction", "estimate"], stream_name="blind_error", out=rows.append))
    result = scan.run(unit="line")
    figures = plt.get_fignums()
    plt.close("all")
    assert not figures
    assert len(capsys.readouterr().out.splitlines()) < 20 < scan.bl.exposure_count
    assert not [record for record in caplog.records if record.name.startswith("bluesky.")]
    assert sum(row.startswith("|") for row in rows) == 1 + len(result.history)


def test_a_live_table_of_raw_readings_takes_flown_lines(caplog):
    rows = []
    runs.feed(LiveTable(["det", "cur_role"], out=rows.append), runs.documents())
    assert "adaptive_cur_scan" in "".join(rows)
    assert not caplog.records
