import inspect
import json

import numpy as np
import pytest

from bluesky_cur import adaptive_cur_scan, simulate
from bluesky_cur.core._settings import Settings

ENERGIES = np.arange(10.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energies": []}, "is empty"),
        ({"energies": [7100]}, "one value"),
        ({"energies": [1, 2, 2]}, "2 repeated"),
        ({"energies": [7100, 7112.1, np.float32(7112.1)]}, "but for rounding"),
        ({"energies": [1, np.nan]}, r"energies\[1\] is nan"),
        ({"energies": ["a", "b"]}, "real numbers"),
        ({"energies": [[1, 2], [3, 4]]}, "flat list"),
        ({"energies": range(10**12)}, "limit of 4096"),
        ({"energies": range(10**20)}, "limit of 4096"),
        ({"include": range(10**10)}, "include has 10000000000 entries"),
        ({"costs": {"dwell": range(10**10)}}, "more than the limit"),
        ({"targets": {"kind": "edge", "tolerance": 1e300}}, "tolerance must lie between"),
        ({"targets": {"kind": "edge", "tolerance": 1e-300}}, "tolerance must lie between"),
        ({"shape": (1, 9)}, "y_num is 1"),
        ({"shape": (4, 2.5)}, "x_num must be a whole number"),
        ({"shape": (10**5, 10**5)}, "tiles"),
        ({"threshold": 3}, "for 3% give 0.03"),
        ({"threshold": 0}, "between 0 and 1"),
        ({"threshold": "3%"}, "between 0 and 1"),
        ({"confidence": 95}, "for 95% give 0.95"),
        ({"max_fraction": 0.01}, "does not pay for one image"),
        ({"metric": "chemical"}, "'total' or 'contrast'"),
        ({"unit": "row"}, "'pixel' or 'line'"),
        ({"strategy": None}, "'adaptive' or 'curiss'"),
        ({"seed": 2**60}, "seed must be"),
        ({"mask": np.ones((5, 4), bool)}, r"\(y, x\) = \(4, 5\)"),
        ({"mask": np.zeros((4, 5), bool)}, "selects no pixel"),
        ({"mask": np.full((4, 5), 0.5)}, "boolean"),
        ({"probe_weights": -np.ones((4, 5))}, "not negative"),
        ({"references": np.ones((3, 10))}, r"must be \(10, n_components\)"),
        ({"references": np.full((10, 2), np.nan)}, "finite"),
        ({"costs": {"dwel": 1}}, "unknown key 'dwel'"),
        ({"costs": {"dwell": -1}}, "zero or more"),
        ({"costs": {"dwell": 0}}, "all zero"),
        ({"costs": {"dwell": [1, 2]}}, "each of 10 energies"),
        ({"max_dose": 0.05}, "does not pay for the first images"),
        ({"images": []}, "empty"),
        ({"images": [20]}, "outside the energies"),
        ({"images": range(8)}, "does not pay for the 8 images"),
        ({"images": [1], "test_images": 1}, "allows no other image"),
        ({"images": [1], "strategy": "curiss"}, "allows no other image"),
        ({"max_time": 1, "costs": {"dwell": 1}}, "one image takes 20"),
        ({"drift": True}, "'register' or 'follow' or 'ignore'"),
        ({"include": [20]}, "outside the energies"),
        ({"include": range(8)}, "does not pay for the 8 images"),
        ({"threshold": {"Mn": 0.1}}, "the signals are"),
        ({"spectra_at": np.zeros((4, 5))}, "True at some pixel"),
        ({"test_images": -1}, "whole number from 0"),
        ({"targets": [{"kind": "peak"}]}, "'edge' or 'share'"),
        ({"targets": [{"kind": "edge", "pree": [0, 1]}]}, "unknown key 'pree'"),
        ({"targets": [{"kind": "edge", "pre": [7000, 7100]}]}, "run from 0 to 9"),
        ({"targets": [{"kind": "edge", "tolerance": 0}]}, "more than zero"),
        ({"targets": "fractions"}, "needs 'references'"),
        ({"targets": lambda spectrum: spectrum}, "one number"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        Settings.checked(**{"energies": ENERGIES, "shape": (4, 5)} | options)


@pytest.mark.parametrize(
    ("shape", "message"), [((10, 20), "axes"), ((4, 5, 10), "4 images but there are 10")]
)
def test_simulate_refuses_a_cube_with_the_wrong_axes(shape, message):
    with pytest.raises(ValueError, match=message):
        simulate(np.ones(shape), ENERGIES)


def test_settings_survive_json_exactly():
    rng = np.random.default_rng(0)
    energies = 7000 + 100 * rng.random(10)
    settings = Settings.checked(
        energies,
        (4, 5),
        mask=rng.random((4, 5)) < 0.7,
        probe_weights=rng.random((4, 5)),
        references=rng.random((10, 3)),
        costs={"dwell": 0.01, "energy move": 2},
        targets=[{"kind": "edge", "tolerance": 0.2}],
        spectra_at=rng.random((4, 5)) < 0.5,
        images=energies[:2],
        max_dose=0.7,
    )
    restored = Settings.from_json(json.loads(json.dumps(settings.to_json())))
    for name in Settings.__dataclass_fields__:
        np.testing.assert_equal(getattr(restored, name), getattr(settings, name))


def test_the_plan_and_simulate_take_every_setting_with_its_default():
    for function in adaptive_cur_scan, simulate:
        parameters = inspect.signature(function).parameters
        for name in Settings.names():
            assert parameters[name].default == (None if name == "seed" else getattr(Settings, name))
            assert f"\n{name} : " in function.__doc__


def test_a_mistyped_setting_is_named():
    with pytest.raises(TypeError, match=r"no keyword 'treshold'\. Did you mean 'threshold'"):
        simulate(np.ones((10, 4, 5)), ENERGIES, treshold=0.1)
    with pytest.raises(TypeError, match="no keyword 'flown'"):
        simulate(np.ones((10, 4, 5)), ENERGIES, flown=True)


def test_an_array_cannot_be_followed():
    with pytest.raises(ValueError, match="cannot be followed"):
        simulate(np.ones((10, 4, 5)), ENERGIES, drift="follow")


def test_only_a_simulation_needs_costs_for_max_time():
    assert Settings.checked(ENERGIES, (4, 5), max_time=60).max_time == 60
    with pytest.raises(ValueError, match="needs costs"):
        simulate(np.ones((10, 4, 5)), ENERGIES, max_time=60)


def test_costs_are_assumed_only_when_none_are_given():
    assumed, given = (
        Settings.checked(ENERGIES, (4, 5), costs=costs).prices for costs in (None, {"dwell": 1})
    )
    assert (assumed.point_move, assumed.line_turnaround, assumed.energy_move) == (0.05, 0.3, 5)
    assert (given.point_move, given.line_turnaround, given.energy_move) == (0, 0, 0)
