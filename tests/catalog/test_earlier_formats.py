"""Runs of formats 1 to 3 give what they gave, and can do all that a new run can."""

import json
from dataclasses import asdict
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.ndimage import distance_transform_edt

from bluesky_cur import (
    CatalogWriter,
    CURCallback,
    error_history,
    load_result,
    load_series,
    open_catalog,
    read_cube,
    run_table,
    simulate,
)
from bluesky_cur._callback import replay
from bluesky_cur.core._analysis import Analysis
from sim_devices import PhotonSource, SimBeamline, phantom
from tests.catalog.earlier import FITTED, HERE, RUNS, UNFITTED, documents_of, having, journal_text, told
from tests.catalog.helpers import feed
from tests.catalog.scans import assert_same, scan
from tests.sim_devices.scoring import registered_error

AXES = "energies", "y", "x", "measured", "excluded", "saturated", "imaged"
DOSES = "dose", "stray_dose", "fraction", "peak_dose", "gray", "retakes", "sweeps", "seconds"
SETTINGS = "uid", "stop_reason", "threshold", "confidence", "metric", "units", "error_against"
FIGURES = "estimate", "lower", "upper", "noise_floor"
FIT = "cube", "uncertainty", "error_by_energy", "registered", *FIGURES
DWELL = {"full": 0.01, "min": 1e-3, "max": 0.1}
EDGE = {"kind": "edge", "name": "new", "pre": [7084, 7100], "edge": [7100, 7160], "post": [7170, 7400]}
#: These have no finished sweep, a failed check, or under two lines with a whole spectrum on the sample.
UNBOUNDED = [name for name in RUNS if name.endswith(("killed_in_sweep", "inconsistent"))]
UNBOUNDED += ["format_3_kinds/flown"]


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    @cache
    def unpacked(name):
        path = tmp_path_factory.mktemp("earlier") / "run.jsonl"
        path.write_bytes(journal_text(name))
        return path

    return unpacked


@pytest.fixture(scope="module")
def loaded(journal):
    return cache(lambda name: load_result(journal(name)))


def assert_told(result, expected, names):
    """Another machine's BLAS may round the last digits differently."""
    for name in expected.keys() & names:
        found = np.asarray(getattr(result, name)) * 1.0
        assert_allclose(found, expected[name], rtol=1e-9, atol=1e-11, err_msg=name)


def assert_rows(rows, expected):
    """A later release may add columns."""
    assert len(rows) == len(expected)
    for row, old in zip(rows, expected, strict=True):
        for name, value in old.items():
            near = pytest.approx(value, rel=1e-12, abs=0, nan_ok=True) if isinstance(value, float) else value
            assert row[name] == near, name


def error(result, sample):
    kept = np.isfinite(result.cube)
    return np.linalg.norm((result.cube - sample)[kept]) / np.linalg.norm(sample[kept])


@pytest.mark.parametrize("name", RUNS)
def test_it_keeps_its_readings_dose_and_history(loaded, name):
    result, expected = loaded(name), told(name)
    assert_told(result, expected, AXES + DOSES)
    for key in expected.keys() & SETTINGS:
        assert getattr(result, key) == expected[key]
    assert_rows(result.history, expected.get("history", result.history))
    assert result.error_against == ("noiseless sample" if result.settings["dwell"] else "full scan")


@pytest.mark.parametrize("name", FITTED)
def test_it_gives_the_cube_and_figures_that_it_gave_and_nothing_is_fitted(journal, name, monkeypatch):
    monkeypatch.delattr(Analysis, "__init__")
    result, expected = load_result(journal(name)), told(name)
    assert_told(result, expected, FIT)
    assert np.isfinite(result.uncertainty[expected.get("uncertainty_is_finite", False)]).all()
    # One run's exact references were blamed for what its spline missed.
    assert result.warnings == [text for text in expected.get("warnings", []) if "do not describe" not in text]
    damage = expected.get("damage", {})
    assert_equal({key: asdict(result.damage)[key] for key in damage}, damage)
    for signal, each in result.signals.items():
        facts = expected.get("signals", {}).get(signal, {})
        own = {key: expected[f"{signal}_{key}"] for key in FIT if f"{signal}_{key}" in expected}
        own |= facts | facts.get("figures", {})
        assert_told(each, own, FIT)
        if "regions" in own:
            assert_equal({str(label): asdict(found) for label, found in each.regions.items()}, own["regions"])


