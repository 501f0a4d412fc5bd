"""The scan on an array or a source, with no RunEngine."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import checked_settings, takes_settings
from ._earlier import dropped, seed_of, starting_ledger
from ._result import Circumstances, CURResult
from .core import _checks
from .core._arrays import Floats
from .core._loop import Approach, Close, Open, Publish, Stop, Visit, acquire, out_of_dose
from .core._record import Record
from .core._settings import Settings
from .core.readings import Ledger, Role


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
    `adaptive_cur_scan` measures. Errors are against what a reading gives on average. An array reads the same
    each time, so they are against the array, with any noise that it holds. For fresh noise at each reading,
    as at a beamline, use a source such as `sim_devices.PhotonSource`.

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
    return CURResult(replace(record, stored=stop.outcome), Circumstances(y, x, stop.reason, warnings))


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
    if settings.max_time is not None and settings.costs is None:
        raise ValueError(
            "simulate has no clock, so max_time needs costs. Give at least dwell and energy_move."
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
            case Visit():
                if not _expose(sources, ledger, action):
                    return record, out_of_dose(ledger)
            case Close():
                ledger.close()
            case Publish(report, details):
                record = record.with_step(report, details)


def _expose(sources: list[Any], ledger: Ledger, visit: Visit) -> bool:
    """Return False if `max_dose` leaves no room for a reading that the step needs."""
    assert ledger.pending is not None
    energy, dwell = visit.energy, ledger.pending.blocks[visit.energy].dwell
    spared = ledger.spares(energy, visit.pixels, dwell)
    if not (spared.all() or Role(visit.roles[0]).is_extra):
        return False
    first, second = visit.pixels[spared], visit.twice[ledger.spares(energy, visit.twice, 2 * dwell)]
    # A second reading follows its own point, or its own line.
    pixels, width = np.concatenate([first, second]), ledger.settings.shape[1]
    order = np.argsort(pixels // (width if visit.lines else 1), kind="stable")
    y, x = np.divmod(pixels[order], width) + np.array(visit.shift)[:, None]
    values = np.empty((len(sources), pixels.size))
    values[:, order] = [_read(source, energy, y.copy(), x.copy(), visit.dwell) for source in sources]
    ledger.record(
        energy, first, values[:, : first.size], role=visit.roles[0], shift=visit.shift, retake=visit.retake
    )
    if second.size:
        ledger.record(energy, second, values[:, first.size :], role=Role.AGAIN, shift=visit.shift)
    return True
