import io
import re

import numpy as np
import pytest

from bluesky_cur import LiveProgress
from bluesky_cur._view import _progress
from bluesky_cur._view._pace import Pace
from bluesky_cur._view._wording import duration, percent
from bluesky_cur.core._report import Report
from bluesky_cur.core._request import Request
from bluesky_cur.core._settings import Settings
from tests.view import runs


class Terminal(io.StringIO):
    def isatty(self):
        return True


def printed(documents, file=None):
    file = file or io.StringIO()
    runs.feed(LiveProgress(file=file), documents)
    return file.getvalue()


def test_a_log_gets_a_plain_line_for_each_step():
    text, history = printed(runs.documents()), runs.result().history
    title, _, *steps, end = text.splitlines()
    assert "\r" not in text
    assert title.endswith("of sample: until the total error is at most 5%")
    assert len(steps) == len(history)
    for line, row in zip(steps, history, strict=True):
        assert line.split()[0] == str(row["step"])
        figures = [percent(row[key]) for key in ("fraction", "estimate", "upper")]
        assert re.search(r"\s+".join(map(re.escape, figures)), line)
    assert "image at" in steps[0]
    assert "health check" in steps[-1]
    assert end.endswith("threshold (the bound met the threshold)")


def test_a_terminal_gets_a_bar_as_well_and_is_left_without_it(monkeypatch):
    monkeypatch.setattr(_progress, "_BAR_INTERVAL", 0)
    monkeypatch.setenv("COLUMNS", "70")
    text = printed(runs.documents(), Terminal())
    bars = re.findall(r"\r(\|[^\r]*)", text)
    doses = [float(re.search(r"dose ([\d.]+)%", bar)[1]) for bar in bars]
    assert doses == sorted(doses)
    assert doses[-1] == pytest.approx(100 * runs.result().fraction, abs=0.05)
    assert len(set(doses)) > 20
    assert max(map(len, bars)) < 70
    assert re.search(r"at least \d+ s left.*about \d+ s left", text, re.DOTALL)
    left_on_screen = [line.split("\r")[-1] for line in text.split("\n")]
    assert left_on_screen == printed(runs.documents()).split("\n")


@pytest.mark.parametrize(
    ("status", "word"), [("abort", "interrupted"), ("success", "interrupted"), ("fail", "failed")]
)
def test_a_run_cut_short_is_not_called_a_success(status, word):
    stop = {**runs.documents()[-1][1], "exit_status": status, "reason": ""}
    assert f": {word} (" in printed([*runs.documents()[:40], ("stop", stop)])


def test_a_closed_stream_does_not_fail_the_scan(caplog):
    closed = io.StringIO()
    closed.close()
    runs.feed(LiveProgress(file=closed), runs.documents())
    assert len(caplog.records) == 1


def test_time_left_is_the_forecast_at_each_kinds_pace():
    pace = Pace(Settings.checked(np.arange(10), (10, 10)))
    image = Request("image", np.array([0]))
    figures = {"step": 0, "n_images": 1, "n_spectra": 0, "n_probes": 0, "n_excluded": 0, "confidence": 0.95}
    pace.begin(image, 0)
    pace.expose(25, 2.5)
    assert (pace.has_forecast, pace.seconds_left) == (False, pytest.approx(7.5))
    pace.expose(75, 10)
    pace.end(Report(fraction=0.1, **figures), 10)
    pace.begin(Request("sweep", np.arange(10), probes=np.arange(5)), 10)
    pace.expose(45, 100)
    # Two images at 0.1 s an exposure, and 30 exposures of spectra at 2 s.
    pace.end(Report(fraction=0.145, forecast_images=2, forecast_fraction=0.375, **figures), 100)
    assert pace.seconds_left == pytest.approx(80)
    pace.begin(image, 100)
    pace.expose(50, 105)
    assert (pace.seconds_left, pace.final_fraction) == pytest.approx((75, 0.375))


def test_figures_read_well():
    assert [percent(x) for x in (0.0184, 0.09999, 1, 0, 2e-6, np.nan)] == [
        "1.84%",
        "10.0%",
        "100%",
        "0.00%",
        "0.0002%",
        "-",
    ]
    assert [duration(x) for x in (7.4, 600, 7190)] == ["7 s", "10 min", "2 h 00 min"]
