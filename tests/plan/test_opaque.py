"""Transmission with an I0 spectrum and no monitor, where a pixel may count nothing."""

from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur._callback import replay
from bluesky_cur._documents import Quantity
from sim_devices import phantom
from tests.plan.counting import DWELL
from tests.plan.scans import Scan, assert_same, kept

SAMPLE = phantom((12, 4, 5), species=2, seed=3)
DENSITY = SAMPLE.clean / SAMPLE.clean.max()
WHITE_LINE = int(DENSITY.sum(axis=(1, 2)).argmax())
I0 = np.full(len(DENSITY), 2e4)
SIGNAL = {"key": "det", "i0": I0, "optical_density": True}
#: The exposures that try a free dwell before the scan's own.
TRIAL = {"step": 16, "array": 10}


def transmitting(mode, cube=DENSITY, **conditions):
    sample = SimpleNamespace(cube=cube, energies=SAMPLE.energies)
    return Scan(mode, sample=sample, i0=I0, counts=1, full_dwell=DWELL["full"], **conditions)


@pytest.mark.parametrize("mode", ["step", "array"])
def test_a_grain_that_is_opaque_at_the_white_line_keeps_its_other_energies(mode):
    cube = np.tile(DENSITY, (1, 2, 1))
    cube[WHITE_LINE, 2, 3:5] = 30
    scan = transmitting(mode, cube)
    result = scan.run(signal=SIGNAL, unit="line", include=[SAMPLE.energies[WHITE_LINE]])
    assert not result.excluded.any()
    np.testing.assert_array_equal(result.saturated, cube == 30)
    np.testing.assert_allclose(result.cube[cube < 30], cube[cube < 30], atol=0.15)
    assert_same(replay(scan.documents), result, exact=True)


@pytest.mark.parametrize(("mode", "free"), [("step", False), ("step", True), ("array", True)])
def test_a_beam_that_drops_out_for_a_while_is_not_taken_for_a_grain(mode, free):
    scan = transmitting(mode, dips=[(5 + free * TRIAL[mode], 5, 0)])
    options = {"dwell": DWELL, "count_time": scan.bl.count_time} if free else {}
    result = scan.run(signal=SIGNAL, unit="line", max_fraction=0.02 if free else 0.2, **options)
    first = next(result._record.ledger.blocks())
    assert result.retakes >= 5 and not result.saturated.any()
    np.testing.assert_allclose(first.values[0], DENSITY[first.energy].ravel(), atol=0.5)


@pytest.mark.parametrize("free", [False, True])
def test_a_beam_that_stays_lost_fails_the_run_and_leaves_no_false_grain(free):
    scan = transmitting("step", dumps=[9 + free * TRIAL["step"]], dump_time=600)
    options = {"dwell": DWELL, "count_time": scan.bl.count_time} if free else {}
    with pytest.raises(RuntimeError, match="beam may be lost"):
        scan.run(signal=SIGNAL, **options)
    failed = replay(scan.documents)
    assert not failed.saturated.any() and not failed.excluded.any()
    assert 8 <= kept(failed) <= 9


def test_with_a_short_dwell_zeros_are_ordinary_readings():
    cube = 2 + np.tile(DENSITY, 20)
    scan = transmitting("array", cube)
    dwell = {"full": 0.01, "min": 1e-6, "max": 2e-5}
    result = scan.run(signal=SIGNAL, dwell=dwell, unit="line", threshold=0.3, max_fraction=0.01)
    assert result.settings["dwell"]["min"] == pytest.approx(2e-5)  # 40 photons in the open beam
    assert any(0 in row["det"] for row in scan.stream("fly"))
    assert not result.excluded.any() and not result.retakes and np.isfinite(result.cube).all()
    assert abs(np.mean(result.cube - cube)) < 0.05
    assert any("counted no photon" in warning for warning in result.warnings)


@pytest.mark.parametrize("monitored", [False, True])
@pytest.mark.parametrize("density", [0.0, 1.5, 3.0])
def test_the_logarithm_of_few_photons_is_not_biased(density, monitored):
    rng, size = np.random.default_rng(0), 200_000
    readings = {"det": 1.0 * rng.poisson(40 * np.exp(-density), size), "i0": 1.0 * rng.poisson(40, size)}
    source = {"monitor": "i0", "monitor_follows_dwell": True} if monitored else {"i0": [4000.0]}
    values = Quantity(["det"], optical_density=True, **source).derive(readings, 0, 0.01)
    assert values.mean() == pytest.approx(density, abs=0.03 if density > 2 else 0.004)
