"""What there is to see of a scan, finished or not. It reads the stored outcome, and fits nothing."""

from dataclasses import dataclass
from functools import cached_property
from math import nan

import numpy as np

from ._arrays import Floats, Ints
from ._record import Record
from ._settings import Settings
from .instrument import current_steps
from .readings import Ledger, Request, Role, Step, price


@dataclass(frozen=True, eq=False)
class Probe:
    """One pixel of a whole probe. Its spectra are NaN at the energies where it has not been read."""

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
        #: Whether there are both images and spectra to reconstruct from.
        self.modelled = any(step.request.kind == "sweep" for step in fitted) and any(
            maps.valid.any() for maps in self._cube.maps.values()
        )

    @cached_property
    def mean_spectrum(self) -> Floats:
        """The cube's mean over pixels. Before there is a model, NaN between the images."""
        total, count = np.zeros(self.settings.energies.size), 0
        for label, maps in self._cube.maps.items():
            model, size = self._outcome.models[label], int(maps.valid.sum())
            total += maps.values.sum(axis=1) @ model.coefficients + size * model.offset
            count += size
            for energy in range(total.size * self._cube.keeps_readings):
                read = self._cube.known(energy)[maps.pixels]
                at = np.flatnonzero(np.isfinite(read) & maps.valid)
                predicted = model.coefficients[:, energy] @ maps.values[:, at] + model.offset[energy]
                total[energy] += np.sum(read[at] - predicted)
        known = [energy for maps in self._cube.maps.values() for energy in maps.energies]
        return np.where(self.modelled | np.isin(np.arange(total.size), known), total / (count or nan), nan)

    @cached_property
    def energy(self) -> int | None:
        """Of the energies not imaged, the one that differs most from the pre-edge; else the latest image."""
        if self.modelled and self.imaged.size < self.settings.energies.size:
            rise = np.abs(self.mean_spectrum - self.mean_spectrum[self.settings.ascending[0]])
            rise[self.imaged] = -1
            return int(rise.argmax())
        if (step := self._ledger.pending) and step.request.kind == "image":
            return int(step.request.energies[0])
        return int(self.imaged[-1]) if self.imaged.size else None

    @property
    def image_is_measured(self) -> bool:
        return not self.modelled or self.energy in self.imaged

    def image(self) -> Floats:
        """The image at `energy`, (y, x). It may be partly taken."""
        if self.energy is None:
            return np.full(self.settings.shape, nan)
        flat = self._cube.known(self.energy) if self.image_is_measured else self._cube.image(self.energy)
        return np.where(np.isfinite(flat), flat, nan).reshape(self.settings.shape)

    def marks(self) -> dict[str, Ints]:
        """The pixels that sweeps have exposed, by role, and the whole spectra of a sweep under way."""
        roles = np.full(self.settings.n_pixels, -1)
        for step in self._sweeps:
            pixels = np.unique(np.concatenate([block.pixels for block in step.blocks.values()]))
            theirs = step.roles(self.settings, pixels)
            use = (theirs != Role.SCATTERED) | (roles[pixels] < 0)
            roles[pixels[use]] = theirs[use]
        roles[self._ledger.excluded] = -1
        open_units = self._open_sweep.request.whole if self._open_sweep else np.empty(0, np.intp)
        return {
            "scattered": np.flatnonzero(roles == Role.SCATTERED),
            "skeleton": np.flatnonzero(roles == Role.SKELETON),
            "probes": np.flatnonzero(roles == Role.PROBE),
            "unfinished": self.settings.pixels_of(open_units),
        }

    @cached_property
    def probes(self) -> list[Probe]:
        """The worst and the median whole probe, or else two pixels of the latest sweep's probes."""
        if stored := self._outcome.probes:
            named = zip(("worst", "median"), reversed(stored), strict=False)
            return [Probe(name, at, self._readings(at, self._sweeps), curve) for name, (at, curve) in named]
        latest = [self._open_sweep] if self._open_sweep else self._sweeps[-1:]
        if not latest or not (pixels := self.settings.pixels_of(latest[0].request.probes)).size:
            return []
        chosen = np.unique(pixels[[pixels.size // 3, 2 * pixels.size // 3]]).tolist()
        return [Probe("probe", pixel, self._readings(pixel, latest)) for pixel in chosen]

    def steering(self) -> Floats:
        """The stage's (dy, dx) at each visit that has begun since the last outcome, (visit, 2)."""
        later = self._ledger.all_steps()[self._record.outcome.steps :]
        shifts = [block.shift for step in later for block in step.blocks.values() if block.exposures]
        return np.array(shifts, float).reshape(-1, 2)

    def half_widths(self, target: str) -> Floats | None:
        """Half of each pixel's interval, (component, y, x), if the scan has assessed this target of its."""
        found = self._record.outcome.maps.get(target)
        return found.half_widths.values.reshape(-1, *self.settings.shape) if found else None

    @cached_property
    def _sweeps(self) -> list[Step]:
        return [self._ledger.steps[index] for index in current_steps(self._ledger, "sweep")]

    @property
    def _open_sweep(self) -> Step | None:
        step = self._ledger.pending
        return step if step and step.request.kind == "sweep" else None

    def _readings(self, pixel: int, sweeps: list[Step]) -> Floats:
        spectrum = np.full(self.settings.energies.size, nan)
        for step in sweeps:
            if pixel // self.settings.unit_width in step.request.whole:
                for energy, block in step.blocks.items():
                    (column,), (present,) = block.locate(np.array([pixel]))
                    if present and np.isfinite(value := block.values[self._signal, column]):
                        spectrum[energy] = value
        return spectrum


def planned(settings: Settings, request: Request) -> tuple[float, float]:
    """A request's dose, and its time at the scan's prices, for a reader that keeps no readings."""
    return price(Ledger(settings), request)
