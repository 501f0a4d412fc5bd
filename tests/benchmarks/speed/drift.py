"""Finding a moving sample, beside scikit-image's registration."""

import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from bluesky_cur import simulate
from bluesky_cur.core.instrument import Steering, Tracker
from bluesky_cur.core.instrument._register import detail, finest_scale, register
from sim_devices import SimSource, phantom

from .. import UNITS
from .measuring import OPTIONS, Row, interleaved, seconds, spelled

_MARGIN, _SHIFT = 8, np.array([3.3, -5.6])
_TRACKING = [(Tracker, "align"), *((Steering, name) for name in ("__init__", "shift", "hear", "lock_units"))]


def _timed(method, spent):
    def timed(*args, **options):
        start = time.process_time()
        answer = method(*args, **options)
        spent.append(time.process_time() - start)
        return answer

    return timed


def _theirs(reference, image):
    return phase_cross_correlation(reference, image, upsample_factor=100, normalization=None)[0]


def tracking(sizes):
    """All that a scan spends on finding and following the sample, over the energies of its sweeps."""
    energies, ny, nx = sizes.moving
    sample = phantom((energies, ny + 2 * _MARGIN, nx + 2 * _MARGIN), grains=40)
    for unit in UNITS:
        source = SimSource(
            sample.clean, sample.energies, counts=1e4, runout=(4, 2), jitter=0.3, margin=_MARGIN
        )
        spent = []
        with ExitStack() as stack:
            for owner, name in _TRACKING:
                stack.enter_context(patch.object(owner, name, _timed(getattr(owner, name), spent)))
            result = simulate(
                source, sample.energies, unit=unit, drift="follow", **OPTIONS | {"threshold": 0.05}
            )
        if not result.registered:
            raise AssertionError("The scan did not find that the sample moves.")
        each = 1e3 * sum(spent) / (energies * result.sweeps)
        yield Row(f"Tracking, each energy, {spelled(sizes.moving)}, {unit}s", each, "goal", 20, "ms")
    theirs = interleaved(5, lambda: seconds(lambda: _theirs(*sample.cube[-2:, :ny, :nx])))[0]
    yield Row("Tracking, each energy", each, "scikit-image, a whole image", 1e3 * theirs, "ms", None)


def registering(sizes):
    """An image on the edge against one above it, so their contrast differs."""
    energies, ny, nx = sizes.large
    cube = phantom((energies, ny + 2 * _MARGIN, nx + 2 * _MARGIN), grains=40, lazy=True).cube
    field = (slice(_MARGIN, -_MARGIN),) * 2
    reference, image = cube[energies - 1][field], ndimage.shift(cube[energies // 3], -_SHIFT)[field]
    found = {}

    def ours():
        scale = finest_scale(reference)[0]
        found["ours"] = register(detail(image, scale), detail(reference, scale)[None], 16, scale).motion[:2]

    def theirs():
        found["theirs"] = _theirs(reference, image)

    spent, baseline = interleaved(sizes.repeats, lambda: seconds(ours), lambda: seconds(theirs))
    errors = {name: np.hypot(*(shift - _SHIFT)) for name, shift in found.items()}
    what = f"Registering {spelled((ny, nx))}"
    yield Row(what, spent, "goal", 2, "s")
    yield Row(what, spent, "scikit-image", baseline, "s", None)
    yield Row(f"{what}: error", errors["ours"], "scikit-image", errors["theirs"], "px", None)
