"""The series plan on a reacting sample."""

import inspect
import json
import logging
import time
from itertools import combinations
from typing import get_type_hints

import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted

from bluesky_cur import (
    CURCallback,
    adaptive_cur_scan,
    adaptive_cur_series,
    load_series,
    methods_paragraph,
    write_report,
)
from bluesky_cur._series._load import _Journal
from tests.series.reaction import POINTS, Cell, journals

SMALL = (16, 8, 8)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    cell, heard = Cell(), []
    handler = logging.Handler()
    handler.emit = lambda record: heard.append(record.getMessage())
    logging.getLogger("bluesky_cur").addHandler(handler)
    try:
        cell.series = cell.run(md={"sample": "cathode"}, shutter=cell.bl.shutter, targets="edge")
    finally:
        logging.getLogger("bluesky_cur").removeHandler(handler)
    cell.heard, cell.journals = heard, journals(cell.documents, tmp_path_factory.mktemp("day"))
    return cell


def probed(cell):
    """The places at which each run took spectra."""
    found = {}
    for name, doc in cell.documents:
        if name == "start":
            places = found[doc["uid"]] = set()
        elif name == "event" and doc["data"].get("cur_role") in ("skeleton", "probe"):
            places.add(
                (doc["data"]["cur_y_index"], doc["data"]["cur_x_index"] * ("cur_count" not in doc["data"]))
            )
    return list(found.values())


def test_each_cube_is_of_its_own_state_and_learns_from_the_last(day):
    series = day.series
    assert series.finished and series.shape == (3, *day.shape) == series.cube.shape
    np.testing.assert_array_equal([series.points, series.readbacks], [POINTS, POINTS])
    for step, point in enumerate(POINTS):
        truth = day.state(point).cube
        assert series[step].stop_reason == "threshold"
        assert np.linalg.norm(series.cube[step] - truth) < 0.05 * np.linalg.norm(truth)
    assert [each._record.ledger.prior is not None for each in load_series(day.journals)] == [
        False,
        True,
        True,
    ]
    assert {(start["sample"], start["cur_series"]["uid"]) for start in day.starts()} == {
        ("cathode", series.uid)
    }


def test_the_dose_map_is_what_the_sample_got(day):
    np.testing.assert_allclose(day.series.dose, day.bl.exposures.mean(axis=0))


def test_the_device_moves_only_behind_the_shutter(day):
    sets = [(msg.obj, msg.args[0]) for msg in day.messages if msg.command == "set"]
    sets = [(device, value) for device, value in sets if device in (day.potential, day.bl.shutter)]
    before = [sets[index - 1][1] for index, (device, _) in enumerate(sets) if device is day.potential]
    assert sets[0][0] is day.bl.shutter and before == ["Close"] * 3


def test_a_new_species_reaches_the_documents_the_log_and_the_loaded_series(day):
    loaded = load_series(day.journals)
    assert day.series.new_species == loaded.new_species == [2]
    np.testing.assert_equal(loaded.species, day.series.species)
    report = loaded.species[2]
    assert day.state(POINTS[2]).fractions[-1, int(report["y"]), int(report["x"])] > 0.2
    assert sum("A new species appears at step 2" in message for message in day.heard) == 1


@pytest.mark.parametrize("unit", ["pixel", "line"])
@pytest.mark.slow
def test_spectra_are_mostly_taken_at_fresh_pixels_under_one_seed(unit):
    cell = Cell((16, 64, 6) if unit == "line" else (16, 24, 24))
    cell.run(unit=unit, points=[0.0] * 3, threshold=0.2)
    burnt, units = probed(cell), cell.shape[1] * (1 if unit == "line" else cell.shape[2])
    assert len(burnt) == 3 and all(burnt)
    # A used pixel keeps a small chance, or its error would go uncounted.
    by_chance = sum(len(one) * len(other) for one, other in combinations(burnt, 2)) / units
    assert sum(len(one & other) for one, other in combinations(burnt, 2)) <= by_chance / 2
    assert len({start["cur"]["seed"] for start in cell.starts()}) == 3


