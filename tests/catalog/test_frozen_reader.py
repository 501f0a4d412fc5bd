"""The frozen reader, on events that come in another order, twice, or not at all."""

import base64
import json
import random
import zlib
from dataclasses import is_dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from event_model import unpack_event_page
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from bluesky_cur import _frozen
from tests.catalog.earlier import RUNS, UNFITTED, documents_of, told


def read(start, events, finished):
    return _frozen.read(start, events, {}, finished)


@cache
def stored(name):
    """A run's start document and events, what the reader makes of them, and what was stored beside them."""
    (_, start), *documents = documents_of(name)
    streams = {doc["uid"]: doc["name"] for kind, doc in documents if kind == "descriptor"}
    events = [
        (streams[event["descriptor"]], event["seq_num"], event["data"], event["time"])
        for kind, doc in documents
        if kind in ("event", "event_page")
        for event in ([doc] if kind == "event" else unpack_event_page(doc))
    ]
    run = read(start, events, True)
    return SimpleNamespace(start=start, cur=start["cur"], events=events, run=run, expected=told(name))


def cube_of(signal):
    cube = np.full((signal.error_by_energy.size, signal.uncertainty.size), np.nan)
    for region in signal.regions.values():
        cube[:, region.pixels] = region.spectra @ region.images
    energies, pixels, values = signal.entries
    cube[energies, pixels] = values
    return cube


def flat(cube):
    return cube.reshape(len(cube), -1)


def visits_of(run):
    return [visit for step in run.steps for visit in step.visits.values()]


def plain(value):
    """Nested lists and dicts, which `assert_equal` can compare."""
    if is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def exposures_of(events, step):
    return [
        at for at, (_, _, data, _) in enumerate(events) if "cur_role" in data and data["cur_step"] == step
    ]


@pytest.mark.parametrize("name", UNFITTED)
def test_a_killed_run_of_format_1_has_its_readings_and_no_fit(name):
    run, expected = stored(name).run, stored(name).expected
    assert run.fit is None and not run.steps[-1].closed
    readings = np.full(flat(expected["cube"]).shape, np.nan)
    for visit in reversed(visits_of(run)):
        readings[visit.energy, visit.pixels[visit.read]] = visit.values[0, visit.read]
    assert_array_equal(readings, flat(np.where(expected["measured"], expected["cube"], np.nan)))


@pytest.mark.parametrize("name", ["format_3_kinds/regions", "format_3_kinds/killed_in_sweep"])
def test_a_stepped_reading_is_its_counts_at_the_full_dwell(name):
    case = stored(name)
    keys = [each["keys"][0] for each in (case.cur["signal"], *case.cur["other_signals"])]
    roles = set()
    for stream, _, data, time in case.events:
        if stream != "primary":
            continue
        visit = case.run.steps[data["cur_step"]].visits[data["cur_energy_index"]]
        pixel = data["cur_y_index"] * case.cur["shape"][1] + data["cur_x_index"]
        if pixel not in visit.looks:
            part = visit.again if data["cur_role"] == "again" else visit
            (column,) = np.flatnonzero(part.pixels == pixel)
            assert_allclose(part.dwell * case.cur["dwell"]["full"], data["cur_dwell"])
            assert_allclose(part.values[:, column] * part.dwell, [data[key] for key in keys])
            assert part.times[column] == time
            roles.add(data["cur_role"])
    assert {"image", "again"} <= roles


