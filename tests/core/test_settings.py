import json

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur.core._settings import Settings

ENERGIES = np.arange(10.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energies": []}, "is empty"),
        ({"energies": [7100]}, "one value"),
        ({"energies": [1, 2, 2]}, "2 repeated"),
        ({"energies": [1, np.nan]}, r"energies\[1\] is nan"),
        ({"energies": ["a", "b"]}, "real numbers"),
        ({"energies": [[1, 2], [3, 4]]}, "flat list"),
        ({"energies": range(10**12)}, "limit of 4096"),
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
    settings = Settings.checked(
        rng.random(10),
        (4, 5),
        mask=rng.random((4, 5)) < 0.7,
        probe_weights=rng.random((4, 5)),
        references=rng.random((10, 3)),
        costs={"dwell": 0.01, "energy move": 2},
    )
    restored = Settings.from_json(json.loads(json.dumps(settings.to_json())))
    for name in Settings.__dataclass_fields__:
        np.testing.assert_equal(getattr(restored, name), getattr(settings, name))
