import io
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from bluesky.callbacks.zmq import Publisher
from bluesky.plans import count

from bluesky_cur import LiveProgress
from bluesky_cur._view import _progress
from bluesky_cur._view._pace import Pace
from bluesky_cur._view._wording import duration, ending, percent
from bluesky_cur.core._report import Reason, Report
from bluesky_cur.core._settings import Settings
from bluesky_cur.core.readings import Request
from sim_devices import phantom
from tests.integration.processes import LOOPBACK, free_ports, running, wait_until
from tests.plan.counting import counted
from tests.plan.scans import Scan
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
    title, meaning, _, *steps, end = text.splitlines()
    assert "\r" not in text
    assert title.endswith("of sample: until the total error is at most 5%")
    assert meaning == "Errors are against the noiseless sample."
    assert len(steps) == len(history)
    for line, row in zip(steps, history, strict=True):
        assert line.split()[0] == str(row["step"])
        figures = [percent(row[key]) for key in ("fraction", "peak_dose", "estimate", "upper")]
        assert re.search(r"\s+".join(map(re.escape, figures)), line)
    assert "image at" in steps[0]
    assert re.search(r"\d+ s$", steps[0])  # A forecast from the first image on.
    assert re.search(r"\d+ energies, \d+ lines", steps[1])
    assert "health check" in steps[-1]
    assert end.endswith("threshold (the bound met the goal)")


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
    """At the assumed costs, an image takes 9 s and this sweep 53 s."""
    pace = Pace(Settings.checked(np.arange(10), (10, 10)))
    image = Request("image", np.array([0]))
    figures = {"step": 0, "n_images": 1, "n_spectra": 0, "n_probes": 0, "n_excluded": 0, "confidence": 0.95}
    pace.begin(image, 0)
    assert np.isnan(pace.seconds_left)
    pace.expose(0, 25, 0, 4.5)
    assert (pace.has_forecast, pace.seconds_left) == (False, pytest.approx(13.5))
    pace.expose(0, 75, 0, 18)
    pace.end(Report(fraction=0.1, **figures), 18)
    pace.begin(Request("sweep", np.arange(10), probes=np.arange(5)), 0)
    pace.expose(1, 50, 0, 159)
    # Two images at twice their cost, and 10 s of spectra at three times theirs.
    forecast = {"forecast_images": 2, "forecast_fraction": 0.38, "forecast_seconds": 28}
    pace.end(Report(fraction=0.15, **forecast, **figures), 159)
    assert pace.seconds_left == pytest.approx(66)
    pace.begin(image, 159)
    pace.expose(0, 50, 0, 168)
    assert (pace.seconds_left, pace.final_fraction) == pytest.approx((57, 0.38))


def test_with_costs_the_first_image_prices_the_energy_moves_to_come():
    pace = Pace(Settings.checked(np.arange(10), (10, 10), costs={"dwell": 0.1, "energy_move": 10}))
    figures = {"step": 0, "n_images": 1, "n_spectra": 0, "n_probes": 0, "n_excluded": 0, "confidence": 0.95}
    pace.begin(Request("image", np.array([0])), 0)
    assert pace.seconds_left == pytest.approx(20)
    pace.expose(0, 100, 0, 30)  # Half as long again as the costs say.
    forecast = {"forecast_images": 2, "forecast_fraction": 0.35, "forecast_seconds": 145}
    pace.end(Report(fraction=0.1, **forecast, **figures), 30)
    assert pace.seconds_left == pytest.approx(1.5 * 145)


def test_exposures_count_by_their_dwell():
    pace = Pace(Settings.checked(np.arange(10), (10, 10), dwell={"full": 1, "min": 0.01, "max": 1}))
    pace.begin(Request("sweep", np.arange(2), probes=np.arange(10), dwells=np.array([0.1, 0.3])), 0)
    pace.expose(0, 10, 0.1, 2)
    assert (pace.fraction, pace.final_fraction, pace.seconds_left) == pytest.approx((0.001, 0.004, 6))


