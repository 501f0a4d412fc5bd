"""Classic flyers that do not fly quite as they are told."""

from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.preprocessors import relative_set_wrapper, reset_positions_wrapper
from bluesky_queueserver import parameter_annotation_decorator
from ophyd import Device

from bluesky_cur import Fly, adaptive_cur_scan
from bluesky_cur._callback import replay
from bluesky_cur._documents import unpack_values
from bluesky_cur._plan.flight._placement import resample
from tests.plan.scans import ROOMY, SAMPLE, Scan, assert_same, assert_unharmed, simulated

NAN, INF = np.nan, np.inf
#: Nothing is stepped, which is quicker.
LINES = {"unit": "line", "max_fraction": 0.5}


class OneWay(Device):
    """A flyer with no prepare, which flies the line that it was set up for."""

    def __init__(self, flyer, num):
        super().__init__(name="one_way")
        self._flyer, self._line = flyer, SimpleNamespace(start=0, stop=num - 1, num=num)
        self.complete, self.collect = flyer.complete, flyer.collect

    def kickoff(self):
        self._flyer.prepare(self._line)
        return self._flyer.kickoff()

    def describe_collect(self):
        return self._flyer.describe_collect()


def astray(flyer, path):
    """Make a simulated flyer take its readings at `path(centres)`. Its encoder says so."""
    prepare = flyer.prepare

    def prepare_astray(line):
        status = prepare(line)
        flyer._centres = path(flyer._centres)
        return status

    flyer.prepare = prepare_astray
    return flyer


def test_a_flyer_without_prepare_is_never_taken_to_snake(caplog):
    scan = Scan("events")
    result = scan.run(**LINES, fly=Fly(OneWay(scan.fly, 8), encoder=False), snake=True)
    assert_same(result, simulated(**LINES))
    assert "Every line is flown forwards" in caplog.text
    assert scan.document("start")["cur"]["snake"] is False


def test_a_flyer_without_prepare_cannot_follow_a_mask():
    scan = Scan("events")
    with pytest.raises(ValueError, match=r"no prepare.*mask"):
        scan.run(fly=OneWay(scan.fly, 8), mask=np.tri(7, 8, 2, dtype=bool))
    assert not scan.objects("set")


@pytest.mark.parametrize(
    ("values", "positions", "expected"),
    [
        ([1, 2, 4], [0.001, 1, 2.005], [1, 2, 4]),
        ([4, 2, 1], [2, 1, 0], [1, 2, 4]),
        ([1, 2, 4], [0.5, 1.5, 2.5], [NAN, 1.5, 3]),
        ([1, 2, 4], [0.2, 1.2, 2.2], [1, 1.8, 3.6]),
        ([1, 2, 2], [0, 1, 1], [1, 2, NAN]),
        ([1, NAN, 4], [0, 1, 2], [1, NAN, 4]),
        ([1, 2, 4], [0, NAN, 2], [1, NAN, 4]),
        ([1, INF, 4], [0, 1, 2], [1, INF, 4]),
        ([1, INF, 4, 6], [-0.5, 0.5, 1.5, 2.5], [INF, INF, 5]),
        ([NAN, NAN, NAN], [0, 1, 2], [NAN, NAN, NAN]),
    ],
)
def test_resampling(values, positions, expected):
    np.testing.assert_allclose(resample(np.array(values, float), np.array(positions, float), 3), expected)


@pytest.mark.parametrize("delivery", ["pages", "array"])
def test_a_late_flight_is_put_where_its_encoder_says(delivery):
    scan = Scan(delivery)
    late = astray(scan.fly, lambda centres: centres + 2 * np.sign(centres[-1] - centres[0]))
    result = scan.run(**LINES, fly=Fly(late, overscan=2), snake=True)
    assert_same(result, simulated(**LINES))
    assert_same(replay(scan.documents), result, exact=True)
    assert scan.document("start")["cur"]["fly"]["encoder"] == "stage_x"
    assert np.ravel([row["stage_x"] for row in scan.stream("fly")])[:12].tolist() == list(range(12))


def test_pixels_that_a_stalled_stage_never_reached_are_taken_again(caplog):
    scan, flights = Scan("events"), iter(range(10**6))
    result = scan.run(
        **ROOMY, fly=astray(scan.fly, lambda centres: centres.clip(max=4 if next(flights) == 2 else 9))
    )
    assert np.isnan(unpack_values(scan.stream("cur_values")[2]["cur_packed"])).tolist() == [0] * 5 + [1] * 3
    assert result.retakes > 0
    assert_unharmed(result, simulated(**ROOMY), SAMPLE)
    assert "up to 3 pixels from where they were meant" in caplog.text


def test_an_encoder_in_other_units_fails_the_run_and_says_so():
    scan = Scan("events")
    with pytest.raises(RuntimeError, match=r"'monitor' puts readings .* check its units"):
        scan.run(fly=Fly(scan.fly, encoder="monitor"))


