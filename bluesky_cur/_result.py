"""The outcome of a scan."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from math import nan
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .core._arrays import Bools, Floats
from .core._ledger import Ledger
from .core._model import Model
from .core._policy import Policy
from .core._report import Report

if TYPE_CHECKING:
    import xarray


class CURResult:
    """A reconstructed cube, what was measured of it, and how wrong it may be.

    Results come from `adaptive_cur_scan`, `CURCallback.result`, `simulate` and `load_result`; the
    constructor is internal. A result holds only the measured values. `cube` and `measured` are built on
    first use, and `image` and `spectrum` read a slice without building them.

    Attributes
    ----------
    energies, y, x : numpy.ndarray
        The axes, in the order given.
    shape : tuple of int
        (energy, y, x).
    units : dict
        Units of "energy", "y", "x" and "value"; empty where unknown.
    threshold, confidence, metric
        The scan's settings.
    fraction : float
        Planned exposures over those of a full scan: the mean dose.
    retakes : int
        Further exposures, made after an interruption or a bad reading.
    sweeps : int
        Finished passes of the monochromator over all energies.
    estimate, lower, upper : float
        The blind estimate of the whole cube's relative error, and one-sided bounds at `confidence`.
        NaN with fewer than two probes.
    noise_floor : float
        The error that noise alone would cause.
    stop_reason : str or None
        Why the scan ended; None while it runs.
    warnings : list of str
        What you should know before you trust the cube.
    history : list of dict
        The figures after each step. ``pandas.DataFrame(result.history)`` makes a table of them.
    uid : str or None
        The run's uid; None for `simulate`.
    """

    def __init__(
        self,
        ledger: Ledger,
        model: Model,
        reports: Sequence[Report],
        *,
        y: Floats,
        x: Floats,
        stop_reason: str | None,
        warnings: Sequence[str] = (),
        retakes: int = 0,
        uid: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        settings = ledger.settings
        self._ledger = ledger.copy()
        self._model = model
        self.energies = settings.energies.copy()
        self.y = y
        self.x = x
        self.shape = (settings.energies.size, *settings.shape)
        self.units = {"energy": "", "y": "", "x": "", "value": "", **(units or {})}
        self.threshold = settings.threshold
        self.confidence = settings.confidence
        self.metric = settings.metric
        self.fraction = ledger.fraction
        self.retakes = retakes
        self.sweeps = ledger.sweeps
        self.history = [asdict(report) for report in reports]
        self.estimate = reports[-1].estimate if reports else nan
        self.lower = reports[-1].lower if reports else nan
        self.upper = reports[-1].upper if reports else nan
        self.noise_floor = reports[-1].noise_floor if reports else nan
        self.stop_reason = stop_reason
        self.warnings = list(warnings)
        self.uid = uid

    def __repr__(self) -> str:
        return (
            f"<CURResult {' x '.join(map(str, self.shape))}: {self.stop_reason or 'running'}, "
            f"{self.fraction:.1%} measured, {self.metric} error {self.estimate:.2%} "
            f"(at most {self.upper:.2%} at {100 * self.confidence:g}% confidence)>"
        )

    @cached_property
    def cube(self) -> Floats:
        """The reconstruction, (energy, y, x). It keeps every measured value; NaN where masked or excluded."""
        cube = np.empty(self.shape)
        for energy in range(self.shape[0]):
            cube[energy] = self.image(energy)
        return cube

    @cached_property
    def measured(self) -> Bools:
        """Which entries were measured, (energy, y, x)."""
        return np.stack([self.measured_image(energy) for energy in range(self.shape[0])])

    @property
    def excluded(self) -> Bools:
        """The pixels that were dropped because their readings stayed bad, (y, x)."""
        return self._ledger.excluded.reshape(self.shape[1:]).copy()

    @cached_property
    def uncertainty(self) -> Floats:
        """Where the model is least sure: each spectrum's expected root-mean-square error, (y, x).

        It is in the cube's units, and zero where the spectrum was measured. It is a guide, not a bound.
        """
        return Policy(self._ledger).uncertainty().reshape(self.shape[1:])

    def image(self, index: int) -> Floats:
        """Return ``cube[index]`` without building the cube."""
        energy = self._index(index, 0)
        image = self._ledger.known(energy)
        pixels = self._ledger.settings.pixels
        if self._model.energies.size:
            predicted = self._model.coefficients[:, energy] @ self._images + self._model.offset[energy]
            image[pixels] = np.where(np.isnan(image[pixels]), predicted, image[pixels])
        image[self._ledger.excluded] = nan
        return image.reshape(self.shape[1:])

    def measured_image(self, index: int) -> Bools:
        """Return ``measured[index]`` without building it."""
        known = self._ledger.known(self._index(index, 0))
        return (~np.isnan(known) & ~self._ledger.excluded).reshape(self.shape[1:])

    def spectrum(self, y_index: int, x_index: int) -> Floats:
        """Return ``cube[:, y_index, x_index]`` without building the cube."""
        pixel = self._index(y_index, 1) * self.shape[2] + self._index(x_index, 2)
        known, model = self._ledger.known_spectrum(pixel), self._model
        if self._ledger.excluded[pixel]:
            return np.full_like(known, nan)
        if model.energies.size == 0:
            return known
        return np.where(np.isnan(known), known[model.energies] @ model.coefficients + model.offset, known)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the cube and the mask of measured entries, with coordinates, units and the error."""
        from ._files import to_xarray

        return to_xarray(self)

    def export(
        self, path: str | PathLike[str], *, format: str | None = None, overwrite: bool = False
    ) -> Path:
        """Write the cube, the mask of measured entries and the error to a file, and return its path.

        The suffix chooses the format: ``.hdf5`` for Data Exchange (MANTiS), ``.nxs`` for NeXus,
        ``.tif`` or ``.tiff`` for a TIFF stack. An existing file is replaced only with `overwrite`.
        """
        from ._files import export

        return export(self, path, format=format, overwrite=overwrite)

    @cached_property
    def _images(self) -> Floats:
        pixels = self._ledger.settings.pixels
        images = np.empty((self._model.energies.size, pixels.size))
        for row, energy in enumerate(self._model.energies):
            images[row] = self._ledger.known(energy)[pixels]
        return images

    def _index(self, index: int, axis: int) -> int:
        size = self.shape[axis]
        if not -size <= operator.index(index) < size:
            raise IndexError(f"Index {index} is outside the {size} points of {('energy', 'y', 'x')[axis]}.")
        return int(index) % size
