"""The record of what was asked for and what was measured."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import isclose

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Bools, Floats, Ints, locate
from .._settings import Settings
from ._prior import Prior
from ._request import Request, Role
from ._sampling import GOLDEN
from ._tally import Tally

#: Two readings of one entry that differ by more than this share are not the same but for noise.
_WILD = 0.25
#: What rounding may add to a sum of dwells.
ROUNDING = 1e-12


@dataclass(eq=False)
class Block:
    """The readings of one visit to one energy."""

    step: int
    energy: int
    #: Ascending. The stage was sent to these pixels plus `shift`.
    pixels: Ints
    #: (signal, pixel): NaN where nothing good has been read, and +inf where the reading saturated.
    values: Floats
    #: (dy, dx) in pixels.
    shift: tuple[float, float] = (0.0, 0.0)
    #: Exposures that the method asked for, second readings among them.
    exposures: int = 0
    #: The pixels that had a second look, and those that were read to find the sample, with what they gave.
    looks: list[int] = field(default_factory=list)
    lock: "Block | None" = None
    #: When each value was read, in seconds since 1970. A simulation has none.
    times: Floats | None = None
    #: Of each exposure, as a share of the full dwell.
    dwell: float = 1.0
    #: The pixels that are read a second time, with what they gave.
    again: "Block | None" = None

    @property
    def read(self) -> Bools:
        return ~np.asarray(np.isnan(self.values).any(axis=0))

    @property
    def passes(self) -> list["Block"]:
        """The first readings, and any second ones."""
        return [self] if self.again is None else [self, self.again]

    @property
    def kept(self) -> int:
        """How many exposures gave a value."""
        return sum(int(part.read.sum()) for part in (*self.passes, self.lock) if part) + len(self.looks)

    def locate(self, pixels: Ints) -> tuple[Ints, Bools]:
        """Return each pixel's column, and whether the block has that pixel at all."""
        return locate(self.pixels, pixels)

    def at(self, pixels: Ints, signal: int | slice) -> Floats:
        """The values at these pixels, with NaN where the block has none."""
        if pixels is self.pixels:
            return self.values[signal]
        columns, present = self.locate(pixels)
        values = self.values if self.pixels.size else np.full((len(self.values), 1), np.nan)
        return np.where(present, values[signal, columns], np.nan)

    def copy(self) -> "Block":
        lock, again = (part and part.copy() for part in (self.lock, self.again))
        times = None if self.times is None else self.times.copy()
        values, looks = self.values.copy(), list(self.looks)
        return replace(self, values=values, looks=looks, lock=lock, again=again, times=times)

    def stamp(self, columns: Ints, times: ArrayLike) -> None:
        if self.times is None:
            self.times = np.full(self.pixels.size, np.nan)
        self.times[columns] = times


