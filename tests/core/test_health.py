import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from sim_devices import phantom
from tests.core.scans import drive

SHAPE = (50, 32, 32)
UNITS = pytest.mark.parametrize("unit", ["pixel", "line"])


def ending(seed, unit, *, drift=0.0, damage=0.0, counts=10_000, threshold=0.03):
    """Scan with fresh shot noise at each reading. `drift` is in pixels over a typical scan."""
    sample, rng = phantom(SHAPE, seed=seed, counts=None), np.random.default_rng(seed)
    dose = np.zeros(32 * 32)
    direction = np.array([[np.cos(seed)], [np.sin(seed)]])

    def read(energy, pixels):
        shift = drift * direction * dose.sum() / (0.12 * sample.cube.size)
        values = map_coordinates(sample.cube[energy], np.divmod(pixels, 32) + shift, order=1, mode="nearest")
        values = values * (1 - damage * dose[pixels] / 50)
        dose[pixels] += 1
        return rng.poisson(values * counts) / counts

    return drive(read, sample.energies, SHAPE[1:], threshold=threshold, unit=unit, seed=seed)[1]


@UNITS
@pytest.mark.parametrize("change", [{"drift": 3}, {"damage": 0.15}])
def test_drift_and_damage_are_flagged(unit, change):
    for seed in range(8):
        stop = ending(seed, unit, **change)
        assert stop.reason == "inconsistent"
        assert "disagree" in stop.warnings[0]


@UNITS
def test_steady_scans_are_not_flagged(unit):
    cases = [{}, {"counts": 200, "threshold": 0.1}, {"counts": 30, "threshold": None}]
    reasons = [ending(seed, unit, **cases[seed % 3]).reason for seed in range(102)]
    assert reasons.count("inconsistent") <= 1


def test_a_check_with_no_valid_reading_does_not_pass():
    sample, seen = phantom(SHAPE), np.zeros((50, 32 * 32), bool)

    def read(energy, pixels):
        values = np.where(seen[energy, pixels], np.nan, sample.cube[energy].ravel()[pixels])
        seen[energy, pixels] = True
        return values

    _, stop = drive(read, sample.energies, SHAPE[1:], threshold=0.03, seed=0)
    assert stop.reason == "inconsistent"
    assert "no valid reading" in stop.warnings[0]
