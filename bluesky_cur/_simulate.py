"""The scan on an array or a source, with no RunEngine."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import checked_settings, takes_settings
from ._earlier import dropped, seed_of, starting_ledger
from ._result import Circumstances, CURResult
from .core import _checks
from .core._arrays import Floats
from .core._loop import Approach, Close, Open, Publish, Visit, acquire, out_of_dose
from .core._record import Record
from .core._report import Stop
from .core._settings import Settings
from .core.measurements import Role


class _Replay:
    """A source that gives an array's entries."""

    def __init__(self, cube: Any) -> None:
        self._cube = cube if hasattr(cube, "shape") else _checks.numbers("cube", cube)
        self.shape = self._cube.shape

    def read(self, energy: int, y: Floats, x: Floats) -> Floats:
        rows, columns = y.astype(np.intp), x.astype(np.intp)
        if not rows.size:
            return y
        if hasattr(self._cube, "chunks"):  # h5py, xarray, dask and zarr do not pair up index arrays.
            return np.asarray(self._cube[energy])[rows, columns]
        return np.ma.filled(np.asanyarray(self._cube[energy, rows, columns], float), np.nan)


def _source(given: Any) -> Any:
    is_source = hasattr(given, "shape") and hasattr(given, "read") and not hasattr(given, "__getitem__")
    source = given if is_source else _Replay(given)
    if len(source.shape) != 3:
        raise ValueError(f"cube must have the axes (energy, y, x), but has shape {tuple(source.shape)}.")
    return source


def _read(source: Any, energy: int, y: Floats, x: Floats, dwell: float | None) -> Floats:
    read = source.read(energy, y, x) if dwell is None else source.read(energy, y, x, dwell=dwell)
    if isinstance(read, Mapping):
        raise ValueError("A source gives one signal. For several, pass a dict with a source for each.")
    values = np.asarray(read, float)
    if values.shape != y.shape:
        raise ValueError(f"The source's read gave shape {values.shape} for {y.size} places.")
    return values


def _check_takes_dwell(source: Any) -> None:
    if isinstance(source, _Replay):
        raise ValueError(
            "An array has no dwell to choose. Leave dwell out, or count photons from the array with "
            "sim_devices.PhotonSource."
        )
    try:
        inspect.signature(source.read).bind(0, (), (), dwell=1.0)
    except TypeError:
        raise ValueError("With dwell, the source needs read(energy_index, y, x, dwell=seconds).") from None


@takes_settings
def simulate(
    cube: Any,
    energies: ArrayLike,
    *,
    prior: CURResult | None = None,
    resume_from: CURResult | None = None,
    **settings: Any,
) -> CURResult:
    """Run an adaptive CUR scan on an earlier full scan or a simulated microscope.

    It reads only the entries that it asks for. With the same settings and seed, they are the entries that
    `adaptive_cur_scan` measures.

    Parameters
    ----------
    cube : array (energy, y, x), source, or dict of either
        The quantity to model; a dict holds several signals by name. A pixel is excluded when a value read
        from it stays NaN, and an entry is saturated if it is +inf. A source has `shape` and
        ``read(energy_index, y, x)``, which exposes these places in order and returns their values. Places
        are arrays in pixels, and may be fractions or lie outside the grid. With empty arrays it only moves
        the energy. With `dwell`, it is also given ``dwell=seconds``, and its values must be on one scale
        at any dwell, as a rate or an optical density is.
    energies : array
        The energy of each image.
    prior, resume_from : CURResult, optional
        An earlier scan to learn from, or one to carry on, as in `adaptive_cur_scan`.
    **settings

    Returns
    -------
    CURResult
        Its `y` and `x` are pixel indices.
    """
    settings["seed"] = seed_of(settings.get("seed"), resume_from)
    sources, checked = _checked(cube, energies, settings)
    ledger = starting_ledger(checked, resume_from, prior)
    record = Record(ledger, None) if resume_from is None else resume_from._record.continued(ledger)
    record, stop = _acquire(sources, record)
    y, x = (np.arange(count, dtype=float) for count in checked.shape)
    warnings = (*dropped(resume_from, checked), *stop.warnings)
    return CURResult(record, Circumstances(y, x, stop.reason, warnings))


def _checked(cube: Any, energies: ArrayLike, given: Mapping[str, Any]) -> tuple[list[Any], Settings]:
    named = dict(cube) if isinstance(cube, Mapping) else {"": cube}
    sources = [_source(each) for each in named.values()]
    shapes = list(dict.fromkeys(tuple(source.shape) for source in sources))
    if len(shapes) != 1:
        raise ValueError(f"cube must hold signals of one shape, but their shapes are {shapes}.")
    settings = checked_settings(given, energies, shapes[0][1:], signals=tuple(named))
    if shapes[0][0] != settings.energies.size:
        raise ValueError(
            f"cube has {shapes[0][0]} images but there are {settings.energies.size} energies. "
            f"Its axes must be (energy, y, x); it has shape {shapes[0]}."
        )
    if settings.drift == "follow" and any(isinstance(source, _Replay) for source in sources):
        raise ValueError(
            "An array cannot be followed: it has nothing between its pixels. Use drift='register'."
        )
    if settings.dwell is not None:
        for source in sources:
            _check_takes_dwell(source)
    return sources, settings


def _acquire(sources: list[Any], record: Record) -> tuple[Record, Stop]:
    ledger, settings = record.ledger, record.settings
    loop, shortest = acquire(ledger), {"dwell": settings.dwell.min} if settings.dwell else {}
    while True:
        try:
            action = next(loop)
        except StopIteration as end:
            return record, end.value
        match action:
            case Open(request):
                ledger.open(request)
            case Approach(energy):
                for source in sources:
                    source.read(energy, np.empty(0), np.empty(0), **shortest)
            case Visit(energy, pixels, roles, shift, retake, _, seconds):
                assert ledger.pending is not None
                spared = ledger.spares(pixels, ledger.pending.blocks[energy].dwell)
                if not (spared.all() or Role(roles[0]).is_extra):
                    return record, out_of_dose(ledger)
                pixels = pixels[spared]
                y, x = np.divmod(pixels, settings.shape[1]) + np.array(shift)[:, None]
                values = [_read(source, energy, y.copy(), x.copy(), seconds) for source in sources]
                ledger.record(energy, pixels, values, role=roles[0], shift=shift, retake=retake)
            case Close():
                ledger.close()
            case Publish(report, outcome, details):
                record = record.with_step(report, outcome, details)
