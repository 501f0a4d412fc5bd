import subprocess
import sys

import pytest

import sim_devices


def test_every_public_name_resolves():
    assert all(getattr(sim_devices, name) for name in sim_devices.__all__)
    assert not hasattr(sim_devices, "nonsense")


def test_importing_the_package_and_listing_the_datasets_loads_nothing_heavy():
    code = "import sys; from sim_devices import DATASETS; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "ophyd", "pooch", "caproto", "ophyd_async", "bluesky_cur"} & set(loaded)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ophyd_async", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[sim\]"):
        sim_devices.AsyncSimBeamline([[[1.0]]], [7000])
