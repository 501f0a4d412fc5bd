from dataclasses import fields
from pathlib import Path

from bluesky_cur.core._tuning import TUNING
from bluesky_cur.core.certificate import CubeError
from tests.benchmarks.calibrate.__main__ import main
from tests.benchmarks.calibrate.search import NUMBERS, best, tuned

FEW = ["--cases", "film", "--unused", "3"]


def test_every_tuned_number_is_searched_and_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "method.md").read_text(encoding="utf-8")
    assert [each.name for each in fields(TUNING)] == list(NUMBERS)
    for name, value in vars(TUNING).items():
        assert f"| `{name}` | {value:g} |" in page


def test_a_value_gives_way_only_to_a_safer_or_a_clearly_cheaper_one():
    assert best({1: (40, 200, 0.04), 2: (4, 200, 0.05), 3: (0, 200, 0.07)}, 1) == 2
    assert best({1: (8, 200, 0.04), 2: (4, 200, 0.05)}, 2) == 2
    assert best({1: (0, 10, 0.04), 2: (0, 10, 0.05)}, 2) == 2
    assert best({1: (0, 200, 0.04), 2: (4, 200, 0.05)}, 2) == 1


def test_the_command_fails_when_the_bound_does(capsys, monkeypatch):
    assert main(["--seeds", "1", "--numbers", "stretch", *FEW]) == 0
    assert "| `stretch` | 4 |" in capsys.readouterr().out
    monkeypatch.setattr(CubeError, "_weights", lambda self, real=CubeError._weights: real(self) / 4)
    with tuned(unseen=0.021):  # so that no scan is remembered
        assert main(["--seeds", "0", *FEW]) == 1
