"""What there is to see of a scan, finished or not. It reads the record's outcome, and fits nothing."""

from dataclasses import dataclass
from functools import cached_property
from math import nan

import numpy as np
from scipy.ndimage import map_coordinates

from ..core._arrays import Floats, Ints
from ..core._record import Record
from ..core._settings import Settings
from ..core.readings import Block, Ledger, Request, Role, Step, price


@dataclass(frozen=True, eq=False)
class Probe:
    """One pixel of the panel. `measured` is NaN at the energies where it has not been read."""

    name: str
    pixel: int
    measured: Floats
    #: From a fit that saw nothing of this probe. None while its sweep is under way.
    predicted: Floats | None = None


class Glimpse:
    """One signal of a record. No array is larger than the measured values or a few images."""

    def __init__(self, record: Record, signal: int) -> None:
        self.settings = record.settings
        self._record, self._signal, self._ledger = record, signal, record.ledger
        self._cube, self._outcome = record.cubes[signal], record.outcome.signals[signal]
        #: Indices of the energies whose images are finished.
        self.imaged: Ints = record.imaged
        fitted = self._ledger.steps[: record.outcome.steps]
        #: Whether there are spectra as well as images. With images alone, straight lines join those.
        self.modelled = bool(self._outcome.models) and any(step.request.kind == "sweep" for step in fitted)

    @cached_property
    def mean_spectrum(self) -> Floats:
        """The model's mean over pixels. NaN before the first images are finished."""
        return self._cube.mean_spectrum if self._outcome.models else np.full(self.settings.energies.size, nan)

    @cached_property
    def swept(self) -> Ints:
        """The energies at which finished sweeps read the panel."""
        return np.unique(np.array([block.energy for block in self._ledger.standing("sweep")], np.intp))

    @cached_property
    def unvisited(self) -> Ints:
        """The energies with no reading in the model. A test image has no part in it."""
        imaged = np.array([block.energy for block in self._ledger.standing("image")], np.intp)
        return np.setdiff1d(self.settings.ascending, np.union1d(imaged, self.swept))

    @cached_property
    def energy(self) -> int | None:
        """Of the energies not imaged, the one that differs most from the pre-edge; else the latest image."""
        if self.modelled and self.imaged.size < self.settings.energies.size:
            rise = np.abs(self.mean_spectrum - self.mean_spectrum[self.settings.ascending[0]])
            rise[self.imaged] = -1
            return int(rise.argmax())
        if (step := self._ledger.pending) and step.request.kind == "image":
            begun = [block.energy for block in step.blocks.values() if block.read.any()]
            return begun[-1] if begun else int(step.request.energies[0])
        return int(self.imaged[-1]) if self.imaged.size else None

    @property
    def image_is_measured(self) -> bool:
        return not self.modelled or self.energy in self.imaged

    def image(self) -> Floats:
        """The image at `energy`, (y, x). It may be partly taken."""
        if self.energy is None:
            return np.full(self.settings.shape, nan)
        if self.image_is_measured:
            flat = self._record.readings(self.energy, self._signal)
        else:
            flat = self._cube.image(self.energy)
        return np.where(np.isfinite(flat), flat, nan).reshape(self.settings.shape)

    def marks(self) -> dict[str, Ints]:
        """The panel's pixels: those chosen, those drawn, and those that a sweep under way is adding."""
        roles = np.full(self.settings.n_pixels, -1)
        for step in (step for step in self._ledger.steps if step.request.kind == "sweep"):
            pixels = self._ledger.places(step.request)
            roles[pixels] = step.roles(self.settings, pixels)
        adding = self._ledger.places(self._open_sweep.request) if self._open_sweep else np.empty(0, np.intp)
        return {
            "chosen": np.flatnonzero(roles == Role.SKELETON),
            "probes": np.flatnonzero(roles == Role.PROBE),
            "unfinished": adding[roles[adding] < 0],
        }

    @cached_property
    def probes(self) -> list[Probe]:
        """The worst and the median probe, or else two pixels of the sweep under way."""
        if self._outcome.examples.size:
            blocks, found = self._ledger.standing("sweep"), []
            for name, row in zip(("worst", "median"), self._outcome.examples[::-1], strict=False):
                found.append(Probe(name, int(row[0]), self._readings(int(row[0]), blocks), row[1:]))
            return found
        if not (step := self._open_sweep) or not (pixels := self._ledger.places(step.request)).size:
            return []
        chosen = np.unique(pixels[[pixels.size // 3, 2 * pixels.size // 3]]).tolist()
        return [Probe("probe", pixel, self._readings(pixel, [*step.blocks.values()])) for pixel in chosen]

    def steering(self) -> Floats:
        """The stage's (dy, dx) at each visit that has begun since the last outcome, (visit, 2)."""
        later = self._ledger.all_steps()[self._record.outcome.steps :]
        shifts = [block.shift for step in later for block in step.blocks.values() if block.exposures]
        return np.array(shifts, float).reshape(-1, 2)

    def half_widths(self, target: str) -> Floats | None:
        """Half of each pixel's interval, (component, y, x), if the scan has mapped this target of its."""
        found = self._record.outcome.maps.get(target)
        return found.half_widths.reshape(-1, *self.settings.shape) if found else None

    @property
    def _open_sweep(self) -> Step | None:
        step = self._ledger.pending
        return step if step and step.request.kind == "sweep" else None

    def _readings(self, pixel: int, visits: list[Block]) -> Floats:
        """The mean of a pixel's readings at each energy, by their dwell."""
        sums, dwells = np.zeros((2, self.settings.energies.size))
        for block in visits:
            for part in block.passes:
                if np.isfinite(value := part.at(np.array([pixel]), self._signal)[0]):
                    sums[block.energy] += (value - self._displacement(block, pixel)) * block.dwell
                    dwells[block.energy] += block.dwell
        return sums / np.where(dwells > 0, dwells, nan)

    def _displacement(self, block: Block, pixel: int) -> float:
        """What a visit read more at this pixel because the sample had moved, by the cube."""
        alignment, shape = self._record.outcome.alignment, self.settings.shape
        if block.step >= self._record.outcome.steps or not alignment.shift(block).any():
            return 0.0
        image, place = self._cube.image(block.energy), alignment.places(block, np.array([pixel]), shape)
        return float(map_coordinates(image.reshape(shape), place, order=1, mode="nearest")[0] - image[pixel])


def planned(settings: Settings, request: Request) -> tuple[float, float]:
    """A request's dose, and its time at the scan's prices, for a reader that keeps no readings."""
    return price(Ledger(settings), request)
