"""Tiny runs of the benchmarks. They show that each measures, judges and fails, and say nothing of speed."""

import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import phantom

from . import pictures, trials
from .real import __main__ as real
from .real import chemistry, cubes, dose, moving, photons
from .real.table import Table
from .speed import __main__ as speed
from .speed import drift
from .speed.measuring import Row

SAMPLE = phantom((40, 20, 20), species=2)
EDGE = {"kind": "edge", "pre": [7000, 7100], "edge": [7105, 7135], "post": [7150, 7400], "tolerance": 0.5}
PAGES = [Path(__file__).parents[2] / name for name in ("README.md", "docs/benchmarks.md")]


@pytest.fixture
def small(monkeypatch):
    cube = cubes.Cube("DS4", SAMPLE.cube, SAMPLE.energies, (0.06, 0.05), EDGE, "edge")
    monkeypatch.setattr(cubes, "measured", lambda: [cube])
    monkeypatch.setattr(cubes, "BUDGETS", (0.5,))
    monkeypatch.setattr(moving, "SHAPE", (30, 24, 24))
    monkeypatch.setitem(photons.LIMITS, "DS4", (0.06, 0.5))


def misled(cube, *args, **options):
    """A scan of a sample that is a fifth brighter, and whose edge is one energy higher."""
    if "dwell" not in options:
        return simulate(1.2 * np.concatenate([cube[:1], cube[:-1]]), *args, **options)

    def read(energy, y, x, dwell):
        return 1.2 * cube.read(max(energy - 1, 0), y, x, dwell=dwell)

    return simulate(SimpleNamespace(shape=cube.shape, read=read), *args, **options)


def verdicts(text):
    return re.findall(r" (met|MISSED)$", text, re.MULTILINE)


@pytest.mark.parametrize(
    ("part", "n_judged"),
    [
        ("stepped", 1),
        ("flown", 1),
        ("scaling", 15),
        ("tracking", 2),
        ("registering", 1),
        ("leaks", 1),
        ("imports", 3),
        ("limits", 1),
        pytest.param("large", 9, marks=pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")),
    ],
)
@pytest.mark.slow
def test_speed_exits_as_its_rows_say(part, n_judged, capsys):
    status = speed.main(["--tiny", "--only", part])
    found = verdicts(capsys.readouterr().out)
    assert len(found) == n_judged
    assert status == ("MISSED" in found)


@pytest.mark.parametrize(("seconds", "status"), [(1.9, 0), (2.1, 1), (np.nan, 1)])
def test_speed_fails_when_registration_is_slow(seconds, status, monkeypatch):
    timed = drift.seconds
    monkeypatch.setattr(drift, "seconds", lambda action: 0 * timed(action) + seconds)
    assert speed.main(["--tiny", "--only", "registering"]) == status


def test_a_row_is_missed_above_its_target():
    row = Row("point", 2.3, "plain", 2.0, "ms")
    assert [replace(row, target=target).missed for target in (1.1, 1.2, None)] == [True, False, False]


@pytest.mark.slow
def test_the_tables_go_to_their_places_in_the_manual(small, tmp_path, capsys):
    pages = [Path(shutil.copy(page, tmp_path)) for page in PAGES]
    status = real.main(["--seeds", "1", "--write", *map(str, pages)])
    printed = capsys.readouterr().out
    tables = re.findall(r"<!-- table: \w+ -->(?:\n\|.*)+", printed)
    assert [table.count("\n") - 2 for table in tables] == [6, 7, 2, 4, 2, 2, 4]
    written = "".join(page.read_text() for page in pages)
    assert all(written.count(f"{table}\n\n") == 1 for table in tables)
    assert status == ("MISSED" in printed)


def test_a_table_with_no_place_is_refused_before_any_scan(capsys):
    with pytest.raises(SystemExit):
        real.main(["--only", "dose", "--write", str(PAGES[0])])
    assert "no page has the line <!-- table: dose -->" in capsys.readouterr().err


@pytest.mark.slow
def test_a_pixel_over_its_cap_fails_the_command(small, monkeypatch, capsys):
    monkeypatch.setattr(photons, "CAPS", (1e-3, 1e-3))
    monkeypatch.setattr(photons, "simulate", lambda *args, max_dose=None, **given: simulate(*args, **given))
    assert real.main(["--seeds", "1", "--only", "time"]) == 1
    assert "no pixel passes max_dose" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "module"), [("dose", trials), ("chemistry", chemistry), ("time", photons), ("maps", photons)]
)
@pytest.mark.slow
def test_false_certificates_fail_the_command(table, module, small, monkeypatch, capsys):
    monkeypatch.setattr(module, "simulate", misled)
    assert real.main(["--seeds", "2", "--only", table]) == 1
    assert re.search(f"MISSED {table}: .*: errors above the bound", capsys.readouterr().out)


