"""The frozen reader gives what each stored run gave at the time. The stored files are never made anew.

For each kind in format_3_kinds/ there is the journal, the arrays that it loaded as, and a JSON file. That has
the figures, and the arguments of the `phantom` (one for each of `elements`), of the beamline (`conditions`)
and of the plan (`options`, `energies`, `grid`, `flown`, and the kind that was its `prior`).
"""

import base64
import gzip
import json
import random
import zlib
from dataclasses import astuple, is_dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from event_model import unpack_event_page
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from bluesky_cur._frozen import read

HERE = Path(__file__).parent
RUNS = sorted(f"{path.parent.name}/{path.name.split('.')[0]}" for path in HERE.glob("format_[123]*/*.gz"))
UNFITTED = ["format_1_kinds/killed_in_image", "format_1_kinds/killed_in_sweep"]
FITTED = [name for name in RUNS if name not in UNFITTED]
FIGURES = "estimate", "lower", "upper", "noise_floor"


@cache
def stored(name):
    """A run's start document and events, what the reader makes of them, and what was stored beside them."""
    with gzip.open(HERE / f"{name}.jsonl.gz", "rt") as journal:
        _, (_, start), *documents = map(json.loads, journal)
    streams = {doc["uid"]: doc["name"] for kind, doc in documents if kind == "descriptor"}
    events = [
        (streams[event["descriptor"]], event["seq_num"], event["data"], event["time"])
        for kind, doc in documents
        if kind in ("event", "event_page")
        for event in ([doc] if kind == "event" else unpack_event_page(doc))
    ]
    with np.load(HERE / f"{name.replace('/run', '/result')}.npz") as arrays:
        expected = dict(arrays)
    if (facts := HERE / f"{name.replace('/run', '/told')}.json").exists():
        expected |= json.loads(facts.read_text())
        expected |= expected["figures"]
    if name.startswith("format_2/"):
        expected |= {key.removeprefix("Fe_"): value for key, value in expected.items()}
        expected["history"] = [{"fraction": row[0]} for row in expected["history"]]
    run = read(start, events, True)
    return SimpleNamespace(start=start, cur=start["cur"], events=events, run=run, expected=expected)


def having(key):
    return [name for name in FITTED if key in stored(name).expected]


def by_signal(case):
    """Yield each signal's fit, and what is expected of it."""
    for name, signal in zip(case.cur.get("signals", [""]), case.run.fit.signals, strict=True):
        own = {key.removeprefix(f"{name}_"): value for key, value in case.expected.items() if name in key}
        facts = case.expected.get("signals", {}).get(name, {})
        yield signal, own | facts | facts.get("figures", {})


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


