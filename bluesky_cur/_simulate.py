"""The scan's policy on an array, with no RunEngine."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._result import CURResult
from .core import _checks
from .core._arrays import Floats, Ints
from .core._ledger import Ledger
from .core._policy import Policy
from .core._request import Stop
from .core._settings import Settings

References = str | PathLike[str] | Sequence[str | PathLike[str]] | ArrayLike | None


def reference_array(references: Any, energies: Any) -> Any:
    """Read references that are given as one path or several; pass anything else through."""
    paths = references if isinstance(references, list | tuple) else [references]
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        return references
    from ._files import read_references

    return read_references(paths, _checks.energies(energies))


def _read(cube: Any, energy: int, pixels: Ints) -> Floats:
    y, x = np.divmod(pixels, cube.shape[2])
    if hasattr(cube, "chunks"):  # h5py, xarray, dask and zarr do not pair up index arrays as numpy does.
        return np.asarray(cube[energy])[y, x]
    readings = cube[energy, y, x]
    return np.ma.filled(np.asanyarray(readings, float), np.nan)


def simulate(
    cube: ArrayLike,
    energies: ArrayLike,
    *,
    threshold: float | None = None,
    confidence: float = 0.95,
    metric: Literal["total", "contrast"] = "total",
    unit: Literal["pixel", "line"] = "pixel",
    references: References = None,
    max_fraction: float = 0.5,
    mask: ArrayLike | None = None,
    probe_weights: ArrayLike | None = None,
    costs: Mapping[str, float] | None = None,
    strategy: Literal["adaptive", "curiss"] = "adaptive",
    seed: int | None = None,
) -> CURResult:
    """Run an adaptive CUR scan on an earlier full scan, reading only the entries that it asks for.

    With the same settings and seed, this measures the same entries as `adaptive_cur_scan`.

    Parameters
    ----------
    cube : array, (energy, y, x)
        The quantity to model. A pixel is excluded when a value read from it is not finite.
    energies : array
        The energy of each image.
    threshold, confidence, metric, unit, references, max_fraction, mask, probe_weights, costs, strategy, seed
        As in `adaptive_cur_scan`.

    Returns
    -------
    CURResult
        Its `y` and `x` are pixel indices.
    """
    values: Any = cube if hasattr(cube, "shape") else _checks.numbers("cube", cube)
    if len(values.shape) != 3:
        raise ValueError(f"cube must have the axes (energy, y, x), but has shape {values.shape}.")
    settings = Settings.checked(
        energies,
        values.shape[1:],
        threshold=threshold,
        confidence=confidence,
        metric=metric,
        unit=unit,
        references=reference_array(references, energies),
        max_fraction=max_fraction,
        mask=mask,
        probe_weights=probe_weights,
        costs=costs,
        strategy=strategy,
        seed=seed,
    )
    if values.shape[0] != settings.energies.size:
        raise ValueError(
            f"cube has {values.shape[0]} images but there are {settings.energies.size} energies. "
            f"Its axes must be (energy, y, x); it has shape {values.shape}."
        )
    ledger = Ledger(settings)
    policy = Policy(ledger)
    reports = []
    while not isinstance(answer := policy.ask(), Stop):
        ledger.open(answer)
        for energy in answer.energies.tolist():
            if (pixels := ledger.missing(energy)).size:
                ledger.record(energy, pixels, _read(values, energy, pixels))
        ledger.close()
        reports.append(policy.report())
    y, x = (np.arange(count, dtype=float) for count in settings.shape)
    return CURResult(
        ledger, policy.model(), reports, y=y, x=x, stop_reason=answer.reason, warnings=answer.warnings
    )