@pytest.mark.parametrize("stream", ["fly", None])
@pytest.mark.parametrize("first", [0, 2])
def test_a_mask_does_not_make_an_array_flyers_stream_ragged(stream, first):
    scan, mask = Scan(), np.tri(7, 8, first, dtype=bool)
    flyer = scan.bl.flyer("array", fields=["det", "mca"], stream=stream)
    result = scan.run(fly=flyer, mask=mask, **LINES, snake=True)
    assert_same(result, simulated(mask=mask, **LINES))
    name = stream or "primary"
    (keys,) = [
        doc["data_keys"] for kind, doc in scan.documents if kind == "descriptor" and doc["name"] == name
    ]
    assert (keys["det"]["shape"], keys["mca"]["shape"]) == ([], [4, 32])
    rows = scan.stream(name)
    assert len(rows) == scan.bl.exposure_count
    assert all(list(np.shape(row[key])) == keys[key]["shape"] for row in rows for key in keys)


def spared(result):
    """The images that leave out pixels of the panel."""
    return [step for step in result._record.ledger.steps if step.request.spared.size]


@pytest.mark.parametrize("delivery", ["events", "pages", "array"])
def test_a_flight_skips_the_pixels_that_an_image_spares_and_leaves_no_stream_ragged(delivery):
    scan = Scan(delivery)
    result = scan.run(strategy="curiss")
    assert spared(result) and not result.retakes
    assert_same(result, expected := simulated(strategy="curiss"))
    np.testing.assert_array_equal(result.dose, expected.dose)
    np.testing.assert_allclose(scan.bl.exposures.mean(axis=0), result.dose)
    for kind, doc in scan.documents:
        if kind == "descriptor" and "det" in doc["data_keys"]:
            shapes = {np.shape(row["det"]) for row in scan.stream(doc["name"])}
            assert shapes == {tuple(doc["data_keys"]["det"]["shape"])}


@pytest.mark.parametrize("delivery", ["events", "file"])
def test_a_flyer_of_whole_lines_passes_over_them_and_that_is_counted(delivery, tmp_path):
    scan = Scan(delivery, tmp_path)
    fly = scan.fly if delivery == "file" else Fly(OneWay(scan.fly, 8), encoder=False)
    result = scan.run(strategy="curiss", fly=fly)
    assert spared(result) and result.retakes
    assert {row["cur_count"] for row in scan.stream("cur_values")} == {8}
    np.testing.assert_allclose(scan.bl.exposures.mean(axis=0), result.dose)


@pytest.mark.parametrize("routine", [False, True])
def test_a_relative_scan_flies_about_where_the_stage_was(routine):
    scan = Scan("events", y=50 + np.arange(7), x=100 + np.arange(8))
    stage, flyer = scan.bl.stage, scan.fly
    scan.RE(bps.mv(stage.y, 53, stage.x, 104))
    scan.args[4:6], scan.args[8:10] = (-3, 3), (-4, 3)  # As absolute positions, these are past the limits.

    def one_line(line):
        yield from bps.mv(stage.x, line.stop)
        assert (stage.y.position, stage.x.position) == (line.y, line.stop)
        yield from bps.prepare(flyer, line, wait=True)
        yield from bps.kickoff(flyer, wait=True)
        yield from bps.complete(flyer, wait=True)
        yield from bps.collect(flyer)

    plan = scan.plan(**LINES, fly=Fly(flyer, line=one_line) if routine else flyer, snake=True)
    motors = [stage.y, stage.x]
    scan.RE(reset_positions_wrapper(relative_set_wrapper(plan, motors), motors))
    assert_same(scan.callback.result, simulated(**LINES))
    assert scan.document("start")["cur"]["origin"] == [0, 53, 104]
    assert (stage.y.position, stage.x.position) == (53, 104)


@pytest.mark.parametrize("moved_before", [False, True])
def test_a_relative_scan_that_would_pass_a_limit_is_refused(moved_before):
    scan = Scan()
    x = scan.bl.stage.x
    scan.RE(bps.mv(x, 15))

    def plan():
        if moved_before:
            yield from bps.mv(x, -15)
        yield from scan.plan()

    with pytest.raises(ValueError, match="x range reaches 22, outside"):
        scan.RE(relative_set_wrapper(plan(), [x]))
    assert not scan.documents
    assert x.position == (0 if moved_before else 15)


def test_a_classic_flyers_run_up_counts_toward_the_limits():
    scan = Scan("events")
    with pytest.raises(ValueError, match=r"with the run-up reaches -11\.5"):
        scan.run(fly=Fly(scan.fly, run_up=9, overscan=2))


@pytest.mark.parametrize(
    "options", [{"encoder": True}, {"overscan": -1}, {"overscan": 0.5}, {"counts": 3}, {"run_up": NAN}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        Fly(Scan("events").fly, **options)


def test_queue_server_still_keeps_annotations_where_the_plan_puts_them():
    annotation = {"parameters": {name: {"convert_plan_names": True} for name in ("per_energy", "fly")}}

    @parameter_annotation_decorator(annotation)
    def plan(per_energy, fly):
        yield from bps.null()

    (name,) = [name for name, value in vars(plan).items() if value == annotation]
    assert vars(adaptive_cur_scan)[name] == annotation
