"""Tiny runs of the benchmarks. They show that each measures, judges and fails, and say nothing of speed."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur._cli._noiseless import Noiseless
from sim_devices import phantom

from . import pictures, speed, trials
from .real import __main__ as real
from .real import goals, moving, photons, replays, rivals, samples
from .real.beamline import NANOPROBE, Beamline
from .real.table import Table

SAMPLE = phantom((40, 20, 20), species=2)
NOISELESS = Noiseless(SAMPLE.clean, SAMPLE.energies, 1e4, transmission=False)
WINDOWS = {"pre": [7000, 7100], "edge": [7105, 7135], "post": [7150, 7400]}
EDGE = goals.Goal("edge", NOISELESS, 0.5, {"kind": "edge", **WINDOWS}, WINDOWS)
PAGES = [Path(__file__).parents[2] / name for name in ("README.md", "docs/benchmarks.md")]


@pytest.fixture
def small(monkeypatch):
    """Phantoms stand in for the measured data."""
    for name in "edge", "share":
        monkeypatch.setattr(goals, name, lambda: EDGE)
    monkeypatch.setattr(goals, "maps", lambda: [EDGE])
    monkeypatch.setattr(goals, "cubes", lambda: [goals.Goal("cube", NOISELESS, 0.06)])
    monkeypatch.setattr(
        samples, "recorded", lambda _: SimpleNamespace(values=SAMPLE.cube, energies=SAMPLE.energies)
    )
    monkeypatch.setattr(samples, "data_file", Path)
    monkeypatch.setattr(photons, "CONDITIONS", {"gently": {"max_dose": 0.2}})
    monkeypatch.setattr(replays, "THRESHOLDS", {"DS4": (0.06,)})
    monkeypatch.setattr(replays, "BUDGETS", (0.5,))
    monkeypatch.setattr(moving, "SHAPE", (30, 24, 24))
    photons._default_scans.cache_clear()


def misled(cube, *args, **options):
    """A scan of a sample that is a fifth brighter, and whose edge is one energy higher."""
    if isinstance(cube, np.ndarray):
        return simulate(1.2 * np.concatenate([cube[:1], cube[:-1]]), *args, **options)

    def read(energy, y, x, dwell):
        return 1.2 * cube.read(max(energy - 1, 0), y, x, dwell=dwell)

    return simulate(SimpleNamespace(shape=cube.shape, read=read), *args, **options)


def test_the_tables_go_to_their_places_in_the_manual(small, tmp_path, capsys):
    pages = [Path(shutil.copy(page, tmp_path)) for page in PAGES]
    status = real.main(["--seeds", "1", "--write", *map(str, pages)])
    printed = capsys.readouterr().out
    tables = re.findall(r"<!-- table: \w+ -->(?:\n\|.*)+", printed)
    assert [table.count("\n") - 2 for table in tables] == [3, 1, 2, 2, 4]
    written = "".join(page.read_text() for page in pages)
    assert all(written.count(f"{table}\n\n") == 1 for table in tables)
    assert status == ("MISSED" in printed)


def test_a_table_with_no_place_is_refused_before_any_scan(capsys):
    with pytest.raises(SystemExit):
        real.main(["--only", "replays", "--write", str(PAGES[0])])
    assert "no page has the line <!-- table: replays -->" in capsys.readouterr().err


def test_a_table_replaces_only_the_one_at_its_marker():
    table = Table("b")
    table.add({"x": 1})
    before = "<!-- table: a -->\n| kept |\n\n<!-- table: b -->\n"
    assert table.placed_in(f"{before}| old |\n\nText") == f"{before}| x |\n|---|\n| 1 |\n\nText"
    with pytest.raises(ValueError, match="no line <!-- table: b -->"):
        table.placed_in("Text")


def test_absent_data_are_named(monkeypatch):
    monkeypatch.delenv("BLUESKY_CUR_DATA", raising=False)
    with pytest.raises(SystemExit, match=r"DS4\.hdf5"):
        real.main([])


@pytest.mark.parametrize(("table", "module"), [("replays", replays), ("maps", goals)])
def test_false_certificates_fail_the_command(table, module, small, monkeypatch, capsys):
    monkeypatch.setattr(module, "simulate", misled)
    assert real.main(["--seeds", "4", "--only", table]) == 1
    assert re.search(f"MISSED {table}: .*: errors above the bound", capsys.readouterr().out)


def test_a_pixel_over_its_cap_fails_the_command(small, monkeypatch, capsys):
    monkeypatch.setattr(photons, "CONDITIONS", {"gently": {"max_dose": 1e-3}})
    monkeypatch.setattr(goals, "simulate", lambda *args, max_dose=None, **given: simulate(*args, **given))
    assert real.main(["--seeds", "1", "--only", "conditions"]) == 1
    assert "no pixel passes max_dose" in capsys.readouterr().out


@pytest.mark.slow
def test_drift_that_is_not_corrected_fails_the_command(small, monkeypatch, capsys):
    monkeypatch.setattr(
        moving, "simulate", lambda *args, **given: simulate(*args, **given | {"drift": "ignore"})
    )
    assert real.main(["--seeds", "4", "--only", "moving"]) == 1
    assert 'MISSED moving: moving, `"follow"`' in capsys.readouterr().out


def test_a_beamline_counts_moves_lines_points_and_dwell():
    source = Beamline(NOISELESS, NANOPROBE, 0)
    source.images([5, 9], 0.002)
    source.read(9, np.array([1.0, 1, 7]), np.array([3.0, 3, 4]), 0.02)
    images, points = 2 * (20 * 0.3 + 400 * 0.002), 2 * 0.05 + 3 * 0.02
    assert 60 * source.spent["minutes"] == pytest.approx(3 * 10 + images + points)
    assert source.spent["peak"] == pytest.approx((2 * 0.2 + 2 * 2) / 40)


def test_the_even_list_meets_its_goal_sooner_than_at_the_full_dwell():
    found = rivals.even_list(EDGE)
    assert found["error"] <= EDGE.limit
    assert found["minutes"] <= rivals.even_list(EDGE, fixed_dwell=True)["minutes"]
    assert found["minutes"] < rivals.full_raster(EDGE)["minutes"]


def test_a_goal_that_no_list_meets_has_none(monkeypatch):
    monkeypatch.setattr(rivals, "LENGTHS", (5, 20))
    assert rivals.even_list(goals.Goal("cube", NOISELESS, 1e-5)) is None


def test_a_list_fits_the_references_of_a_mixture():
    windows = {"pre": [7000, 7100], "fit": [7105, 7150], "post": [7150, 7400]}
    sample = samples.mixture(SAMPLE.energies, SAMPLE.references)
    target = {"kind": "fractions", "references": SAMPLE.references, **windows}
    goal = goals.Goal("fractions", sample, 0.03, target, windows)
    energies = rivals.spread(goal, 5, 0.5)
    errors = [goal.error(filling @ goal.spectra[energies]) for filling in rivals._fillings(goal, energies)]
    assert errors[-1] < 1e-6 < min(errors[:-1])


@pytest.mark.parametrize(("seconds", "status"), [(2.9, 0), (3.1, 1), (np.nan, 1)])
def test_speed_fails_when_the_computing_is_slow(seconds, status, small, monkeypatch):
    monkeypatch.setattr(speed, "_seconds", lambda _: seconds)
    assert speed.main(["--only", "edge"]) == status


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_speed_is_measured(small, monkeypatch, capsys):
    for name in "STEPPED", "SMALL", "LARGE":
        monkeypatch.setattr(speed, name, (12, 8, 8))
    assert speed.main(["--repeats", "1"]) == 1
    printed = capsys.readouterr().out
    assert printed.count("\n| ") == 8
    assert "MISSED speed: Peak memory" in printed  # Python alone is larger than so small a cube.


@pytest.mark.slow
def test_pictures_are_drawn(small, tmp_path):
    pictures.main(["--folder", str(tmp_path), "--only", "chemical-map", "drift", "figure"])
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"] * 3


@pytest.mark.slow
def test_a_picture_of_a_failed_bound_fails_the_command(small, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(goals, "simulate", misled)
    assert pictures.main(["--folder", str(tmp_path), "--only", "chemical-map"]) == 1
    assert "above its bound" in capsys.readouterr().out


def test_the_true_error_follows_the_metric_and_the_mask():
    mask = np.indices((20, 20))[0] < 10
    result = simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.1, metric="contrast", mask=mask, seed=0)
    truth = SAMPLE.cube[:, :10]
    expected = np.linalg.norm(result.cube[:, :10] - truth) / np.linalg.norm(truth - truth.mean(axis=0))
    assert trials.true_error(result, SAMPLE.cube) == pytest.approx(expected)


def test_sixteen_failures_in_200_reject_five_percent():
    assert [trials.too_often(count, 200) for count in (15, 16)] == [False, True]
