import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bluesky_cur.core._tuning import TUNING
from bluesky_cur.core.certificate import Certificate
from tests.benchmarks.calibrate.__main__ import main
from tests.benchmarks.calibrate.search import alternatives, better, effects

ROOT = Path(__file__).parents[3]
FEW = ["--cases", "low counts", "--unused", "2"]


def test_every_tuned_number_is_used_and_tried_on_both_sides():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "bluesky_cur").rglob("*.py"))
    assert set(re.findall(r"TUNING\.(\w+)", source)) == set(vars(TUNING))
    for name, value in vars(TUNING).items():
        assert alternatives(name)[0] < value < alternatives(name)[1]


def test_the_manual_gives_the_present_values():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    given = {name: float(value) for name, value in re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", page, re.M)}
    assert "margin" in given and f"holds {len(vars(TUNING))} numbers" in page
    assert given == {name: getattr(TUNING, name) for name in given}


def test_a_value_gives_way_only_to_one_that_is_safe_and_clearly_cheaper():
    rng = np.random.default_rng(0)
    scans = pd.DataFrame(rng.integers(-1, 2, (2000, 3)), columns=["cheap", "unsafe", "idle"])
    scans["kind"] = rng.choice(["easy", "hard"], 2000)
    scans["cost"] = rng.normal(0.2 * (scans.cheap + scans.unsafe) + (scans.kind == "hard"), 0.3)
    scans["above"] = rng.random(2000) < np.where(scans.unsafe < 0, 0.1, 0)
    table = effects(scans, ["cheap", "unsafe", "idle"])
    assert table.change.to_numpy() == pytest.approx([0.2, 0.2, 0], abs=0.03)
    assert table.error.to_numpy() == pytest.approx(0.3 / np.sqrt(2000 * 2 / 3), rel=0.1)
    assert better([scans], list(table.index)) == {"cheap": -1}


@pytest.mark.slow
def test_the_command_fails_when_the_bound_does(capsys, monkeypatch):
    main(["--scans", "1", "--unused", "0"])
    assert "| `stretch` | 4, 6, 9 |" in capsys.readouterr().out
    assert main(["--scans", "0", *FEW]) == 0
    monkeypatch.setattr(Certificate, "upper", property(lambda self: self.estimate / 2))
    assert main(["--scans", "0", *FEW]) == 1
