"""Tiny runs of the benchmarks. They show that the tables come out, and say nothing of speed."""

import re
import sys

import numpy as np
import pytest

from bluesky_cur import simulate
from sim_devices import phantom

from . import beam_time, trials
from .policy import __main__ as policy
from .policy import comparison, cubes, hard
from .speed import __main__ as speed
from .speed.measuring import Row

SAMPLE = phantom((30, 14, 14), species=2)


@pytest.fixture
def small_cubes(monkeypatch, tmp_path):
    monkeypatch.setenv("BLUESKY_CUR_DATA", str(tmp_path))
    monkeypatch.setattr(cubes, "present", lambda: {"ALS": (SAMPLE.cube, SAMPLE.energies)})


def verdicts(text):
    return re.findall(r" (met|MISSED)$", text, re.MULTILINE)


@pytest.mark.parametrize(
    ("part", "n_rows"),
    [
        ("stepped", 2),
        ("flown", 1),
        ("decisions", 12),
        ("scaling", 8),
        ("leaks", 1),
        ("imports", 3),
        ("limits", 1),
    ],
)
def test_speed_judges_every_row(part, n_rows, capsys):
    speed.main(["--tiny", "--only", part])
    assert len(verdicts(capsys.readouterr().out)) == n_rows


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_speed_measures_memory_in_other_processes(capsys):
    speed.main(["--tiny", "--only", "large"])
    assert len(verdicts(capsys.readouterr().out)) == 7


def test_a_row_is_missed_above_its_target():
    rows = [Row("point", measured, "plain", 2.0, "ms", target=1.1) for measured in (2.1, 2.3)]
    assert verdicts("\n".join(map(str, rows))) == ["met", "MISSED"]


def test_policy_prints_every_method_and_saves_the_picture(small_cubes, tmp_path, capsys):
    policy.main(["--seeds", "1", "--plot", str(tmp_path / "plot.png")])
    methods = re.findall(r"[67]% +\S+ +(this policy|CURISS, \w+|hindsight)", capsys.readouterr().out)
    assert methods == 2 * (2 * ["this policy", "CURISS, rounds", "CURISS, fixed"] + ["hindsight"])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_hard_judges_every_case_and_the_pool(small_cubes, monkeypatch, capsys):
    monkeypatch.setattr(hard, "SHAPE", (24, 14, 14))
    policy.main(["--hard", "--seeds", "1"])
    # Each phantom, contrast and the noise floor for both units, and one pool.
    assert len(verdicts(capsys.readouterr().out)) == 2 * (len(hard.PHANTOMS) + 2) + 1


def test_beam_time_has_a_row_for_each_beamline(capsys):
    beam_time.main(["--seeds", "1", "--shape", "30", "14", "14"])
    assert len(re.findall(r"^ +10? s .* min", capsys.readouterr().out, re.MULTILINE)) == 4


def test_absent_cubes_are_named(monkeypatch, capsys):
    monkeypatch.delenv("BLUESKY_CUR_DATA", raising=False)
    assert cubes.present() == {}
    assert "DS4.hdf5" in capsys.readouterr().out


def test_a_wrong_certificate_is_counted(monkeypatch):
    def misled(cube, *args, **options):
        return simulate(1.2 * cube, *args, **options)

    monkeypatch.setattr(trials, "simulate", misled)
    table = trials.scans(lambda _: (SAMPLE.cube, SAMPLE.energies), 2, threshold=0.05, max_fraction=1)
    np.testing.assert_allclose(table.error, 0.2, atol=0.01)
    assert table.false_stop.all()
    assert not table.bound.any()


def test_sixteen_failures_in_200_reject_five_percent():
    assert [hard.too_often(count, 200, 0.05) for count in (15, 16)] == [False, True]


def test_hindsight_is_the_error_of_the_best_single_image():
    matrix = SAMPLE.cube.reshape(30, -1)
    errors = [np.linalg.norm(matrix - np.outer(matrix @ row, row) / (row @ row)) for row in matrix]
    assert comparison.hindsight(SAMPLE.cube).error[0] == pytest.approx(min(errors) / np.linalg.norm(matrix))
