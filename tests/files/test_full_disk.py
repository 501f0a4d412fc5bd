"""Every writer keeps the old file and fails in one line. A limit on file size stands for a full disk."""

import os
import signal
import subprocess
import sys

import pytest

from bluesky_cur import simulate
from sim_devices import phantom
from tests.files.stacks import refusal

SCRIPT = """
import resource
from functools import partial
from pathlib import Path
from matplotlib.figure import Figure
from bluesky_cur import save_figure, simulate
from sim_devices import phantom

sample = phantom((12, 16, 16))
result = simulate(sample.cube, sample.energies, threshold=0.3, seed=0)
figure = Figure((2, 2))
figure.subplots().imshow(sample.cube[5])
for name in ("a.hdf5", "a.nxs", "a.tif", "a.png"):
    path = Path(name)
    write = partial(partial(save_figure, figure) if name == "a.png" else result.export, path, overwrite=True)
    write()
    size = path.stat().st_size
    path.write_text("old")
    for room in (0, 500, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
        try:
            write()
        except OSError as error:
            print(name, path.read_bytes()[:9], error)
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
"""


@pytest.fixture
def result():
    sample = phantom((8, 4, 4))
    return simulate(sample.cube, sample.energies, seed=0)


def test_a_full_disk_loses_nothing_and_prints_nothing_more(tmp_path):
    pytest.importorskip("resource")
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    lines = done.stdout.splitlines()
    assert len(lines) == 16
    for name, content, message in (line.split(" ", 2) for line in lines):
        assert content == "b'old'" and name in message and "was not written" in message
    assert not list(tmp_path.glob(".*"))


def test_ctrl_c_during_an_hdf5_export_is_obeyed(result, tmp_path, monkeypatch):
    image, seen = type(result).image, []

    def interrupt(self, index):
        seen.append(index)
        os.kill(os.getpid(), signal.SIGINT)
        return image(self, index)

    monkeypatch.setattr(type(result), "image", interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            result.export(tmp_path / "out.hdf5")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert seen == [0] and not list(tmp_path.iterdir())


@pytest.mark.parametrize("overwrite", ["no", "False", "", 2])
def test_only_true_overwrites(overwrite, result, tmp_path):
    (tmp_path / "out.hdf5").write_text("mine")
    assert "True or False" in refusal(result.export, tmp_path / "out.hdf5", overwrite=overwrite)
    assert (tmp_path / "out.hdf5").read_text() == "mine"
