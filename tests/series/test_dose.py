"""A series that keeps within one dose for all its cubes."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from bluesky_cur import load_series
from bluesky_cur._plan.devices import _shutter
from tests.series.reaction import Cell, journals

DWELL = {"full": 0.01, "min": 2.5e-4, "max": 0.05}


class Counting(Cell):
    def __init__(self):
        super().__init__((8, 4, 4), counts=1000)

    def plan(self, **options):
        free = {"fly": None, "unit": "pixel", "dwell": DWELL, "count_time": self.bl.count_time}
        # No cube can meet this threshold, so each takes what it may.
        return super().plan(**free | {"threshold": 0.002, "fast_shutter": True} | options)

    def limits(self):
        return [start["cur"]["max_dose"] for start in self.starts()]


def test_no_pixel_passes_the_dose_of_the_series_and_what_is_left_is_shared():
    cell = Counting()
    series = cell.run(max_series_dose=0.3)
    np.testing.assert_allclose(series.dose, cell.bl.dose)
    assert 0.1 < cell.bl.dose.max() <= 0.3 and series.peak_dose == pytest.approx(cell.bl.dose.max())
    dataset = series.to_xarray()
    assert dataset["peak_dose"].values.tolist() == [result.peak_dose for result in series]
    assert set(dataset["error_against"].values) == {"noiseless sample"}
    left = 0.3 - np.array([0, series[0].peak_dose, (series[0].dose + series[1].dose).max()])
    assert cell.limits() == pytest.approx(left / [3, 2, 1])
    assert cell.bl.count_time.get() == 0.01

    with pytest.raises(ValueError, match="leaves nothing of max_series_dose"):
        cell.run(max_series_dose=0.1, points=[0.0, 0.3, 0.7, 0.9], resume_from=series)
    with pytest.raises(ValueError, match="Give dwell with that 'full'"):
        cell.run(dwell=DWELL | {"full": 0.02}, points=[0.0, 0.3, 0.7, 0.9], resume_from=series)
    assert len(cell.starts()) == 3 and cell.potential.position == 0.7


def test_the_beam_between_readings_counts_toward_it(monkeypatch):
    cell, clock = Counting(), itertools.count(step=2e-4)
    monkeypatch.setattr(_shutter, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    series = cell.run(max_series_dose=0.6, points=[0.0, 0.3], fast_shutter=cell.bl.shutter, shutter=None)
    assert series.dose.max() + 0.02 < series.peak_dose <= 0.6
    assert cell.limits()[1] == pytest.approx(0.6 - series[0].peak_dose)


def test_the_dose_of_a_series_is_limited_at_a_fixed_dwell_too():
    free, limited = Cell(), Cell()
    limit = 0.75 * free.run(points=[0.0, 0.3]).peak_dose
    series = limited.run(points=[0.0, 0.3], max_series_dose=limit)
    assert series.finished and 0 < limited.bl.exposures.mean(axis=0).max() <= limit
    assert all(np.isfinite(result.upper) for result in series)
    assert limited.starts()[0]["cur"]["max_dose"] == pytest.approx(limit / 2)


def test_a_series_that_is_carried_on_counts_its_earlier_cubes_and_keeps_each_ones_limit(tmp_path):
    cell = Counting()
    cell.pause_at(lambda msg: msg.command == "checkpoint" and len(cell.starts()) == 2)
    with pytest.raises(RunEngineInterrupted):
        cell.run(max_series_dose=0.2, max_dose=0.06, points=[0.0, 0.3])
    cell.RE.abort()
    stopped = load_series(journals(cell.documents, tmp_path))
    series = cell.run(max_series_dose=0.12, max_dose=0.06, resume_from=stopped)
    assert cell.limits()[:3] == pytest.approx([0.06, 0.06, (0.12 - stopped[0].peak_dose) / 2])
    assert series.finished and cell.bl.dose.max() <= 0.12
    assert cell.starts()[-1]["cur_series"]["max_series_dose"] == 0.12