@pytest.mark.parametrize("name", FITTED)
def test_the_product_and_the_entries_are_the_stored_cube(name):
    for signal, expected in by_signal(stored(name)):
        # Another machine's BLAS may round the last digits differently.
        assert_allclose(cube_of(signal), flat(expected["cube"]), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", FITTED)
def test_only_a_still_sample_at_a_fixed_dwell_keeps_its_readings(name):
    case = stored(name)
    fit = case.run.fit
    assert fit.registered == case.expected.get("registered", False)
    assert_equal(fit.measured, [np.flatnonzero(image) for image in case.expected["measured"]])
    energies, pixels, _ = fit.signals[0].entries
    assert bool(energies.size) == (not fit.registered and not case.cur.get("dwell"))
    assert flat(case.expected["measured"])[energies, pixels].all()


@pytest.mark.parametrize("name", FITTED)
def test_the_figures_are_the_stored_ones(name):
    for signal, expected in by_signal(stored(name)):
        figures = [expected[key] for key in FIGURES]
        if expected.get("stop_reason") == "inconsistent":
            figures[1:3] = np.nan, np.nan
        assert_array_equal(astuple(signal.figures), figures)
        for key in {"uncertainty", "error_by_energy"} & expected.keys():
            assert_allclose(getattr(signal, key), expected[key].ravel(), rtol=1e-12)
        if "uncertainty_is_finite" in expected:
            assert np.isfinite(signal.uncertainty[expected["uncertainty_is_finite"].ravel()]).all()
        if "regions" in expected:
            assert_equal(
                {str(label): vars(each) for label, each in signal.region_figures.items()}, expected["regions"]
            )


@pytest.mark.parametrize("name", RUNS)
def test_the_dose_and_the_counts_are_the_stored_ones(name):
    case = stored(name)
    run, expected, n_energies = case.run, case.expected, len(case.cur["energies"])
    assert not run.missing
    assert_allclose(run.fraction, expected["fraction"], rtol=1e-12)
    sweeps = sum(step.closed and step.request["kind"] == "sweep" for step in run.steps)
    found = {"dose": run.dose / n_energies, "stray_dose": run.stray_dose / n_energies, "sweeps": sweeps}
    found |= {"excluded": run.excluded, "retakes": run.retakes}
    for key in found.keys() & expected.keys():
        assert_allclose(np.ravel(found[key]) * 1.0, np.ravel(expected[key]), rtol=1e-12, err_msg=key)
    if case.cur["format"] == 3:
        assert_allclose(run.peak_doses, [row["peak_dose"] for row in expected["history"]], rtol=1e-12)
    if "history" in expected:
        assert sum(step.closed for step in run.steps) == len(expected["history"])


@pytest.mark.parametrize("name", UNFITTED)
def test_a_killed_run_of_format_1_has_its_readings_and_no_fit(name):
    run, expected = stored(name).run, stored(name).expected
    assert run.fit is None and not run.steps[-1].closed
    readings = np.full(flat(expected["cube"]).shape, np.nan)
    for visit in reversed(visits_of(run)):
        readings[visit.energy, visit.pixels[visit.read]] = visit.values[0, visit.read]
    assert_array_equal(readings, flat(np.where(expected["measured"], expected["cube"], np.nan)))


@pytest.mark.parametrize("name", having("visits"))
def test_the_visits_are_the_stored_ones(name):
    case = stored(name)
    fit, energies = case.run.fit, np.array(case.cur["energies"])
    rows = []
    for visit in visits_of(case.run):
        at, kind = (visit.step, visit.energy), case.run.steps[visit.step].request["kind"]
        drift, gain = fit.drifts.get(at, [np.nan] * 2)[:2], fit.gains.get(at, [1.0])[0]
        if visit.step < fit.steps:
            rows.append(
                [visit.step, kind, energies[visit.energy], *drift, *visit.shift, gain, len(visit.looks)]
            )
    assert_equal(rows, [list(row.values()) for row in case.expected["visits"]])
    imaged = np.hstack([region.imaged for region in fit.signals[0].regions.values()])
    assert set(energies[imaged]) == set(case.expected["imaged"])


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


@pytest.mark.parametrize("name", having("damage"))
def test_the_damage_is_the_stored_one(name):
    damage = stored(name).run.fit.damage
    for key, value in stored(name).expected["damage"].items():
        assert damage[key] == (None if isinstance(value, float) and not np.isfinite(value) else value)


def test_targets_keep_their_windows_figures_and_intervals():
    case = stored("format_3_kinds/targets")
    targets, expected = case.run.fit.targets, case.expected
    assert list(targets) == ["edge", "fractions"]
    for name, target in targets.items():
        told = expected["maps"][name]
        assert (target.figures.estimate, target.figures.upper) == (told["estimate"], told["bound"])
        assert target.specs == {1: told["target"]}
        upper = expected[f"{name}_value"] + target.half_widths.reshape(expected[f"{name}_value"].shape)
        assert_allclose(np.minimum(upper, 1) if name == "fractions" else upper, expected[f"{name}_upper"])


def test_a_prior_is_the_leading_part_of_the_earlier_cube():
    prior, earlier = stored("format_3_kinds/prior").run.prior, stored("format_3_kinds/flown")
    directions = prior.spectra / np.linalg.norm(prior.spectra, axis=0)
    (region,) = earlier.run.fit.signals[0].regions.values()
    assert_allclose(prior.maps, directions.T @ region.spectra @ region.images, atol=1e-9)
    assert prior.burnt.size and flat(earlier.expected["measured"])[:, prior.burnt].all()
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
    assert (run.retakes, run.fraction, run.missing) == (case.run.retakes + 1, case.run.fraction, False)
    assert visits_of(run)[0].values[0, 0] == 0.5 != data["det"]


def test_a_withdrawal_reopens_its_step_and_voids_the_later_ones():
    case = stored("format_3_kinds/killed_in_image")
    first, *later = visits_of(case.run)
    detail = json.dumps({"stretches": [[first.energy, 3, 4]]})
    order = 1 + max(data.get("cur_order", 0) for _, _, data, _ in case.events)
    entry = {"cur_step": 0, "cur_kind": "withdrawn", "cur_detail": detail, "cur_order": order}
    run = read(case.start, [*case.events, ("cur_log", 1000, entry, 0.0)], True)
    (visit,) = visits_of(run)
    assert run.fit is None and not run.steps[0].closed and not run.peak_doses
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


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="is in format 4"):
        read({"uid": "a", "cur": {"format": 4}}, [], True)
