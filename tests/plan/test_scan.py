from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import baseline_wrapper, monitor_during_wrapper
from bluesky.simulators import summarize_plan
from event_model import DocumentNames, schema_validators
from ophyd import Signal
from ophyd.status import Status

from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import SAMPLE, TINY, Scan, assert_same, assert_unstaged, simulated


@pytest.fixture(scope="module")
def stepped():
    scan = Scan()
    scan.result = scan.run(shutter=scan.bl.shutter, md={"sample": "phantom"})
    return scan


def test_plan_simulate_callback_and_replay_agree(stepped):
    assert stepped.result.stop_reason == "threshold"
    assert_same(stepped.result, simulated())
    assert_same(stepped.callback.result, stepped.result, exact=True)
    assert_same(replay(stepped.documents), stepped.result, exact=True)


def test_the_dose_is_the_fraction(stepped):
    assert stepped.bl.exposures.mean() == pytest.approx(stepped.result.fraction, abs=1e-12)
    assert len(stepped.objects("trigger")) == len(stepped.stream("primary")) == stepped.bl.exposure_count
    np.testing.assert_array_equal(stepped.bl.exposures > 0, stepped.result.measured)
    assert stepped.result.retakes == 0


def test_documents_pass_the_schemas_and_hold_no_arrays(stepped):
    for name, doc in stepped.documents:
        schema_validators[DocumentNames[name]].validate(doc)
        if name == "descriptor":
            assert all(not key["shape"] for key in doc["data_keys"].values())


def test_start_and_stop_say_what_was_done(stepped):
    start, result = stepped.document("start"), stepped.result
    assert (start["plan_name"], start["sample"], start["uid"]) == ("adaptive_cur_scan", "phantom", result.uid)
    ((fields, stream),) = start["hints"]["dimensions"]
    assert (fields[0], stream) == ("fraction", "blind_error")
    assert start["motors"] == ["mono_energy", "stage_y", "stage_x"]
    expected = {
        "format": 4,
        "threshold": 0.05,
        "confidence": 0.95,
        "metric": "total",
        "unit": "pixel",
        "seed": 1,
    }
    assert expected.items() <= start["cur"].items()
    assert stepped.document("stop")["reason"] == "threshold"
    assert result.units == {"energy": "eV", "y": "um", "x": "um", "value": result.units["value"]}
    assert_unstaged(stepped)


def test_each_point_says_where_it_was(stepped):
    rows = stepped.stream("primary")
    assert {row["cur_role"] for row in rows} >= {"image", "probe", "repeat"}
    for row in rows:
        e, y, x = (row[f"cur_{axis}_index"] for axis in ("energy", "y", "x"))
        assert (row["mono_energy"], row["stage_y"], row["stage_x"]) == (SAMPLE.energies[e], y, x)
        assert row["det"] == SAMPLE.cube[e, y, x]


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_second_reading_follows_its_point_or_its_flown_line_at_once(mode):
    scan = Scan(mode, noise=0.01)
    result = scan.run(max_dose=5, threshold=0.3)
    for stream in ["primary"] if mode == "step" else ["cur_values", "cur_points"]:
        rows = scan.stream(stream)
        places = [[row[f"cur_{axis}_index"] for axis in ("energy", "y", "x")] for row in rows]
        seconds = [at for at, row in enumerate(rows) if row["cur_role"] == "again"]
        assert seconds and all(places[at] == places[at - 1] for at in seconds)
    assert all(each.read.all() for block in result._record.ledger.blocks() for each in block.passes)
    assert not result.retakes


def test_your_own_energies_are_the_only_ones_imaged():
    scan, options = Scan("array"), {"images": SAMPLE.energies[[0, 4, 6, 11]].tolist(), "threshold": None}
    result = scan.run(**options)
    assert_same(result, simulated(**options))
    assert sorted(result.imaged) == options["images"] == scan.document("start")["cur"]["images"]
    assert result.stop_reason == "complete" and np.isfinite(result.upper)


def test_the_error_streams_hold_the_history(stepped):
    rows = [
        a | b for a, b in zip(stepped.stream("blind_error"), stepped.stream("error_interval"), strict=True)
    ]
    np.testing.assert_equal(rows, stepped.result.history)
    assert {"estimate_abs", "estimate_contrast", "bootstrap_upper", "forecast_images"} <= rows[0].keys()


def test_the_shutter_is_closed_for_energy_moves_and_decisions(stepped):
    is_open = True
    for msg in stepped.messages:
        if msg.command == "set" and msg.obj is stepped.bl.shutter:
            is_open = msg.args[0] == "Open"
        elif msg.command == "create":
            assert is_open == (msg.kwargs["name"] == "primary")
    assert not is_open
    assert stepped.bl.energy_moves_in_beam == 0


def test_no_motor_is_sent_where_it_is(stepped):
    last = {}
    for msg in stepped.messages:
        if msg.command == "set":
            assert last.get(msg.obj) != msg.args[0]
            last[msg.obj] = msg.args[0]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_sweep_follows_the_direction_given(order):
    sample = SimpleNamespace(cube=SAMPLE.cube[order], energies=SAMPLE.energies[order])
    scan = Scan("array", sample=sample)
    assert_same(scan.run(unit="line"), simulated(sample, unit="line"))
    probes = [row for row in scan.stream("cur_values") if row["cur_role"] == "probe"]
    swept = [(row["cur_step"], row["cur_energy_index"]) for row in probes]
    assert len(set(swept)) > len(dict(swept))
    assert swept == sorted(swept)


