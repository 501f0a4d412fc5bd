"""The module that blueapi takes its plans and devices from."""

from tempfile import TemporaryDirectory
from types import SimpleNamespace

from bluesky import plan_stubs as bps
from bluesky.utils import MsgGenerator
from ophyd_async.core import soft_signal_rw

from bluesky_cur import adaptive_cur_scan
from sim_devices import AsyncSimBeamline
from tests.catalog.scans import SAMPLE

__all__ = ["adaptive_cur_scan", "settle"]

settled = []
_frames = TemporaryDirectory()
_OPTIONS = {"directory": _frames.name, "full_dwell": 0.01}


def settle(energy: float) -> MsgGenerator:
    settled.append(energy)
    yield from bps.null()


class _Manager:
    def build_and_connect(self, *, mock=False, timeout=None, fixtures=None):
        bl = self.beamline = AsyncSimBeamline(SAMPLE.cube, SAMPLE.energies, **_OPTIONS)
        # `det` does not heed it.
        preset = soft_signal_rw(float, 0.01, name="preset")
        found = {each.name: each for each in (bl.det, bl.file_det, bl.mono, bl.stage, bl.shutter, preset)}
        return SimpleNamespace(devices=found, build_errors={}, connection_errors={})


devices = _Manager()