def test_a_prior_is_the_leading_part_of_the_earlier_cube():
    (maps, spectra, burnt), earlier = stored("format_3_kinds/prior").run.prior, stored("format_3_kinds/flown")
    directions = spectra / np.linalg.norm(spectra, axis=0)
    (region,) = earlier.run.fit.signals[0].regions.values()
    assert_allclose(maps, directions.T @ region.spectra @ region.images, atol=1e-9)
    assert burnt.size and flat(earlier.expected["measured"])[:, burnt].all()
    assert earlier.run.prior is None


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("how", ["stream by stream", "at random"])
def test_the_streams_may_be_interleaved_in_any_way(name, how):
    case, rng = stored(name), random.Random(0)
    turns = sorted((event[0] for event in case.events), reverse=True)
    if how == "at random":
        rng.shuffle(turns)
    streams = {stream: iter([event for event in case.events if event[0] == stream]) for stream in set(turns)}
    events = [next(streams[stream]) for stream in turns]
    assert_equal(plain(read(case.start, events, True)), plain(case.run))


@pytest.mark.parametrize(
    "name", ["format_1_kinds/stepped", "format_2_kinds/stepped", "format_3_kinds/regions"]
)
def test_a_lost_exposure_stops_the_run_at_its_step_and_excludes_nothing(name):
    case = stored(name)
    lost = exposures_of(case.events, 1)[5]
    events = case.events[:lost] + case.events[lost + 1 :]
    run = read(case.start, events, True)
    assert run.missing and not read(case.start, events, False).missing
    assert [step.closed for step in run.steps] == [True, False]
    assert not (run.excluded & ~case.run.excluded).any()
    counts = [
        sum(
            part.read.sum()
            for visit in each.steps[1].visits.values()
            for part in (visit, visit.again)
            if part
        )
        for each in (run, case.run)
    ]
    assert counts[0] == counts[1] - 1
    assert run.fit is None if case.cur["format"] == 1 else run.fit.steps == 1


@pytest.mark.parametrize("name", ["format_1_kinds/stepped", "format_3_kinds/targets"])
def test_a_rewound_exposure_is_a_retake_and_its_value_counts(name):
    case = stored(name)
    at = exposures_of(case.events, 0)[0]
    stream, number, data, time = case.events[at]
    events = [*case.events[: at + 1], (stream, number, data | {"det": 0.5}, time), *case.events[at + 1 :]]
    run = read(case.start, events, True)
    assert (run.retakes, run.missing) == (case.run.retakes + 1, False)
    assert [each.exposures for each in visits_of(run)] == [each.exposures for each in visits_of(case.run)]
    assert visits_of(run)[0].values[0, 0] == 0.5 != data["det"]


def test_a_withdrawal_reopens_its_step_and_voids_the_later_ones():
    case = stored("format_3_kinds/killed_in_image")
    first, *later = visits_of(case.run)
    detail = json.dumps({"stretches": [[first.energy, 3, 4]]})
    order = 1 + max(data.get("cur_order", 0) for _, _, data, _ in case.events)
    entry = {"cur_step": 0, "cur_kind": "withdrawn", "cur_detail": detail, "cur_order": order}
    run = read(case.start, [*case.events, ("cur_log", 1000, entry, 0.0)], True)
    (visit,) = visits_of(run)
    assert run.fit is None and not run.steps[0].closed and not run.peaks
    assert visit.pixels[~visit.read].tolist() == [3, 4, 5, 6]
    assert run.retakes == case.run.retakes + 4 + sum(each.exposures for each in later)


def test_a_saturated_pixel_of_an_image_is_nan_there_and_filled_in_for_the_other_energies():
    case = stored("format_3_kinds/flown")
    at = exposures_of(case.events, 0)[0]
    stream, number, data, time = case.events[at]
    line = visits_of(case.run)[0].values[0, : data["cur_count"]].copy()
    line[2] = np.inf
    packed = base64.b64encode(zlib.compress(line.astype("<f8").tobytes())).decode()
    events = [
        *case.events[:at],
        (stream, number, data | {"cur_packed": packed}, time),
        *case.events[at + 1 :],
    ]
    spectrum = cube_of(read(case.start, events, True).fit.signals[0])[:, 2]
    known = np.isfinite(spectrum)
    assert np.flatnonzero(~known).tolist() == [data["cur_energy_index"]]
    assert_allclose(spectrum[known], flat(case.expected["cube"])[known, 2], atol=0.05)
