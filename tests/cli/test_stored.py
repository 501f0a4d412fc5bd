import json
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from bluesky_cur import load_result, open_catalog
from tests.cli.commands import QUICK, command, write_stack

ODD_NAME = "$x_{$ '; \x1b[31m"


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    """Scan 1 met its threshold. Scan 2 had no budget for an estimate."""
    folder = tmp_path_factory.mktemp("stored")
    first, second = write_stack(folder / "film.npz"), write_stack(folder / f"{ODD_NAME}.npz")
    for stack, options in (first, ["--threshold", "0.05"]), (second, ["--max-fraction", "0.1"]):
        outcome = command("replay", stack, *QUICK, *options, "--catalog", folder / "runs")
        assert outcome.status == 0
        assert "\x1b" not in outcome.out
    return folder / "runs"


@pytest.fixture
def stored(catalog):
    return lambda *argv: command(*argv, "--catalog", catalog)


def listed(stored, *filters):
    return json.loads(stored("runs", "--json", *filters).out, parse_constant=pytest.fail)


def test_runs_lists_each_scan_as_a_line_or_as_json(stored, catalog):
    first, second = listed(stored)
    result = load_result(open_catalog(catalog)[first["uid"]])
    assert (first["scan_id"], first["sample"], first["upper"]) == (1, "film", result.upper)
    assert (second["scan_id"], second["stop_reason"]) == (2, "budget")
    assert second["threshold"] is second["estimate"] is None
    _, _, *lines = stored("runs").out.splitlines()
    assert [line.split()[:2] for line in lines] == [["1", first["uid"][:8]], ["2", second["uid"][:8]]]
    assert "\x1b" not in lines[1]
    assert stored("runs", "--reason", "failed").out.startswith("None of the 2 scans")


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        (["--since", "2999-01-01"], []),
        (["--until", "2001-01-01T12:00"], []),
        (["--reason", "budget", "--reason", "failed"], [2]),
        (["--where", f"sample={ODD_NAME}"], [2]),
        (["--where", "cur.threshold=0.050", "--where", "cur.unit=line"], [1]),
        (["--where", "sample.name=film"], []),
        (["--max-error", "5%"], [1]),
        (["--min-error", "0.05"], []),
        (["--max-peak-dose", "50%"], [2]),
        (["--max-bound", "edge:99"], []),
        (["--damage"], []),
    ],
)
def test_runs_filters(stored, filters, expected):
    assert [row["scan_id"] for row in listed(stored, *filters)] == expected


def test_a_date_includes_its_whole_day(stored):
    day = datetime.fromisoformat(listed(stored)[0]["time"]).date()
    assert listed(stored, "--since", day, "--until", day)[0]["scan_id"] == 1


def test_show_saves_a_picture_and_replaces_none(stored):
    name = f"scan-{listed(stored)[1]['uid'][:8]}"
    Path(f"{name}.png").write_text("mine")
    assert stored("show").field("Picture") == f"{name}-2.png"
    assert imread(f"{name}-2.png").std() > 0.05
    assert stored("show", "1", "-o", f"{name}.png").refused("--overwrite")
    assert Path(f"{name}.png").read_text() == "mine"
    assert stored("show", "1", "-o", f"{name}.png", "--overwrite").status == 0
    assert not np.array_equal(imread(f"{name}.png"), imread(f"{name}-2.png"))
    assert stored("show", "-o", "scan.doc").refused(".png, .pdf or .svg")
    assert stored("show", "-o", "gone/scan.png").refused("no such folder")


def test_export_finds_a_scan_by_id_or_uid_and_replaces_nothing(stored, catalog):
    uid = listed(stored)[0]["uid"]
    path = stored("export", "1").field("Exported")
    assert path == f"scan-{uid[:8]}.hdf5"
    with h5py.File(path) as file:
        np.testing.assert_array_equal(
            file["exchange/data"][()].T, load_result(open_catalog(catalog)[uid]).cube
        )
    assert stored("export", uid[:7]).refused(
        f"{path} already exists; choose another name, or add --overwrite"
    )
    assert stored("export", uid, "--overwrite").status == 0
    assert Path(stored("export", "1", "--format", "nexus").field("Exported")).suffix == ".nxs"
    assert stored("export", "3").refused("no scan in")
    assert stored("export", "out.hdf5").refused("with -o")
    assert stored("export", "-o", "out.doc").refused("end the name in .hdf5")