@pytest.mark.slow
def test_wrong_errors_by_energy_fail_the_command(small, monkeypatch, capsys):
    monkeypatch.setattr(trials, "simulate", misled)
    assert real.main(["--seeds", "1", "--only", "errors"]) == 1
    assert "nine energies in ten" in capsys.readouterr().out


@pytest.mark.slow
def test_drift_that_is_not_corrected_fails_the_command(small, monkeypatch, capsys):
    monkeypatch.setattr(
        moving, "simulate", lambda *args, **given: simulate(*args, **given | {"drift": "ignore"})
    )
    assert real.main(["--seeds", "4", "--only", "moving"]) == 1
    assert 'MISSED moving: moving, `"follow"`' in capsys.readouterr().out


def test_a_still_scan_is_scored_against_a_full_scan_that_shares_its_readings(small):
    sample = moving.sample_for(0)
    result, error = moving.scan(sample, {}, 0, threshold=0.03)
    clean = sample.clean[:, moving.MARGIN : -moving.MARGIN, moving.MARGIN : -moving.MARGIN]
    full = np.where(result.measured, result.cube, np.random.default_rng(0).poisson(1e4 * clean) / 1e4)
    assert error == pytest.approx(np.linalg.norm(result.cube - full) / np.linalg.norm(full), rel=0.03)


@pytest.mark.slow
def test_claims_that_hold_pass_the_command(small, monkeypatch):
    table = Table("dose")
    table.add({"Cube": "DS4"}, {"it holds": True})
    monkeypatch.setitem(real.TABLES, "dose", lambda *_: table)
    assert real.main(["--only", "dose"]) == 0


def test_a_table_replaces_only_the_one_at_its_marker():
    table = Table("b")
    table.add({"x": 1})
    before = "<!-- table: a -->\n| kept |\n\n<!-- table: b -->\n"
    assert table.placed_in(f"{before}| old |\n\nText") == f"{before}| x |\n|---|\n| 1 |\n\nText"
    with pytest.raises(ValueError, match="no line <!-- table: b -->"):
        table.placed_in("Text")


@pytest.mark.slow
def test_pictures_are_drawn(small, tmp_path):
    names = ["chemical-map", "drift", "error-against-dose"]
    pictures.main(["--seeds", "1", "--folder", str(tmp_path), "--only", *names])
    assert all((tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in names)


@pytest.mark.slow
def test_a_picture_of_a_failed_bound_fails_the_command(small, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(photons, "simulate", misled)
    assert pictures.main(["--seeds", "1", "--folder", str(tmp_path), "--only", "chemical-map"]) == 1
    assert "above its bound" in capsys.readouterr().out


def test_absent_cubes_are_named(monkeypatch):
    monkeypatch.delenv("BLUESKY_CUR_DATA", raising=False)
    with pytest.raises(SystemExit, match=r"DS4\.hdf5"):
        real.main([])


def test_the_true_error_follows_the_metric_and_the_mask():
    mask = np.indices((20, 20))[0] < 10
    result = simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.1, metric="contrast", mask=mask, seed=0)
    truth = SAMPLE.cube[:, :10]
    expected = np.linalg.norm(result.cube[:, :10] - truth) / np.linalg.norm(truth - truth.mean(axis=0))
    assert trials.true_error(result, SAMPLE.cube) == pytest.approx(expected)


def test_the_full_scan_map_finds_a_step():
    energies = np.arange(7000.0, 7200.0)
    cube = (0.5 + 2 * (energies > 7120.5))[:, None, None] * np.array([[1, 3, 0.1]])
    np.testing.assert_allclose(chemistry.full_scan_map(cube, energies, EDGE), [[7120.5, 7120.5, np.nan]])


def test_sixteen_failures_in_200_reject_five_percent():
    assert [trials.too_often(count, 200) for count in (15, 16)] == [False, True]


def test_hindsight_is_the_error_of_the_best_single_image():
    matrix = SAMPLE.cube.reshape(40, -1)
    errors = [np.linalg.norm(matrix - np.outer(matrix @ row, row) / (row @ row)) for row in matrix]
    assert dose.hindsight(SAMPLE.cube).error[0] == pytest.approx(min(errors) / np.linalg.norm(matrix))
