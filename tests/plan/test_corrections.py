"""Arithmetic on data keys: dead time, dark levels and sums of channels."""

import numpy as np
import pytest
from ophyd import Signal

from bluesky_cur import Fly
from bluesky_cur._callback import replay
from bluesky_cur._documents import Quantity
from bluesky_cur._plan.preflight._signal import resolved
from tests.plan.counting import Counting, counted
from tests.plan.hardware import Hardware
from tests.plan.scans import TINY, Scan, assert_same, simulated

BRIEF = {"unit": "line", "max_fraction": 0.2}


class Derived(Signal):
    def __init__(self, name, value):
        super().__init__(name=name)
        self.get = lambda **_: float(value())


def with_dead_time(scan):
    """The detector misses more as more comes in, and the monitor reads down from a dark level."""
    seen = scan.bl._replay

    def live():
        return 1 / (1 + seen.latest.det[0] / seen.share)

    scan.args[0] += [
        Derived("roi", lambda: seen.latest.det[0] * live()),
        Derived("icr", lambda: 3 * seen.latest.det[0]),
        Derived("ocr", lambda: 3 * seen.latest.det[0] * live()),
        Derived("i0", lambda: 0.1 - seen.latest.monitor[0] / seen.share),
    ]
    return {"key": "roi * icr / ocr", "monitor": "0.1 - i0"}


def test_dead_time_and_a_dark_level_are_corrected_and_the_raw_readings_kept():
    scan = Scan(sample=TINY, flicker=0.1)
    result = scan.run(**BRIEF, signal=with_dead_time(scan))
    assert_same(result, simulated(TINY, **BRIEF))
    assert_same(replay(scan.documents), result, exact=True)
    stored, first = scan.document("start")["cur"]["signal"], scan.stream("primary")[0]
    assert (stored["keys"], stored["monitor"]) == (["roi * icr / ocr"], "0.1 - i0")
    assert first["roi"] < first["det"] and first["i0"] < 0


def test_so_they_are_with_a_free_dwell():
    scan = Counting()
    result = scan.run(signal=with_dead_time(scan) | {"monitor_follows_dwell": False})
    assert_same(result, counted().result)
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize("mode", ["pages", "array"])
def test_arithmetic_is_done_in_flight(mode):
    scan = Scan(mode, sample=TINY, flicker=0.1)
    result = scan.run(**BRIEF, signal={"key": "(3 * det - det) / 2", "monitor": "abs(-monitor)"})
    assert_same(result, simulated(TINY, **BRIEF))


def test_arithmetic_reads_a_detectors_file(tmp_path):
    scan = Hardware(tmp_path, flicker=0.1)
    result = scan.run(**BRIEF, signal="camera / I0", fly=Fly(scan.camera, scan.x, dwell=0.002))
    assert_same(result, simulated(TINY, **BRIEF))


def derived(text, readings, dwell=None, **options):
    quantity = resolved(Quantity([text], **options), set(readings) - {"cur_dwell"}, free_dwell=bool(dwell))
    return quantity.derive({key: np.array([value], float) for key, value in readings.items()}, 0, dwell)[0]


@pytest.mark.parametrize(
    ("text", "readings", "expected"),
    [
        ("I0 - i0", {"I0": 5, "i0": 3}, 2),
        ("a-b", {"a": 5, "b": 3, "a-b": 7}, 7),
        ("a-b", {"a": 5, "b": 3}, 2),
        ("xs-ch1 + xs-ch10", {"xs-ch1": 1, "xs-ch10": 10}, 11),
        ("Fe Ka - 1e-1", {"Fe Ka": 1}, 0.9),
        ("det * icr / ocr", {"det": 0, "icr": 0, "ocr": 0}, 0),
        ("det * icr / ocr", {"det": 1, "icr": 1, "ocr": 0}, np.nan),
        ("mca * factor", {"mca": [[1, 2], [3, 4]], "factor": [1, 10]}, 73),
    ],
)
def test_what_an_expression_means(text, readings, expected):
    assert derived(text, readings) == pytest.approx(expected, nan_ok=True)


def test_a_dark_rate_is_taken_off_in_proportion_to_the_dwell():
    assert derived("det - 100 * cur_dwell", {"det": 3, "cur_dwell": 0.01}, dwell=0.5) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("det * icr", "'icr' is unknown"),
        ("det *", "is unknown.*arithmetic"),
        ("det.real", "is unknown"),
        ("open('made', 'w')", "is unknown"),
        ("det ** 9 ** 9 ** 9", "is unknown"),
        ("det / monitor", "is a ratio.*'monitor'"),
        ("cur_dwell * 2", "only beside a data key"),
    ],
)
def test_what_is_not_arithmetic_on_data_keys_is_refused_and_never_run(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = Counting()
    scan.args[0].append(scan.bl.monitor)
    with pytest.raises(ValueError, match=message):
        scan.run(signal=text)
    assert not scan.documents and not list(tmp_path.iterdir())