def test_an_all_zero_sample_ends_cleanly():
    scan = Scan("array", sample=SimpleNamespace(cube=0 * SAMPLE.cube, energies=SAMPLE.energies))
    result = scan.run(unit="line")
    assert scan.document("stop")["exit_status"] == "success"
    assert result.stop_reason not in ("failed", "interrupted")
    assert not result.cube.any()
    assert replay(scan.documents).warnings == result.warnings != []


@pytest.mark.parametrize("options", [{"strategy": "curiss"}, {"metric": "contrast", "threshold": None}])
def test_other_settings_agree_with_simulate(options):
    sample = phantom((20, 12, 6), species=2)
    options = {"unit": "line", "references": sample.references, **options}
    scan = Scan("array", sample=sample)
    assert_same(scan.run(**options), simulated(sample, **options))


@pytest.mark.parametrize("mode", ["step", "pages"])
def test_a_mask_and_snaking(mode):
    mask = np.ones((7, 8), bool)
    mask[0], mask[2:5, 3], mask[3, 1] = False, False, False
    scan = Scan(mode)
    result = scan.run(unit="line", mask=mask, snake=True)
    assert_same(result, simulated(unit="line", mask=mask))
    assert not scan.bl.exposures[:, ~mask].any()
    assert scan.bl.exposures[:, mask].mean() == pytest.approx(result.fraction)
    rows = scan.stream("primary" if mode == "step" else "fly")
    if mode == "step":
        rows = [row for row in rows if row["cur_role"] != "again"]
    else:
        flights = [row for row in scan.stream("cur_values") for _ in range(row["cur_count"])]
        rows = [row for row, flight in zip(rows, flights, strict=True) if flight["cur_role"] != "again"]
    assert [row["stage_x"] for row in rows[:15]] == [*range(8), 7, 6, 5, 4, 2, 1, 0]


@pytest.mark.parametrize("mode", ["step", "array"])
def test_offsets_from_table_and_hook_undo_a_shift(mode):
    table = np.linspace([-0.7, 0.4], [0.6, -0.8], 12)
    further = dict(zip(SAMPLE.energies, np.random.default_rng(0).normal(0, 0.3, (12, 2)), strict=True))
    shift = table + np.array(list(further.values()))

    def realign(energy):
        yield from bps.mv(scan.bl.stage.x, -3)
        return further[energy]

    scan = Scan(mode, shift=shift)
    assert_same(scan.run(unit="line", offsets=table, per_energy=realign), simulated(unit="line"))
    for row in scan.stream("primary" if mode == "step" else "cur_values"):
        np.testing.assert_allclose([row["cur_y_offset"], row["cur_x_offset"]], shift[row["cur_energy_index"]])
    assert scan.document("start")["cur"]["offsets"] == table.tolist()


def test_the_hook_runs_after_each_energy_move_and_need_not_take_the_energy():
    scan = Scan("array")
    scan.run(unit="line", per_energy=lambda: bps.sleep(1e-9))
    energies = [energy for energy, _ in groupby(row["cur_energy_index"] for row in scan.stream("cur_values"))]
    assert sum(msg.args == (1e-9,) for msg in scan.messages if msg.command == "sleep") == len(energies) > 5


def test_each_energy_is_approached_from_below():
    scan, moves = Scan("array"), []
    scan.bl.mono.energy.subscribe(lambda value, **_: moves.append(value), run=False)
    arrivals = []
    scan.run(unit="line", per_energy=lambda energy: arrivals.append(moves[-2:]))
    assert len(moves) > len(arrivals)
    assert all(before <= energy or energy == SAMPLE.energies[0] for before, energy in arrivals)


def test_a_hook_that_returns_nonsense_fails_the_run():
    with pytest.raises(ValueError, match=r"per_energy must return None or a finite \(dy, dx\)"):
        Scan().run(per_energy=lambda energy: (np.nan, 0))


@pytest.mark.parametrize(("given", "sent"), [((), [0, 1, 0]), ((5.0, -5.0), [-5.0, 5.0, -5.0])])
def test_shutter_values(given, sent):
    scan, shutter = Scan("array"), Signal(name="shutter", value=0.0)
    scan.run(unit="line", shutter=(shutter, *given) if given else shutter)
    assert [msg.args[0] for msg in scan.messages if msg.obj is shutter][:3] == sent


def test_devices_need_only_the_protocols():
    scan = Scan(sample=TINY)

    class Axis:
        def __init__(self, motor):
            self.name, self._motor = motor.name, motor

        def set(self, value):
            self._motor.set(value)
            status = Status()
            status.set_finished()
            return status

    class Counter:
        name = "counter"

        def describe(self):
            return scan.bl.det.describe()

        def read(self):
            scan.bl.det.trigger()
            return scan.bl.det.read()

    scan.args[0] = [Counter()]
    for place in (1, 3, 7):
        scan.args[place] = Axis(scan.args[place])
    assert_same(scan.run(signal="det", unit="line"), simulated(TINY, unit="line"))


def test_baselines_and_monitors_are_left_alone():
    scan, echo = Scan("array"), Signal(name="det", value=1.0)
    scan.on_message = lambda msg: msg.command == "kickoff" and echo.put(2.0)
    plan = baseline_wrapper(monitor_during_wrapper(scan.plan(unit="line"), [echo]), [scan.bl.det])
    assert_same(scan.RE(plan).plan_result, simulated(unit="line"))
    assert len(scan.stream("baseline")) == 2 < len(scan.stream("det_monitor"))


def test_summarize_plan_gives_an_outline(capsys):
    scan = Scan()
    summarize_plan(scan.plan())
    printed = capsys.readouterr().out
    assert "only an outline" in printed
    assert "stage_x -> 7.0" in printed
    assert scan.bl.stage.x.position == 0