@pytest.mark.parametrize("name", having("visits"))
def test_it_gives_the_visits_that_it_gave(loaded, name):
    result, expected = loaded(name), told(name)
    assert_rows(
        result.visits, [{key: row[key] for key in row if key != "gain"} for row in expected["visits"]]
    )
    # One gain now stands for all images.
    gains = [row["gain"] for row in expected["visits"] if row["gain"] != 1] or [1]
    assert result.visits[0]["gain"] == pytest.approx(np.mean(gains))


@pytest.mark.parametrize("name", having("maps"))
def test_its_own_targets_keep_their_values_and_figures_and_nothing_is_fitted(journal, name, monkeypatch):
    monkeypatch.delattr(Analysis, "__init__")
    result, expected = load_result(journal(name)), told(name)
    for target, facts in expected["maps"].items():
        found = result.map(target)
        assert (found.estimate, found.bound) == (facts["estimate"], facts["bound"])
        meant = {"shift": 0, "baseline": "line"} if found.names else {}
        assert found.target == facts["target"] | meant
        for part in "value", "lower", "upper":
            assert_allclose(getattr(found, part), expected[f"{target}_{part}"], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", having("map_value"))
def test_a_target_in_two_regions_keeps_its_values_and_each_region_its_figures(loaded, name):
    result, expected = loaded(name), told(name)
    edge = {key.removeprefix("map_"): value for key, value in expected.items() if key.startswith("map_")}
    assert_told(result.map(), edge, edge)
    assert list(result.signals) == ["Fe", "Mn"] and list(result.regions) == [1, 2]
    for label, region in result.regions.items():
        assert_array_equal([region.estimate, region.lower, region.upper], expected[f"region_{label}"])
    assert_array_equal([[visit["drift_y"], visit["drift_x"]] for visit in result.visits], expected["drift"])


@pytest.mark.parametrize("name", having("other_map"))
def test_a_map_that_was_no_target_keeps_its_values(loaded, name):
    """A share at a K edge has no default windows now, so it is given those that it had."""
    other = told(name)["other_map"]
    found = loaded(name).map(other["target" if other["given"]["kind"] == "share" else "given"])
    assert_allclose(found.value, told(name)["other_map_value"], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", having("targets"))
@pytest.mark.parametrize("kind", ["edge", "share", "fractions"])
def test_each_kind_of_map_keeps_its_values_and_stays_bounded(loaded, name, kind):
    result, target = loaded(name), told(name)["targets"][kind]
    if kind == "fractions":  # They were no target of the run, so what the defaults were is spelt out.
        pre, post = (result.map("edge").target[window] for window in ("pre", "post"))
        baseline = "line" if np.ptp(pre) > 0.1 * np.ptp(result.energies) else "level"
        target = target | {
            "pre": pre,
            "fit": [pre[1], post[0]],
            "post": post,
            "shift": 0,
            "baseline": baseline,
        }
    found = result.map(target)
    value, bounded, errors = (told(name)[f"{kind}_{part}"] for part in ("value", "is_bounded", "errors"))
    assert_allclose(found.value, value, rtol=1e-8, atol=1e-8)
    assert np.isfinite([found.lower[bounded], found.upper[bounded]]).all()
    assert np.isfinite([found.estimate, found.bound])[np.isfinite(errors)].all()


@pytest.mark.parametrize("name", UNFITTED)
def test_a_killed_run_of_format_1_is_fitted_afresh_and_takes_no_bound_from_another_cube(loaded, name):
    result, expected = loaded(name), told(name)
    assert np.isfinite(result.cube[np.isfinite(expected["cube"])]).all()
    assert result.upper != result.history[-1]["upper"]
    assert not result.upper < error(result, expected["sample"])


@pytest.mark.parametrize("name", RUNS)
def test_a_callback_follows_it(loaded, name):
    documents, callback, fractions = documents_of(name), CURCallback(), []
    for index, (kind, doc) in enumerate(documents):
        callback(kind, doc)
        if index % (len(documents) // 3) == 0:
            fractions.append(callback.result.fraction)
    callback("stop", {"run_start": documents[0][1]["uid"]})
    assert fractions == sorted(fractions) and fractions[0] == 0
    assert_same(callback.result, loaded(name))


@pytest.mark.parametrize(
    "name", ["format_1_kinds/masked", "format_2/1", "format_3/run", "format_3_kinds/targets"]
)
def test_a_catalog_gives_its_result_history_and_figures(loaded, folder, name):
    result = loaded(name)
    with CatalogWriter(folder) as writer:
        feed(writer, documents_of(name))
    run = open_catalog(folder)[result.uid]
    assert_same(load_result(run), result)
    history = error_history(run)
    for key in "step", "fraction", "estimate", "upper":
        assert_array_equal(history[key], [row[key] for row in result.history])
    (row,) = run_table(run).to_dict("records")
    assert (row["stop_reason"], row["error_against"]) == (result.stop_reason, result.error_against)
    assert_equal([row[key] for key in FIGURES], [getattr(result, key) for key in FIGURES])
    assert_equal(row["critical_dose"], result.damage.critical_dose)
    for spec in result.settings["targets"] or ():
        assert row[f"{spec['name']}_bound"] == result.map(spec["name"]).bound


def test_the_runs_of_a_series_load_as_that_series(journal):
    journals = [journal(f"format_2/{run}") for run in range(3)]
    series, expected = load_series(journals), json.loads((HERE / "format_2/told.json").read_text())
    assert [result.uid for result in series] == [expected["runs"][0][0], expected["runs"][2][0]]
    assert (series.finished, series.device, series.points.tolist()) == (True, "potential", [0.1, 0.9])
    assert [series.uid, series.times.tolist(), series.species[1]] == expected["series"]
    assert series.new_species == [1]
    assert not load_series(journals[:2]).finished


def filled(cube):
    return cube[tuple(distance_transform_edt(np.isnan(cube), return_distances=False, return_indices=True))]


@cache
def experiment(name):
    """The cubes by signal, the beamline's conditions and the plan's options, for more of the same run.

    Where the sample was not kept, the finished cube stands in for it.
    """
    facts, cur = told(name), documents_of(name)[0][1]["cur"]
    if name.startswith("format_2/"):
        shape = {"shape": (20, 24, 24), "species": 2, "seed": 2, "counts": None}
        facts = {
            "phantom": shape | {"progress": 0.1 if name == "format_2/0" else 0.9},
            "elements": cur["signals"],
            "conditions": {"counts": 1e4, "runout": (1.5, -1), "margin": 3},
        }
    if "sample" in facts:
        cubes = {"": facts["sample"]}
    elif "phantom" in facts:
        elements = {each: {"element": each} for each in facts["elements"] or ()} or {"": {}}
        cubes = {each: phantom(**facts["phantom"], **more).cube for each, more in elements.items()}
    else:
        cubes = {"": filled(facts["cube"])}
    conditions = facts.get("conditions", {"counts": 1e4})
    margin = conditions.get("margin", 0)
    field = np.s_[:, margin : margin + cur["shape"][0], margin : margin + cur["shape"][1]]
    options = {key: cur[key] for key in ("unit", "drift", "dwell") if cur.get(key)}
    if "mask" in facts.get("options", {}):
        options["mask"] = np.array(facts["options"]["mask"])
    elif cur.get("labels"):
        options["mask"] = replay(documents_of(name))._record.settings.labels
    if len(cubes) > 1 or cur["signal"]["keys"] != ["det"]:
        options["signal"] = list(cubes) if len(cubes) > 1 else cur["signal"]["keys"][0]
    truth = next(iter(cubes.values()))[field]
    if cur["flown"] and cur["unit"] == "line":
        truth = truth * conditions.get("flown_gain", 1)
    grid = {axis: cur[axis][0] + np.arange(-margin, len(cur[axis]) + margin) for axis in "yx"}
    return SimpleNamespace(
        cubes=cubes, truth=truth, conditions=conditions | grid, options=options, flown=cur["flown"]
    )


def carry_on(name, parent, threshold, *, more=None, **options):
    """Return the result, the beamline and the documents. The noise is not that of the parent's readings."""
    setup, documents = experiment(name), []
    several, options = len(setup.cubes) > 1, setup.options | options
    conditions = setup.conditions | {"seed": 100} | ({"full_dwell": 0.01} if "dwell" in options else {})
    bl = SimBeamline(
        setup.cubes if several else setup.cubes[""], parent.energies, **conditions | (more or {})
    )
    if setup.flown:
        options["fly"] = bl.flyer("array", **({"fields": list(setup.cubes)} if several else {}))
    if "dwell" in options:
        options |= {"count_time": bl.count_time, "fast_shutter": True}
    devices = SimpleNamespace(scan_args=([bl.xrf if several else bl.det], *bl.scan_args[1:]))
    options |= {"threshold": {"Fe": threshold, "Mn": None} if several else threshold, "resume_from": parent}
    return scan(devices, lambda *named: documents.append(named), **options), bl, documents


@pytest.mark.parametrize("name", RUNS)
def test_it_gives_a_new_map(loaded, name):
    result = loaded(name)
    found = result.map(EDGE)
    assert np.isfinite(found.bound) == (name not in UNBOUNDED)
    if result.sweeps:
        assert np.isfinite(found.value).sum() > 0.5 * (result.measured.sum(axis=0) > 2).sum()
        assert 7050 < np.nanmedian(found.value) < 7200
    if "phantom" in told(name) and name not in UNBOUNDED:
        whole = simulate(
            experiment(name).truth, result.energies, images=result.energies, drift="ignore", max_fraction=1
        )
        assert np.sqrt(np.nanmean((found.value - whole.map(EDGE).value) ** 2)) <= found.bound


@pytest.mark.parametrize("name", RUNS)
def test_it_is_exported(loaded, name, tmp_path):
    result = loaded(name)
    assert_array_equal(read_cube(result.export(tmp_path / "out.hdf5", targets=EDGE)).values, result.cube)


def true_error(result, setup):
    """No scan can know where a sample that moves really is."""
    if margin := setup.conditions.get("margin"):
        return registered_error(result.cube, next(iter(setup.cubes.values())), margin)[0]
    return error(result, setup.truth)


def assert_dose_adds_up(name, result, parent, beamline):
    """Format 1 read each entry once, but for its checks, though its `dose` counts a crossing twice."""
    given = parent.dose
    if name.startswith("format_1"):
        counts = parent.measured.sum(axis=0).ravel()
        for step in parent._record.ledger.steps:
            for block in step.blocks.values() if step.request.kind == "repeat" else ():
                counts[block.pixels] += 1
        given = counts.reshape(given.shape) / parent.energies.size
    assert_allclose(result.dose[~result.excluded], (given + beamline.dose)[~result.excluded])
    assert_told(parent.signals[next(iter(parent.signals))], told(name), ["dose"])


@pytest.mark.filterwarnings("ignore:The scan that this one carries on")
@pytest.mark.parametrize("name", RUNS)
def test_it_is_carried_on_to_an_honest_bound(loaded, name):
    parent, setup, truth = loaded(name), experiment(name), experiment(name).truth
    # Without noise, the goal is under every stored cube's error.
    noisy = "counts" in setup.conditions
    threshold = (0.02 if "phantom" in told(name) else 0.04) if noisy else 0.0045
    if name == "format_3/run":  # What stands in for its sample lacks the damage, which counts as error.
        threshold = 0.1
    assert noisy or error(parent, truth) > 2 * threshold
    # In these, few lines have room for a further spectrum within a full scan's dose.
    limit = {"max_dose": 3} if name.startswith(("format_2/", "format_1_kinds/flown")) else {}
    result, bl, documents = carry_on(name, parent, threshold, **limit)

    assert result.stop_reason in ({"threshold"} if noisy else {"threshold", "complete"})
    assert result.upper <= threshold and true_error(result, setup) <= threshold
    assert documents[0][1]["cur"]["parent"] == parent.uid
    assert_rows(result.history[: len(parent.history) - 1], parent.history[:-1])
    if not parent.registered:
        assert (np.isfinite(result.cube) == np.isfinite(told(name)["cube"]).any(axis=0)).all()
        assert result.measured[parent.measured].all()
        assert_dose_adds_up(name, result, parent, bl)
    assert_same(replay(documents), result)


@pytest.mark.parametrize("name", ["format_1_kinds/flown", "format_2_kinds/flown", "format_3_kinds/regions"])
@pytest.mark.slow
def test_a_sweep_that_was_cut_short_is_finished_but_for_its_scattered_probes(name):
    documents = documents_of(name)
    sweep = [at for at, (_, doc) in enumerate(documents) if doc.get("data", {}).get("cur_role") == "probe"]
    parent = replay(documents[: sweep[len(sweep) // 2]])
    result, _, _ = carry_on(name, parent, 0.05, max_dose=3)
    assert result.stop_reason == "threshold" and error(result, experiment(name).truth) <= 0.05
    assert result.measured[parent.measured].all() and (result.excluded == parent.excluded).all()
    step = result._record.ledger.steps[len(parent.history)]
    last = step.blocks[step.request.energies[-2]]
    assert_array_equal(last.pixels, result._record.ledger.places(step.request))


@pytest.mark.parametrize(
    "name", ["format_1_kinds/stepped", "format_1_kinds/killed_in_sweep", *having("targets"), "format_2/1"]
)
@pytest.mark.slow
def test_it_is_carried_on_with_a_free_dwell(loaded, name):
    parent, setup = loaded(name), experiment(name)
    threshold, counts = {"1": (0.0045, 1e7), "2": (0.01 if "kinds" in name else 0.04, 1e4)}[name[7]]
    result, bl, documents = carry_on(
        name, parent, threshold, more={"counts": counts}, dwell=DWELL, max_fraction=3
    )
    assert result.stop_reason == "threshold" and true_error(result, setup) <= threshold
    if not parent.registered:
        assert result.measured[parent.measured].all()
        assert_dose_adds_up(name, result, parent, bl)
    assert_same(replay(documents), result)


@pytest.mark.parametrize("dwell", [None, DWELL], ids=["fixed", "free"])
@pytest.mark.parametrize("name", RUNS)
def test_it_serves_as_a_prior_once_it_has_spectra(loaded, name, dwell):
    prior = loaded(name)
    # A prior fixes where the sample is, so one that moved is scanned where that run put it.
    sample = filled(prior.cube) if prior.registered else experiment(name).truth
    source = PhotonSource(sample, prior.energies, components=None, photons=1e4)
    options = {"threshold": 0.05, "dwell": dwell, "prior": prior, "max_fraction": 1, "seed": 0}
    if not prior.sweeps:
        with pytest.raises(ValueError, match="before its first sweep"):
            simulate(source, prior.energies, **options)
        return
    result = simulate(source, prior.energies, **options)
    assert result._record.ledger.prior.maps is not None
    assert result.stop_reason == "threshold" and error(result, sample) <= 0.05
