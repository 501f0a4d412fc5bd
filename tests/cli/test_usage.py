import inspect
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from bluesky_cur._cli._scan import replay
from bluesky_cur.core._settings import Settings
from tests.cli.commands import command


def test_help_and_version_import_nothing_heavy():
    for option, expected in ("--help", "preview"), ("--version", version("bluesky-cur")):
        argv = [sys.executable, "-X", "importtime", "-m", "bluesky_cur", option]
        done = subprocess.run(argv, capture_output=True, text=True, check=True)
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert expected in done.stdout
        assert "click" in imported
        assert not imported & {"numpy", "bluesky", "tiled", "matplotlib", "sim_devices"}


def test_each_setting_has_a_flag_with_its_own_help_unless_it_is_an_array():
    flags = {each.name: each for each in replay.params}
    assert set(Settings.names()) - set(flags) == {"costs", "mask", "probe_weights", "spectra_at"}
    for name in (flags.keys() & Settings.names()) - {"dwell", "references", "targets"}:
        assert flags[name].help.startswith(
            inspect.cleandoc(Settings.__dataclass_fields__[name].metadata["about"])
        )


@pytest.mark.parametrize("name", ["demo", "replay", "preview", "runs", "show", "export", "report", "fetch"])
def test_each_command_has_help(name):
    outcome = command(name, "--help")
    assert (outcome.status, outcome.out.split()[:3]) == (0, ["Usage:", "bluesky-cur", name])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("scan", "No such command"),
        ("replay", "SOURCE"),
        ("demo --threshold 3", "for 3% give 0.03"),
        ("demo --threshold 1", "for 1% give 0.01"),
        ("demo --threshold nan", "not a number"),
        ("demo --confidence 0.2", "confidence must be"),
        ("demo --max-fraction 0.001", "does not pay for one image"),
        ("demo --seed -1", "seed must be"),
        ("demo --dwell -1", "must be seconds"),
        ("demo --dwell 0", "all zero"),
        ("demo --max-dose 0.001", "does not pay for the first images"),
        ("demo --images 500", "images"),
        ("demo --min-dwell 0.001", "need --free-dwell"),
        ("demo --dose-rate 1e6", "dose_rate needs"),
        ("demo --free-dwell --max-dose 2MGy", "dose_rate"),
        ("demo --max-fraction 150%", "max_fraction must be"),
        ("demo --free-dwell --max-dose 25", "for 25% give 0.25"),
        ("demo --free-dwell --max-dose 0", "not a number above zero"),
        ("demo --free-dwell --max-dose 1e-6", "max_dose"),
        ("demo --free-dwell --min-dwell 0", "not a number above zero"),
        ("demo --free-dwell --count-rate inf", "not a number"),
        ("demo --free-dwell --min-dwell 1", "more than dwell['max']"),
        ("demo --free-dwell --strategy curiss", "cannot choose its dwell"),
        ("demo --references gone.csv", "gone.csv: no such file"),
        ("demo --unit \x1b[2J", r"\x1b[2J"),
        ("replay gone\x1b[2J\n.hdf5", r"gone\x1b[2J\n.hdf5: no such file"),
        ("demo --target edge:wide", "not a number"),
        ("demo --target {kind}", "is not JSON"),
        ("demo --target gone.json", "gone.json: No such file"),
        ("demo --target colour", "kind must be"),
        ("demo --target edge:-1", "tolerance must be"),
        ("demo --target fractions", "needs 'references'"),
        ("demo --include 500", "include"),
        ("demo --include 7112,", "not a number"),
        ("demo --max-time soon", "not a number"),
        ("demo --max-time 1 --dwell 1", "one image takes"),
        ("demo --test-images 500", "test_images"),
        ("demo --runout 4 nan", "runout"),
        ("preview", "either a full scan, or --grid"),
        ("preview DS4 --grid 9 9", "either a full scan, or --grid"),
        ("preview --grid 9 9 --dwell 1", "needs --energies"),
        ("preview --grid 9 99999", "not in the range"),
        ("preview DS4 --transmission", "goes with --grid"),
        ("replay DS9", "unknown dataset"),
        ("preview gone.hdf5 --seeds 0", "not in the range"),
        ("runs --since yesterday", "not a date"),
        ("runs --where sample", "not KEY=VALUE"),
        ("runs", "no catalog in runs"),
        ("show", "no catalog in runs"),
        ("fetch DS1 DS9", "no dataset 'DS9'"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(line, words):
    assert command(*line.split(" ")).refused(words)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", ["replay", "preview"])
def test_a_bad_file_gets_one_line(name, stack):
    cut, text = stack.with_name("cut.npz"), stack.with_name("notes.txt")
    cut.write_bytes(stack.read_bytes()[:500])
    text.write_text("Not a stack.")
    assert command(name, cut).refused("truncated")
    assert command(name, text).refused("not a Data Exchange")
    assert command(name, stack, "--i0", text).refused("notes.txt")
    assert not list(Path().iterdir())


def test_fetch_finds_what_is_on_disk_and_says_what_cannot_be_had(real_file, monkeypatch):
    path = real_file("DS4.hdf5")
    assert command("fetch", "ds4").out == f"{path}\n"
    assert command("fetch").field("DS4") == str(path)
    monkeypatch.delenv("BLUESKY_CUR_DATA")
    assert command("fetch").field("DS4") == "not on disk"
    assert command("fetch", "DS4").refused("could not download DS4")
