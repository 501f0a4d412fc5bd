"""The table of readings: a row for each entry that a sweep or a check read in one region."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from .._tuning import TUNING
from ..instrument import Alignment, Noise, Splines, current_steps
from ..measurements import Ledger, Role, Step
from ._maps import Maps


class Readings:
    """Columns are flat arrays, in the order taken. Each row also has the maps' values at its place."""

    def __init__(self, ledger: Ledger, alignment: Alignment, maps: Maps, noises: Sequence[Noise]) -> None:
        settings = self._settings = ledger.settings
        indices = sorted([*current_steps(ledger, "sweep"), *current_steps(ledger, "repeat")])
        steps = [ledger.steps[index] for index in indices]
        steps = [
            step for step in steps if not step.request.regions.size or maps.label in step.request.regions
        ]
        self.sweeps = [step.request for step in steps if step.request.kind == "sweep"]
        #: For each visit: its block, its energy, and its index in `sweeps`, or -1 for a check.
        self.blocks = blocks = [block for step in steps for block in step.blocks.values()]
        self.visit_energy: Ints = np.array([block.energy for block in blocks], np.intp)
        numbers = [self.sweeps.index(step.request) if step.request in self.sweeps else -1 for step in steps]
        self.visit_sweep: Ints = np.repeat(np.array(numbers, np.intp), [len(step.blocks) for step in steps])

        visit = np.repeat(np.arange(len(blocks), dtype=np.int32), [block.pixels.size for block in blocks])
        pixel = np.concatenate([np.empty(0, np.intp), *(block.pixels for block in blocks)])
        moves = np.array([alignment.motion(block)[:2] for block in blocks]).reshape(-1, 2)
        nearest, use = pixel, np.ones(pixel.size, bool)
        if moves.any():
            y, x = np.divmod(pixel, settings.shape[1]) + moves[visit].T
            grid = np.full((len(maps.values), settings.n_pixels), np.nan)
            grid[:, maps.pixels[maps.valid]] = maps.values[:, maps.valid]
            splines = Splines(grid.reshape(-1, *settings.shape))
            use = splines.covers(y, x)
            nearest = (np.rint(y) * settings.shape[1] + np.rint(x)).astype(np.intp)
        place = np.minimum(np.searchsorted(maps.pixels, nearest), maps.pixels.size - 1)
        use &= (maps.pixels[place] == nearest) & maps.valid[place] & ~ledger.excluded[pixel]

        #: Each reading's index in `blocks`, its energy, the pixel asked for, and its column in the maps.
        self.visit: Ints = visit[use]
        self.energy: Ints = self.visit_energy.astype(np.int16)[self.visit]
        self.pixel: Ints = pixel[use].astype(np.int32)
        self.place: Ints = place[use].astype(np.int32)
        design = np.hstack([np.empty((2, 0)), *(self._design(step) for step in steps)])
        self.role: Ints = design[0, use].astype(np.int8)
        #: The probability that a probe of either kind had of being drawn.
        self.probability: Floats = design[1, use]

        none = np.empty((len(noises), 0))
        #: (signal, reading). Where the bounds are about the sample without noise, a value is the mean of two
        #: readings, and `spread` is half their difference, or NaN if there was one. Otherwise it is zero.
        self.values: Floats = np.hstack([none, *(block.values for block in blocks)])[:, use]
        self.spread: Floats = np.broadcast_to(0.0, self.values.shape)
        if settings.dwell is not None:
            again = (
                block.again.at(block.pixels, slice(None)) if block.again else block.values * np.nan
                for block in blocks
            )
            self._average(np.hstack([none, *again])[:, use], noises)
        #: Whether each can be modelled.
        self.good: Bools = np.abs(self.values) < [[alignment.limit(signal)] for signal in range(len(noises))]
        self._maps = splines.at(y[use], x[use]).T if moves.any() else maps.values
        self._column = np.arange(self.place.size) if moves.any() else self.place

    def maps(self, chosen: Ints | slice, rows: Ints | slice = slice(None)) -> Floats:
        """The values of some maps at some readings, (map, reading)."""
        return self._maps[np.arange(len(self._maps))[rows, None], self._column[chosen]]

    def _average(self, again: Floats, noises: Sequence[Noise]) -> None:
        with np.errstate(invalid="ignore"):
            self.spread = (self.values - again) / 2
        for half, values, noise in zip(self.spread, self.values, noises, strict=True):
            # The first reading had a second look if it was wild, so a spike can only be in the other.
            lower = np.fmin(np.abs(values), np.abs(values - 2 * half))
            variance = noise.variance(lower + noise.unit, self.energy, self.visit_dwell[self.visit])
            half[~(2 * half**2 <= TUNING.spike * variance)] = np.nan
            values -= np.nan_to_num(half)

    def _design(self, step: Step) -> Floats:
        """Each reading's role and probability."""
        request, settings = step.request, self._settings
        pixels = np.concatenate([block.pixels for block in step.blocks.values()])
        roles, probabilities = step.roles(settings, pixels), np.ones(pixels.size)
        units = pixels // settings.unit_width
        probabilities[roles == Role.PROBE] = request.probabilities[
            np.searchsorted(request.probes, units[roles == Role.PROBE])
        ]
        if (scattered := roles == Role.SCATTERED).any():
            rows = np.arange(request.energies.size) * settings.n_pixels
            drawn = np.repeat(rows, request.scattered_counts) + request.scattered
            ours = np.repeat(rows, [block.pixels.size for block in step.blocks.values()]) + units
            probabilities[scattered] = request.scattered_probabilities[
                np.searchsorted(drawn, ours[scattered])
            ]
        return np.array([roles, probabilities])

    @cached_property
    def visit_dwell(self) -> Floats:
        return np.array([block.dwell for block in self.blocks])

    @cached_property
    def visit_passes(self) -> Ints:
        """How many readings each of a visit's values is the mean of."""
        return np.array([1 + bool(self._settings.dwell and block.again) for block in self.blocks], np.intp)

    @cached_property
    def swept(self) -> Bools:
        """The energies that a sweep has visited."""
        return np.isin(np.arange(self._settings.energies.size), self.visit_energy[self.visit_sweep >= 0])

    @cached_property
    def energy_probabilities(self) -> Floats:
        """Below 1 at the energies of the latest random draw, which stand for those never visited."""
        probabilities = np.ones(self._settings.energies.size)
        for request in [each for each in self.sweeps if each.energy_probabilities.size][-1:]:
            probabilities[request.energies] = request.energy_probabilities
        return np.ones_like(probabilities) if self.swept.all() else probabilities

    @cached_property
    def whole(self) -> Ints:
        """The readings that belong to whole spectra."""
        return np.flatnonzero((self.role == Role.SKELETON) | (self.role == Role.PROBE))

    @cached_property
    def columns(self) -> tuple[Ints, Ints]:
        """For each whole spectrum its first reading; and for each of `whole`, its spectrum."""
        _, first, column = np.unique(self.pixel[self.whole], return_index=True, return_inverse=True)
        return self.whole[first], column

    def spectra(self, values: Floats) -> Floats:
        """Arrange a value for each reading as (energy, whole spectrum), with NaN where there is none."""
        first, column = self.columns
        table = np.full((self._settings.energies.size, first.size), np.nan)
        table[self.energy[self.whole], column] = values[self.whole]
        return table

    @cached_property
    def group(self) -> Ints:
        """Numbers each visit to a unit. Its readings are not independent of each other."""
        unit = self.pixel // self._settings.unit_width
        starts = (np.diff(unit, prepend=-1) != 0) | (np.diff(self.visit, prepend=-1) != 0)
        return np.cumsum(starts, dtype=np.int32) - 1