def test_loading_reads_only_the_steps_that_are_asked_for(day, monkeypatch):
    read, documents = [], _Journal.documents
    monkeypatch.setattr(_Journal, "documents", lambda self: read.append(self.path) or documents(self))
    loaded = load_series(day.journals[::-1], day.series[1].uid[:8])
    assert (loaded.uid, len(loaded), read) == (day.series.uid, 3, [])
    np.testing.assert_array_equal(loaded.image(1, 5), day.series.cube[1, 5])
    assert read == [day.journals[1]] and "cube" not in vars(loaded[1])
    dataset = loaded.to_xarray()
    assert dataset["cube"].dims == ("step", "energy", "y", "x") and dataset["point"].units == "V"
    np.testing.assert_array_equal(dataset["cube"], day.series.cube)


def test_loading_says_what_is_missing(day):
    with pytest.raises(ValueError, match="lack step 1"):
        load_series(day.journals[::2])
    with pytest.raises(ValueError, match="no series with the uid 'none'"):
        load_series(day.journals, "none")
    with pytest.raises(IndexError, match="outside the 3 steps"):
        day.series[3]


def test_a_regions_chemistry_is_plotted_with_bars_that_hold_the_truth(day):
    from matplotlib.figure import Figure

    states, where = [day.state(point) for point in POINTS[:2]], np.zeros(day.shape[1:], bool)
    where[2:10, 2:10] = True
    target = {"kind": "fractions", "references": states[0].references}
    course = day.series.chemistry(target, where)
    truth = [state.fractions[:, where].mean(axis=1) for state in states]
    assert (course.lower[:2] <= truth).all() and (truth <= course.upper[:2]).all()
    np.testing.assert_allclose(course.value[:2], truth, atol=0.1)
    axes = day.series.plot(target, where, ax=Figure().subplots())
    line, _, (bars,) = axes.containers[1]
    np.testing.assert_array_equal(line.get_xydata().T, [POINTS, course.value[:, 1]])
    np.testing.assert_allclose(
        np.array(bars.get_segments())[..., 1].T, [course.lower[:, 1], course.upper[:, 1]]
    )
    assert axes.get_xlabel() == "potential (V)"
    assert "New species" in axes.get_legend_handles_labels()[1]


def test_every_cube_works_toward_the_first_ones_windows(day):
    first = day.series[0].map().target
    assert [start["cur"]["targets"] for start in day.starts()[1:]] == [[first]] * 2


def test_a_series_has_a_report_and_a_methods_paragraph(day, tmp_path):
    regions = {"<i>grain</i>": np.indices(day.shape[1:]).sum(axis=0) < 8}
    page = write_report(day.series, tmp_path / "series.html", regions=regions).read_text()
    for words in (
        "edge: the course",
        "&lt;i&gt;grain",
        "a new species",
        *(each.uid[:8] for each in day.series),
    ):
        assert words in page
    assert "3 times, at values of potential of 0 to 0.7 V" in methods_paragraph(day.series)
    with pytest.raises(ValueError, match="print that to PDF"):
        write_report(day.series, tmp_path / "series.pdf")


def test_a_map_that_one_cube_refuses_leaves_the_rest_of_the_report(day, tmp_path, monkeypatch):
    def refuse(_):
        raise ValueError("This cube has no edge.")

    monkeypatch.setattr(day.series[1], "_map", refuse)
    page = write_report(day.series, tmp_path / "series.html").read_text()
    assert "Step 1: This cube has no edge." in page and "the course" not in page and "Methods" in page


def test_cubes_wait_for_their_times_and_overdue_ones_keep_their_spacing(monkeypatch):
    cell, ahead, now = Cell(SMALL), [0.0], time.time

    async def sleep(msg):
        ahead[0] += msg.args[0]

    cell.RE.register_command("sleep", sleep)
    monkeypatch.setattr(time, "time", lambda: now() + ahead[0])
    first = cell.run(device=None, points=None, times=[0, 200])
    assert first.points is None and first.times[0] < 100 and 200 <= first.times[1] < 300
    ahead[0] += 5000
    later = cell.run(device=None, points=None, times=[0, 200, 400, 700], resume_from=first)
    assert later.times[2] > 5200 and 200 < later.times[3] - later.times[2] < 400


