"""The record of what was asked for and what was measured."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Bools, Floats, Ints
from ._costs import Costs
from ._request import Request
from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Step:
    """A request and its values, which are NaN where nothing good has been read."""

    request: Request
    pixels: Ints
    #: (request.energies, pixels), including values that earlier steps supplied.
    values: Floats
    #: The entries that this step itself measures.
    wanted: Bools
    #: Planned exposures at each of request.energies.
    exposures: Ints

    def row(self, energy: int) -> int | None:
        rows = np.flatnonzero(self.request.energies == energy)
        return int(rows[0]) if rows.size else None

    def seconds(self, settings: Settings, costs: Costs) -> float:
        """The modelled beam time of this step."""
        exposures, moves = int(self.exposures.sum()), int(np.count_nonzero(self.exposures))
        if self.request.kind != "image" and settings.unit == "pixel":
            return costs.points(exposures, moves)
        rows = self.pixels[self.wanted.any(axis=0)] // settings.shape[1]
        return costs.raster(exposures, moves * int(np.count_nonzero(np.diff(rows, prepend=-1))), moves)

    def locate(self, pixels: Ints) -> tuple[Ints, Bools]:
        """Return each pixel's column, and whether the step has that pixel at all."""
        columns = np.minimum(np.searchsorted(self.pixels, pixels), self.pixels.size - 1)
        return columns, self.pixels[columns] == pixels


