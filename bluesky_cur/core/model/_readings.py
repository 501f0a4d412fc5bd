"""The sweeps' readings in one region, each beside the maps' values at its place."""

from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..instrument import Alignment, Splines, current_steps
from ..measurements import Ledger, Role, Step
from ._maps import Maps


class Readings:
    """Flat arrays with an entry for each reading, in the order taken. Checks are among them."""

    def __init__(self, ledger: Ledger, alignment: Alignment, maps: Maps) -> None:
        settings = self._settings = ledger.settings
        indices = sorted([*current_steps(ledger, "sweep"), *current_steps(ledger, "repeat")])
        steps = [ledger.steps[index] for index in indices]
        steps = [
            step for step in steps if not step.request.regions.size or maps.label in step.request.regions
        ]
        self.blocks = blocks = [block for step in steps for block in step.blocks.values()]
        self.requests = [step.request for step in steps for _ in step.blocks]
        self.sweeps = [step.request for step in steps if step.request.kind == "sweep"]
        none = np.empty(0, np.intp)
        counts = [block.pixels.size for block in blocks]
        visit = np.repeat(np.arange(len(blocks)), counts)
        pixel = np.concatenate([none, *(block.pixels for block in blocks)])
        values = np.hstack([np.empty((len(settings.signals), 0)), *(block.values for block in blocks)])
        design = np.hstack([np.empty((2, 0)), *(self._design(step) for step in steps)])
        moves = np.array([alignment.motion(block)[:2] for block in blocks]).reshape(-1, 2)

        #: How far each visit was from the grid: 0 on it, and 2 halfway between pixels along both axes.
        self.off_grid: Floats = np.sum(np.sin(np.pi * moves) ** 2, axis=1)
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
        self.energy: Ints = np.array([block.energy for block in blocks], np.intp)[self.visit]
        self.pixel: Ints = pixel[use]
        self.place: Ints = place[use]
        self.role: Ints = design[0, use].astype(np.int8)
        #: The probability that a probe of either kind had of being drawn.
        self.probability: Floats = design[1, use]
        #: (signal, reading), and whether each can be modelled.
        self.values: Floats = values[:, use]
        limits = np.array([[alignment.limit(signal)] for signal in range(len(values))])
        self.good: Bools = np.abs(self.values) < limits
        self._maps = splines.at(y[use], x[use]).T if moves.any() else maps.values
        self._column = np.arange(self.place.size) if moves.any() else self.place

    def maps(self, chosen: Ints | slice) -> Floats:
        """The maps' values at these readings, (map, reading)."""
        return self._maps[:, self._column[chosen]]

    def combined(self, mix: Floats) -> Floats:
        """``mix @ maps(all)``, without copying every map for every reading."""
        return (mix @ self._maps)[:, self._column]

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
    def swept(self) -> Bools:
        """The energies that a sweep has visited."""
        swept = np.zeros(self._settings.energies.size, bool)
        for request in self.sweeps:
            swept[request.energies] = True
        return swept

    @cached_property
    def energy_probabilities(self) -> Floats:
        """Below 1 at the energies of the latest random draw, which stand for those never visited."""
        probabilities = np.ones(self._settings.energies.size)
        for request in [each for each in self.sweeps if each.energy_probabilities.size][-1:]:
            probabilities[request.energies] = request.energy_probabilities
        return np.ones_like(probabilities) if self.swept.all() else probabilities

    @property
    def probes_choose(self) -> bool:
        """Whether the skeleton is so small that the whole probes help to choose the energies."""
        first = self.sweeps[0]
        return self._settings.unit == "line" or first.skeleton.size <= first.probes.size

    @cached_property
    def whole(self) -> Ints:
        """The readings that belong to whole spectra."""
        return np.flatnonzero((self.role == Role.SKELETON) | (self.role == Role.PROBE))

    @cached_property
    def columns(self) -> tuple[Ints, Ints]:
        """For each whole spectrum its last reading; and for each of `whole`, its spectrum."""
        pixels = self.pixel[self.whole]
        _, last, column = np.unique(pixels[::-1], return_index=True, return_inverse=True)
        return self.whole[pixels.size - 1 - last], column[::-1]

    def spectra(self, values: Floats) -> Floats:
        """Arrange a value for each reading as (energy, whole spectrum), with NaN where there is none."""
        last, column = self.columns
        table = np.full((self._settings.energies.size, last.size), np.nan)
        table[self.energy[self.whole], column] = values[self.whole]
        return table

    @cached_property
    def group(self) -> Ints:
        """Numbers each visit to a unit. Its readings are not independent of each other."""
        unit = self.pixel // self._settings.unit_width
        return np.cumsum((np.diff(unit, prepend=-1) != 0) | (np.diff(self.visit, prepend=-1) != 0)) - 1
