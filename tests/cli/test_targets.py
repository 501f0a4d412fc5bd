"""Chemical targets and the other settings of a scan, from the command line to the report."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from bluesky_cur import load_result, open_catalog
from sim_devices import phantom
from tests.cli.commands import QUICK, command, edge_map, write_stack

SAMPLE = phantom((30, 14, 14), species=2, seed=1)
SHARE = {"kind": "share", "name": "white", "pre": [7080, 7100], "part": [7128, 7140], "rest": [7150, 7170]}


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("targets")
    stack = write_stack(folder / "film.npz", SAMPLE.cube, SAMPLE.energies)
    (folder / "share.json").write_text(json.dumps([SHARE]))
    targets = "--target", "edge:0.5", "--target", folder / "share.json"
    more = "--include", f"{SAMPLE.energies[3]},{SAMPLE.energies[20]}", "--test-images", 1
    outcome = command("replay", stack, *QUICK, *targets, *more, "--catalog", folder / "runs")
    return outcome, load_result(open_catalog(folder / "runs")[-1]), ("--catalog", folder / "runs")


def test_replay_works_toward_its_targets_and_scores_them(scan):
    outcome, result, _ = scan
    edge, share = result.settings["targets"]
    assert (edge["tolerance"], share, result.threshold) == (0.5, SHARE, None)
    assert set(SAMPLE.energies[[3, 20]]) <= set(result.imaged)
    found = result.map("edge")
    error = np.sqrt(np.nanmean((found.value - edge_map(SAMPLE.cube, SAMPLE.energies, found.target)) ** 2))
    assert f"at most {found.bound:.3g} eV" in outcome.field("Map edge")
    assert float(outcome.field("True edge error").split()[0]) == pytest.approx(error, rel=0.02)
    assert outcome.share("Test image") == pytest.approx(result.history[-1]["test_error"], rel=0.006)


def test_show_and_export_take_targets_that_the_scan_never_had(scan):
    _, result, catalog = scan
    target = {"kind": "edge", "name": "narrow", "edge": [7112, 7126]}
    shown = command("show", "--target", json.dumps(target), "--target", "white", *catalog)
    assert f"about {result.map(target).estimate:.3g} eV" in shown.field("Map narrow")
    assert "Map white" in shown.out and "Map edge" not in shown.out
    with h5py.File(command("export", "--target", json.dumps(target), *catalog).field("Exported")) as file:
        names = []
        file.visit(names.append)
    assert {"edge", "white", "narrow"} <= {name.rpartition("/")[2] for name in names}
    for name in "show", "export", "report":
        assert command(name, "--target", "colour", "--overwrite", *catalog).refused("kind must be")
    assert len(list(Path().iterdir())) == 2


def test_report_writes_one_page_and_prints_the_methods(scan):
    _, result, catalog = scan
    outcome = command("report", *catalog)
    path = Path(outcome.field("Report"))
    assert path.name == f"scan-{result.uid[:8]}.html"
    assert "<h2>Map of white</h2>" in path.read_text()
    assert f"{result.fraction:.1%}" in outcome.out.partition("\n\n")[2]
    assert command("report", "-o", path, *catalog).refused("--overwrite")
    assert command("report", "--series", *catalog).refused("not part of a series")
    assert command("report", "-o", "page.pdf", *catalog).refused("print that to PDF")


def test_max_time_limits_a_preview(tmp_path):
    stack = write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)
    limits = "--threshold", "1.1%", "--dwell", 0.05, "--max-time", "1min"
    ours = command("preview", stack, "--seeds", 1, *limits).row("this plan")
    assert ours["stop reason"] == "max_time" and 30 < ours["beam time"] <= 60


def test_runs_are_listed_by_a_maps_bound(scan):
    _, result, catalog = scan
    for factor, count in (1.01, 1), (0.99, 0):
        outcome = command("runs", "--json", "--max-bound", f"edge:{factor * result.map().bound}", *catalog)
        assert len(json.loads(outcome.out)) == count