def test_a_free_dwell_shows_its_peak_and_what_its_errors_mean(monkeypatch):
    monkeypatch.setattr(_progress, "_BAR_INTERVAL", 0)
    scan = counted()
    result, (_, meaning, heads, *steps, _) = scan.result, printed(scan.documents).splitlines()
    assert meaning == "Errors are against the noiseless sample. No pixel gets over 60.0%."
    assert heads.split()[2:6] == ["dose", "peak", "estimate", "bound"]
    figures = result.fraction, scan.bl.dose.max(), result.estimate, result.upper
    assert steps[-1].split()[3:7] == [percent(each) for each in figures]
    doses = re.findall(r", dose ([\d.]+%)", printed(scan.documents, Terminal()))
    assert doses[-1] == percent(result.fraction)
    assert sorted(doses, key=lambda dose: float(dose[:-1])) == doses


def test_targets_and_regions_have_lines_of_their_own():
    scan = Scan("array", sample=phantom((16, 24, 8), species=2, seed=3))
    labels = np.repeat([[1] * 4 + [2] * 4], 24, axis=0)
    target = {"kind": "edge", "tolerance": 2}
    result = scan.run(unit="line", threshold=0.1, mask=labels, targets=target, test_images=1)
    title, *_, step, edge, _, second, _ = printed(scan.documents).splitlines()
    assert title.endswith("at most 10% in each region and the map of edge is good to 2 eV")
    assert "test at" in step
    assert " ".join(edge.split()) == f"map of edge {result.map().estimate:.3g} eV {result.map().bound:.3g} eV"
    assert second.split() == [
        "region",
        "2",
        *map(percent, (result.regions[2].estimate, result.regions[2].upper)),
    ]


def test_a_withheld_bound_is_called_so_with_its_cause():
    before_the_check = round(runs.result().history[-2]["fraction"] * runs.SAMPLE.cube.size)
    scan = Scan("array", sample=runs.SAMPLE, dips=[(before_the_check, 1000, 0.3)])
    result = scan.run(unit="line")
    *_, step, cause, end = printed(scan.documents).splitlines()
    assert "withheld" in step and cause == result.warnings[0] and "inconsistent" in end


def test_a_run_that_is_carried_on_lists_its_parents_steps():
    scan = Scan("array", sample=runs.SAMPLE)
    result = scan.run(unit="line", threshold=0.02, resume_from=runs.result())
    steps = printed(scan.documents).splitlines()[3:-1]
    assert [int(line.split()[0]) for line in steps] == [row["step"] for row in result.history]
    assert steps[0].split()[:6] == printed(runs.documents()).splitlines()[3].split()[:6]


def test_a_run_in_format_1_is_followed(caplog):
    text = printed(runs.in_format_1("flown"))
    assert "Errors are against the full scan." in text and text.endswith("(the bound met the goal)\n")
    assert not caplog.records


def test_a_remote_client_sees_the_same_lines(tmp_path):
    inward, outward = (f"{LOOPBACK}:{port}" for port in free_ports(2))
    scan, seen = Scan("array", sample=runs.SAMPLE), tmp_path / "progress.txt"
    with running(
        sys.executable, Path(__file__).with_name("remote.py"), inward, outward, cwd=tmp_path
    ) as client:
        publisher = Publisher(inward)
        scan.RE.subscribe(publisher)
        # 0MQ drops what is sent before the sockets have joined.
        wait_until(lambda: scan.RE(count([])) and (tmp_path / "heard").exists(), client)
        result = scan.run(unit="line")
        wait_until(lambda: "Ended" in seen.read_text(), client)
        publisher.close()
    assert seen.read_text() == printed(scan.documents)
    assert percent(result.upper) in seen.read_text()


def test_every_stop_reason_is_explained():
    assert all(ending(reason.value).startswith(f"{reason.value} (") for reason in Reason)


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