class Ledger:
    """The steps of one scan. Open a request, record its values, close it.

    Only measured values are held, never the dense cube. Closed steps do not change.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.steps: list[Step] = []
        self.pending: Step | None = None
        #: Pixels that stayed bad in some step. They are neither fitted nor measured again.
        self.excluded: Bools = np.zeros(settings.n_pixels, bool)
        self._rows: dict[int, int] = {}

    def copy(self, settings: Settings | None = None) -> "Ledger":
        """Return an independent ledger, optionally under new settings for the same grid, mask and unit."""
        twin = copy.copy(self)
        twin.settings = settings or self.settings
        twin.steps = list(self.steps)
        if self.pending is not None:
            twin.pending = replace(self.pending, values=self.pending.values.copy())
        return twin

    def prepare(self, request: Request) -> Step:
        """Work out what a request needs and costs, without opening it."""
        settings = self.settings
        pixels = settings.pixels if request.kind == "image" else settings.pixels_of(request.units)
        values = np.full((request.energies.size, pixels.size), np.nan)
        step = Step(request, pixels, values, np.empty(0, bool), np.empty(0, np.intp))
        if request.kind != "repeat":
            self._supply(step)
        wanted = np.isnan(values) & ~self.excluded[pixels]
        exposures = wanted.sum(axis=1)
        if self.flies(request):
            exposures = np.array([self._flights(pixels, row)[1].sum() for row in wanted], np.intp)
        return replace(step, wanted=wanted, exposures=exposures)

    def open(self, request: Request) -> None:
        if self.pending is not None:
            raise RuntimeError("A request was opened before the last one was closed.")
        self.pending = self.prepare(request)
        self._rows = {energy: row for row, energy in enumerate(request.energies.tolist())}

    def record(self, energy: int, pixels: ArrayLike, values: ArrayLike) -> None:
        """Take readings for the open request.

        A later reading replaces an earlier one, and one that is not finite leaves the entry missing.
        Readings of entries that the request does not want, such as a flown line passes over, are ignored.
        """
        step, row = self._open, self._rows[energy]
        columns, present = step.locate(np.atleast_1d(np.asarray(pixels, np.intp)))
        readings = np.atleast_1d(np.asarray(values, float))
        use = present & step.wanted[row, columns]
        step.values[row, columns[use]] = np.where(np.isfinite(readings), readings, np.nan)[use]

    def close(self) -> None:
        """End the open request. Pixels that still lack a value are excluded from here on."""
        step = self._open
        if step.request.kind != "repeat":
            self.excluded = self.excluded.copy()
            self.excluded[step.pixels[np.isnan(step.values).any(axis=0)]] = True
        self.steps.append(step)
        self.pending = None

    def missing(self, energy: int) -> Ints:
        """Return the pixels that the open request still needs at this energy, in raster order."""
        return self._open.pixels[self._lacking(energy)]

    def flights(self, energy: int) -> tuple[Ints, Ints]:
        """Return the first pixel and the length of each stretch of a line that has pixels missing."""
        return self._flights(self._open.pixels, self._lacking(energy))

    def flies(self, request: Request) -> bool:
        """Whether the request is flown rather than stepped."""
        return self.settings.flown and (request.kind == "image" or self.settings.unit == "line")

    def roles(self, energy: int, pixels: Ints) -> list[str]:
        """Say what each pixel is to the open request: image, skeleton, probe or repeat."""
        step = self._open
        request = step.request
        roles = np.full(pixels.size, "skeleton" if request.kind == "sweep" else request.kind, dtype=object)
        roles[np.isin(pixels // self.settings.unit_width, request.probes)] = "probe"
        roles[~step.wanted[self._rows[energy], step.locate(pixels)[0]]] = "repeat"
        return roles.tolist()

    def readings(self) -> Iterator[tuple[Step, bool]]:
        """Yield every step, the open one last, and whether it is closed."""
        yield from ((step, True) for step in self.steps)
        if self.pending is not None:
            yield self.pending, False

    def known(self, energy: int) -> Floats:
        """Return the measured values at one energy over the flat grid, with NaN elsewhere."""
        image = np.full(self.settings.n_pixels, np.nan)
        for step, _ in self.readings():
            if step.request.kind != "repeat" and (row := step.row(energy)) is not None:
                image[step.pixels] = step.values[row]
        return image

    def known_spectrum(self, pixel: int) -> Floats:
        """Return the measured values of one pixel at every energy, with NaN elsewhere."""
        spectrum = np.full(self.settings.energies.size, np.nan)
        for step, _ in self.readings():
            (column,), (present,) = step.locate(np.array([pixel]))
            if present and step.request.kind != "repeat":
                spectrum[step.request.energies] = step.values[:, column]
        return spectrum

    @property
    def planned(self) -> int:
        """Exposures of the closed steps."""
        return sum(int(step.exposures.sum()) for step in self.steps)

    @property
    def fraction(self) -> float:
        """Planned exposures made so far, over those of a full scan."""
        made = self.planned
        if (step := self.pending) is not None:
            good = (step.wanted & ~np.isnan(step.values)).sum(axis=1)
            made += int(np.where(good == step.wanted.sum(axis=1), step.exposures, good).sum())
        return made / self.settings.full_scan

    @property
    def sweeps(self) -> int:
        return sum(step.request.kind == "sweep" for step in self.steps)

    @property
    def _open(self) -> Step:
        if self.pending is None:
            raise RuntimeError("No request is open.")
        return self.pending

    def _lacking(self, energy: int) -> Bools:
        row = self._rows[energy]
        return self._open.wanted[row] & np.isnan(self._open.values[row])

    def _supply(self, step: Step) -> None:
        """Fill in what earlier steps measured."""
        for earlier in self.steps:
            if earlier.request.kind == "repeat":
                continue
            _, rows, their_rows = np.intersect1d(
                step.request.energies, earlier.request.energies, assume_unique=True, return_indices=True
            )
            if rows.size == 0:
                continue
            if step.pixels.size <= earlier.pixels.size:
                theirs, present = earlier.locate(step.pixels)
                ours, theirs = np.flatnonzero(present), theirs[present]
            else:
                ours, present = step.locate(earlier.pixels)
                ours, theirs = ours[present], np.flatnonzero(present)
            step.values[np.ix_(rows, ours)] = earlier.values[np.ix_(their_rows, theirs)]

    def _flights(self, pixels: Ints, needed: Bools) -> tuple[Ints, Ints]:
        breaks = (np.diff(pixels, prepend=-2) != 1) | (pixels % self.settings.shape[1] == 0)
        starts = np.flatnonzero(breaks)
        fly = np.logical_or.reduceat(needed, starts)
        return pixels[starts[fly]], np.diff(starts, append=pixels.size)[fly]
