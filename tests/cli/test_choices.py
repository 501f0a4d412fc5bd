"""The command states how it read each file, and takes the user's choice."""

import json

import numpy as np

from tests.cli.commands import command, write_stack
from tests.files.scans import FOIL, I0, IT, E, absorption, table
from tests.files.test_projects import GROUPS, perl, save

QUICK = ("--seeds", 1, "--threshold", 0.5)


def test_columns_groups_axes_and_a_fitted_shift(tmp_path):
    amounts = np.random.default_rng(0).random((2, 6, 6))
    pure = np.column_stack([absorption(7125), absorption(7115, white_line=0)])
    stack = write_stack(tmp_path / "stack.npz", np.tensordot(pure, amounts, 1).T, E)
    scan, project = table(tmp_path, "energy a b", E, I0, IT), save(tmp_path, perl(GROUPS))
    start = ("preview", stack, "--axes", "x,y,energy", *QUICK, "--references")
    assert command(*start, scan).refused("column= (--column), such as 'log(a / b)'")
    assert "read log(a / b) against energy" in command(*start, scan, "--column", "log(a / b)").out
    assert "groups 'foil'." in command(*start, project, "--group", "foil").out
    first = json.dumps({"path": str(scan), "column": "log(a / b)"})
    second = json.dumps({"path": str(project), "groups": "foil"})
    done = command(*start, first, "--references", second, "--shift", "fit")
    assert done.status == 0
    for note in (
        "stored as (x, y, energy)",
        "read log(a / b) against energy",
        "groups 'foil'.",
        "moved by +3.0",
    ):
        assert note in done.out.replace("+2.9", "+3.0")
    assert done.err.count("nearest end value") == 2 and "nearest end value" not in done.out


def test_a_choice_needs_its_file(stack, tmp_path):
    path = table(tmp_path, "energy mu", E, FOIL)
    assert command("replay", stack, "--column", 2).refused("name them with --references")
    assert command("replay", stack, "--shift", 2).refused("name them with --references")
    assert command("replay", stack, "--references", path, "--shift", "2eV").refused("not a number")
    assert command("replay", stack, "--references", path, "--energy-column", "hv").refused(
        "'hv' is not one of"
    )
