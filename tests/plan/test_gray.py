"""Limits on the dose, given in gray."""

import pytest

from bluesky_cur import adaptive_cur_series, simulate
from sim_devices import PhotonSource
from tests.plan.counting import DWELL, FREE, PHOTONS, SAMPLE, Counting

#: Gray a second, such that a full scan gives a pixel 3 MGy.
RATE = 3e6 / DWELL["full"] / SAMPLE.energies.size


def simulated(**options):
    return simulate(PhotonSource(SAMPLE, photons=PHOTONS, seed=5), SAMPLE.energies, **FREE | options)


@pytest.mark.parametrize("limit", ["1.2 MGy", "1200kGy", " 1.2e6 Gy "])
def test_a_limit_in_gray_is_a_share_of_the_full_scans(limit):
    result = simulated(max_dose=limit, dose_rate=RATE, threshold=0.2)
    assert result.settings["max_dose"] == pytest.approx(0.4)
    assert result.settings["dose_rate"] == RATE and result.peak_dose <= 0.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_dose": "2 MGy"}, "needs dwell and dose_rate"),
        ({"max_dose": "2 mGy", "dose_rate": RATE}, "such as '2 MGy'"),
        ({"max_dose": "0 Gy", "dose_rate": RATE}, "above 0"),
        ({"dose_rate": -1}, "gray per second"),
        ({"dose_rate": RATE, "dwell": None, "max_dose": None}, "seconds of a full scan's dwell"),
    ],
)
def test_a_dose_that_cannot_be_converted_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulated(**options)


def test_a_series_shares_out_a_limit_in_gray():
    scan = Counting()
    options = {"dwell": DWELL, "count_time": scan.bl.count_time, "threshold": 0.3, "seed": 1}
    options["fast_shutter"] = True
    plan = adaptive_cur_series(*scan.args, times=[0, 0], max_series_dose="1.5 MGy", dose_rate=RATE, **options)
    series = scan.RE(plan).plan_result
    assert series[0].settings["max_dose"] == pytest.approx(0.25)
    assert scan.bl.dose.max() <= 0.5