@pytest.mark.parametrize("where", ["device", "scan", "report"])
def test_a_pause_loses_and_repeats_nothing(where):
    cell = Cell(SMALL)
    when = {
        "device": lambda msg: msg.obj is cell.potential and msg.args == (0.3,),
        "scan": lambda msg: msg.command == "kickoff" and len(cell.starts()) == 2,
        "report": lambda msg: msg.command == "read" and msg.obj.name == "cur_species",
    }[where]
    cell.pause_at(when)
    with pytest.raises(RunEngineInterrupted):
        cell.run(points=POINTS[:2])
    series = cell.RE.resume().plan_result
    assert [result.stop_reason for result in series] == ["threshold"] * 2 and len(cell.starts()) == 2
    assert [doc["num_events"]["cur_species"] for name, doc in cell.documents if name == "stop"] == [1, 1]
    np.testing.assert_array_equal(series.readbacks, POINTS[:2])


def test_a_stopped_series_ends_and_is_carried_on_only_as_it_was(tmp_path):
    cell, callback = Cell(SMALL), CURCallback()
    cell.pause_at(lambda msg: msg.command == "open_run" and len(cell.starts()) == 1)
    with pytest.raises(RunEngineInterrupted):
        cell.run(md={"sample": "cathode"})
    cell.RE.stop()
    stopped = load_series(journals(cell.documents, tmp_path))
    assert not stopped.finished and cell.potential.position == 0.3
    for name, wrong in {
        "points": {"points": [0.1, 0.3, 0.7]},
        "signal": {"signal": ["det", "monitor"]},
    }.items():
        with pytest.raises(ValueError, match=f"differs from this scan in its {name}"):
            cell.run(resume_from=stopped, **wrong)
    series = cell.run(resume_from=stopped, callback=callback)
    assert (series.uid, series[0].uid, len(series)) == (stopped.uid, stopped[0].uid, 3)
    assert callback.result.uid == series[2].uid and series[2].metadata["sample"] == "cathode"
    assert load_series(journals(cell.documents, tmp_path)).finished


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": None}, "go together"),
        ({"device": None, "points": None}, "needs times"),
        ({"device": "potential"}, "device with set"),
        ({"points": []}, "list of finite numbers"),
        ({"points": [0.1, np.nan]}, "list of finite numbers"),
        ({"points": [0.0] * 1001}, "limit of 1000"),
        ({"times": range(10**10)}, "limit of 1000"),
        ({"points": [0.1, 2.0]}, "points holds 2, which potential refuses"),
        ({"times": [0, 5]}, "2 times but 3 points"),
        ({"times": [0, 5, 4]}, "must ascend"),
        ({"settle": -1}, "settle must be"),
        ({"max_series_dose": 0}, "max_series_dose must be"),
        ({"seed": -1}, "seed"),
        ({"threshold": 3}, "threshold"),
        ({"signal": "nothing"}, "nothing"),
        ({"prior": 7}, "prior must be"),
        ({"resume_from": 7}, "resume_from must be a CURSeries"),
        ({"md": {"cur_series": 1}}, "needs for itself"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(options, message):
    cell = Cell(SMALL)
    with pytest.raises(ValueError, match=message):
        cell.run(**options, shutter=cell.bl.shutter)
    assert not cell.documents
    assert not [msg for msg in cell.messages if msg.command in ("set", "stage")]


def test_the_device_may_not_be_one_of_the_scans_motors():
    cell = Cell(SMALL)
    with pytest.raises(ValueError, match="the scan itself moves"):
        cell.run(device=cell.bl.stage.x)


def test_an_outline_shows_the_points_and_waits_for_nothing(capsys):
    summarize_plan(Cell(SMALL).plan(times=[0, 1e6, 2e6]))
    printed = capsys.readouterr().out
    assert "takes 3 cubes" in printed and "potential -> 0.7" in printed


def test_servers_see_the_scans_parameters_and_the_series_own():
    parameters = inspect.signature(adaptive_cur_series).parameters
    theirs = inspect.signature(adaptive_cur_scan).parameters
    assert parameters.keys() - theirs.keys() == {"times", "device", "points", "settle", "max_series_dose"}
    assert get_type_hints(adaptive_cur_series).keys() == {*parameters, "return"}
    json.dumps([each.default for each in parameters.values() if each.default is not each.empty])