@dataclass(frozen=True, eq=False)
class Step:
    """A request, and a block for each of its energies."""

    request: Request
    blocks: dict[int, Block]

    def roles(self, settings: Settings, pixels: Ints) -> Ints:
        """Say what each pixel is to this step."""
        request = self.request
        if request.kind != "sweep":
            return np.full(pixels.size, Role[request.kind.upper()])
        chosen = np.isin(pixels // settings.unit_width, request.skeleton)
        return np.where(chosen, Role.SKELETON, Role.PROBE)


class Ledger:
    """The steps of one scan. Open a request, record its values, close it.

    Only measured values are held, never the dense cube. Closed steps do not change.
    """

    def __init__(self, settings: Settings, prior: Prior | None = None) -> None:
        self.settings, self.prior = settings, prior
        self.steps: list[Step] = []
        self.pending: Step | None = None
        #: Pixels that stayed bad in some step. They are neither fitted nor measured again.
        self.excluded: Bools = np.zeros(settings.n_pixels, bool)
        #: Exposures repeated after an interruption, a lost beam or a value that is not finite.
        self.retakes = 0
        #: How many steps had been opened at each break: a pause, or the start of a run that carries on.
        self.breaks: list[int] = []
        self.tally = Tally.empty(settings.n_pixels)
        #: The room to leave at a pixel for the beam between readings, by the latest visit of each kind.
        self.usual_stray: dict[str, float] = {}
        #: The signals whose amplifier reads negative. Their values are kept with the sign changed.
        self.inverted: list[int] = []

    def copy(self, settings: Settings | None = None, *, closed: bool = False) -> "Ledger":
        """Return an independent ledger, optionally under new settings or without the open step."""
        twin = copy.copy(self)
        twin.settings = settings or self.settings
        twin.steps, twin.breaks, twin.pending = list(self.steps), list(self.breaks), None
        if self.pending is not None and not closed:
            blocks = {energy: block.copy() for energy, block in self.pending.blocks.items()}
            twin.pending = Step(self.pending.request, blocks)
        twin.tally = copy.deepcopy(self.tally)
        return twin

    def places(self, request: Request) -> Ints:
        """The pixels to expose at each energy of a request, in ascending order."""
        settings = self.settings
        pixels = settings.pixels if request.kind == "image" else settings.pixels_of(request.units)
        use = ~self.excluded[pixels] & ~np.isin(pixels // settings.unit_width, request.spared)
        if request.regions.size and settings.labels is not None:
            use &= np.isin(settings.labels.ravel()[pixels], request.regions)
        return pixels if use.all() else pixels[use]

    def visits(self, request: Request) -> Iterator[tuple[int, Ints, Ints, float]]:
        """Yield each energy of a request with its pixels, those that are read twice, and the dwell."""
        width = self.settings.shape[1] if request.kind == "image" else self.settings.unit_width
        pixels = self.places(request)
        unit = np.cumsum(np.diff(pixels // width, prepend=-1) > 0) if request.again else None
        for row, energy in enumerate(request.energies.tolist()):
            twice = pixels[:0]
            if unit is not None:  # An even comb of units, which begins elsewhere at each energy.
                twice = pixels[(GOLDEN * energy + request.again * unit) % 1 < request.again]
            yield energy, pixels, twice, request.dwell(row)

    def open(self, request: Request) -> None:
        if self.pending is not None:
            raise RuntimeError("A request was opened before the last one was closed.")
        blocks = {}
        for energy, pixels, twice, dwell in self.visits(request):
            blocks[energy] = block = self._block(energy, pixels, dwell)
            block.again = self._block(energy, twice, dwell) if twice.size else None
        self.pending = Step(request, blocks)

    def record(
        self,
        energy: int,
        pixels: ArrayLike,
        values: ArrayLike,
        *,
        role: int | None = None,
        shift: tuple[float, float] = (0.0, 0.0),
        retake: bool = False,
    ) -> None:
        """Count exposures of the open request, and keep their values."""
        size = np.size(pixels)
        self.count(energy, 0 if retake else size, size if retake else 0)
        self.spend(energy, np.asarray(pixels, np.intp), self._open.blocks[energy].dwell)
        self.keep(energy, pixels, values, role=role, shift=shift)

    def spend(self, energy: int, pixels: Ints, dwell: float) -> None:
        """Note that the beam was on these pixels for this share of the full dwell."""
        self.tally.dose[pixels] += self.settings.dose(energy, dwell)

    def spares(self, energy: int, pixels: Ints, dwell: float) -> Bools:
        """Which pixels can take this share of the full dwell within a `max_dose` that was given.

        A request is planned to fit. But retakes are not planned, and may use up what it counted on. With no
        `max_dose` they go ahead, as they would in a full scan.
        """
        limit = np.inf if self.settings.max_dose is None else self.settings.pixel_budget * (1 + ROUNDING)
        return self.received(pixels) + self.settings.dose(energy, dwell) <= limit

    def received(self, pixels: Ints | slice = slice(None)) -> Floats:
        """What counts against the pixels' limit. A `max_dose` that was given covers all of the beam."""
        return self.tally.dose[pixels] + self.tally.stray[pixels] * (self.settings.max_dose is not None)

    def count(self, energy: int, planned: int, retakes: int) -> None:
        """Count exposures, whatever they gave. Planned ones belong to the open request."""
        self.retakes += retakes
        if planned:
            self._open.blocks[energy].exposures += planned

    def keep(
        self,
        energy: int,
        pixels: ArrayLike,
        values: ArrayLike,
        *,
        role: int | None = None,
        shift: tuple[float, float] = (0.0, 0.0),
        time: ArrayLike | None = None,
    ) -> None:
        """Keep values of the open request. They are (signal, pixel), or flat for one signal.

        A good reading replaces an earlier one, but a second look does so only if it contradicts it.
        Pixels that the request does not have, such as a flown line passes over, are left out.
        """
        block, where = self._open.blocks[energy], np.atleast_1d(np.asarray(pixels, np.intp))
        readings = np.array(values, float).reshape(len(self.settings.signals), where.size)
        if role == Role.LOCK:
            block.lock = self._widened(block.lock or self._block(energy, where[:0], block.dwell), where)
            block = block.lock
        elif role == Role.AGAIN:
            block = block.again or self._block(energy, where[:0], block.dwell)
        columns, use = block.locate(where)
        use &= (readings > -np.inf).all(axis=0)
        if role == Role.LOOK:
            block.looks += where.tolist()
            first = block.values[:, columns]
            with np.errstate(invalid="ignore"):
                use &= (np.abs(readings - first) > _WILD * np.abs(first)).any(axis=0)
        block.values[:, columns[use]] = readings[:, use]
        block.shift = shift
        if time is not None:
            block.stamp(columns[use], np.asarray(time)[use] if np.ndim(time) else time)

    def retime(self, energy: int, dwell: float) -> None:
        """Take the dwell that the devices made of the one that the open request asked for."""
        block = self._open.blocks[energy]
        if not isclose(block.dwell, dwell):
            for part in filter(None, (block, block.again, block.lock)):
                part.dwell = dwell

    def withdraw(self, energy: int, pixels: Ints) -> None:
        """Forget readings of the open request that have since been found bad."""
        block = self._open.blocks[energy]
        for part in block.passes:
            columns, present = part.locate(pixels)
            part.values[:, columns[present]] = np.nan

    def close(self) -> None:
        """End the open request. Pixels that still lack a value are excluded from here on."""
        self._exclude(self._open)
        self.steps.append(self._open)
        self.pending = None
        if len(self.tally.peaks) < len(self.steps):  # An inherited step brings its own.
            self.tally.peaks.append(float((self.tally.dose + self.tally.stray).max()))

    def reopen(self, index: int) -> None:
        """Go back into a closed step. Later steps rested on it, so their exposures become retakes."""
        step, *later = self.all_steps()[index:]
        self.retakes += sum(block.exposures for each in later for block in each.blocks.values())
        self.steps, self.excluded = self.steps[:index], np.zeros_like(self.excluded)
        self.pending = Step(step.request, {energy: block.copy() for energy, block in step.blocks.items()})
        del self.tally.peaks[index:]
        self.breaks = [min(opened, index + 1) for opened in self.breaks]
        for each in self.steps:
            self._exclude(each)

    def write_off(self) -> None:
        """Count as retakes the open step's exposures that gave nothing: whoever carries on repeats them."""
        for block in self.pending.blocks.values() if self.pending else ():
            wasted = max(block.exposures - block.kept, 0)
            block.exposures -= wasted
            self.retakes += wasted

    def confine(self) -> None:
        """Drop from the open step what it has yet to read outside the mask, which may have shrunk."""
        for block in self.pending.blocks.values() if self.pending else ():
            for part in block.passes:
                use = part.read | self.settings.region[part.pixels]
                part.pixels, part.values = part.pixels[use], part.values[:, use]
                part.times = None if part.times is None else part.times[use]

    def mark_break(self) -> None:
        """Note that time has passed in which anything may have happened to the sample."""
        self.breaks.append(len(self.steps) + (self.pending is not None))

    def missing(self, energy: int) -> Ints:
        """Return the pixels that the open request still needs at this energy, in raster order."""
        block = self._open.blocks[energy]
        return block.pixels[~block.read]

    def all_steps(self) -> list[Step]:
        """Every step, the open one last."""
        return self.steps if self.pending is None else [*self.steps, self.pending]

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks of all steps in the order of their visits."""
        for step in self.all_steps():
            yield from step.blocks.values()

    def standing(self, kind: str, label: int | None = None) -> list[Block]:
        """The finished visits of a kind that no later one has set aside: those to a region, or to any."""
        labels = set(self.settings.regions) if label is None else {label}
        replaced: dict[int, set[int]] = defaultdict(set)
        found = []
        for step in reversed(self.steps):
            request = step.request
            if request.kind != kind or request.test:
                continue
            covered = set(filter(request.covers, labels))
            for block in reversed(step.blocks.values()):
                if covered - replaced[block.energy]:
                    found.append(block)
                if request.replaces:
                    replaced[block.energy] |= covered
        return found[::-1]

    @property
    def dose(self) -> float:
        """The sum of `doses` inside the mask."""
        return float(self.tally.dose.sum(where=self.settings.region))

    def doses(self, *, finished: bool = False) -> Floats:
        """Each pixel's dose in full dwells; with `finished`, as it will be once the open step is."""
        doses = self.tally.dose.copy()
        for block in self.pending.blocks.values() if self.pending and finished else ():
            for part in block.passes:
                doses[part.pixels[~part.read]] += self.settings.dose(block.energy, block.dwell)
        return doses

    def peak_doses(self) -> list[float]:
        """The dose of the most exposed pixel after each closed step, over what a full scan gives it."""
        return [peak / self.settings.energies.size for peak in self.tally.peaks]

    def stray_doses(self) -> Floats:
        """The beam that each pixel had between readings, over a full scan's dose. NaN if it was not timed."""
        if self.settings.dwell is None and not self.tally.stray.any():
            return np.full(self.settings.shape, np.nan)
        return self.tally.stray.reshape(self.settings.shape) / self.settings.energies.size

    @property
    def fraction(self) -> float:
        """The dose over that of a full scan."""
        return self.dose / self.settings.full_scan

    @property
    def sweeps(self) -> int:
        return sum(step.request.kind == "sweep" for step in self.steps)

    @property
    def _open(self) -> Step:
        if self.pending is None:
            raise RuntimeError("No request is open.")
        return self.pending

    def _exclude(self, step: Step) -> None:
        if not step.request.repeats.size:
            lacking = np.concatenate([block.pixels[~block.read] for block in step.blocks.values()])
            if lacking.size:
                self.excluded = self.excluded.copy()
                self.excluded[lacking] = True

    def _block(self, energy: int, pixels: Ints, dwell: float) -> Block:
        values = np.full((len(self.settings.signals), pixels.size), np.nan)
        return Block(len(self.steps), energy, pixels, values, dwell=dwell)

    def _widened(self, block: Block, pixels: Ints) -> Block:
        wider = self._block(block.energy, np.union1d(block.pixels, pixels), block.dwell)
        columns = wider.locate(block.pixels)[0]
        wider.values[:, columns] = block.values
        if block.times is not None:
            wider.stamp(columns, block.times)
        return wider
