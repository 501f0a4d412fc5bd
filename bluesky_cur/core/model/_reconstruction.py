"""A signal's cube, from the measurements and a model, without ever holding all of it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..instrument import Alignment, current_images, current_visits
from ..measurements import Block, Ledger
from ._maps import Maps
from ._model import Model

_CHUNK = 2**22


class Reconstruction:
    """`models`, by region, were fitted to the first `steps` steps. Images are flat over the grid.

    An entry that was read keeps its first reading, unless the scan is registered or chose its dwell.
    """

    def __init__(
        self, ledger: Ledger, steps: int, alignment: Alignment, models: Mapping[int, Model], signal: int
    ) -> None:
        ledger = alignment.restored(ledger)
        self._ledger, self._alignment, self._models, self._signal = ledger, alignment, models, signal
        self._settings = ledger.settings
        self._fitted = ledger.copy(closed=True)
        self._fitted.steps = ledger.steps[:steps]
        self.keeps_readings = not alignment.registered and ledger.settings.dwell is None

    def image(self, energy: int) -> Floats:
        image = np.full(self._settings.n_pixels, np.nan)
        for label, maps in self.maps.items():
            model = self._models[label]
            predicted = model.coefficients[:, energy] @ maps.values + model.offset[energy]
            image[maps.pixels] = np.where(maps.valid, predicted, np.nan)
        if not self.keeps_readings:
            image[self.saturated(energy)] = np.nan
        else:
            known = self.known(energy)
            image = np.where(np.isnan(known), image, np.where(np.isinf(known), np.nan, known))
        image[self._ledger.excluded] = np.nan
        return image

    def known(self, energy: int, signal: int | None = None) -> Floats:
        """The readings at one energy, each at its nearest pixel of the sample, with NaN elsewhere."""
        image = np.full(self._settings.n_pixels, np.nan)
        for block in reversed(self._standing[energy]):
            pixels, use = self._placed(block)
            image[pixels] = self._alignment.values(block, self._signal if signal is None else signal)[use]
        return image

    def measured(self, energy: int) -> Bools:
        measured = np.zeros(self._settings.n_pixels, bool)
        for block in self._all[energy]:
            measured[self._placed(block)[0]] = True
        return measured & ~self._ledger.excluded & self._settings.region

    def saturated(self, energy: int) -> Bools:
        return np.isinf(self.known(energy))

    def linear(self, functionals: Floats, pixels: Ints) -> Iterator[tuple[slice, Floats]]:
        """Yield ``functionals @ spectra`` for these ascending pixels, part by part."""
        entry_pixel, entry_energy, change = self._changes
        size = max(_CHUNK // len(functionals), 1)
        for start in range(0, pixels.size, size):
            part = pixels[start : start + size]
            found = np.full((len(functionals), part.size), np.nan)
            for label, maps in self.maps.items():
                model, columns = self._models[label], _columns(maps.pixels, part)
                ours = np.flatnonzero((columns >= 0) & maps.valid[columns] & ~self._ledger.excluded[part])
                found[:, ours] = (functionals @ model.coefficients.T) @ maps.values[:, columns[ours]]
                found[:, ours] += (functionals @ model.offset)[:, None]
            entries = np.arange(*np.searchsorted(entry_pixel, [part[0], part[-1] + 1]))
            columns = _columns(part, entry_pixel[entries])
            entries, columns = entries[columns >= 0], columns[columns >= 0]
            for row, functional in zip(found, functionals, strict=True):
                weights = functional[entry_energy[entries]]
                row += np.bincount(columns, np.where(weights != 0, weights * change[entries], 0), part.size)
            yield slice(start, start + part.size), found

    def spectrum(self, pixel: int) -> Floats:
        spectrum = np.full(self._settings.energies.size, np.nan)
        for label, maps in self.maps.items():
            (column,), model = _columns(maps.pixels, np.array([pixel])), self._models[label]
            if column >= 0 and maps.valid[column]:
                spectrum = maps.values[:, column] @ model.coefficients + model.offset
        for energy, blocks in list(self._standing.items()):
            for block in reversed(blocks):
                pixels, use = self._placed(block)
                if (column := _columns(pixels, np.array([pixel]))[0]) >= 0:
                    value = self._alignment.values(block, self._signal)[use][column]
                    if np.isinf(value) or self.keeps_readings:
                        spectrum[energy] = np.nan if np.isinf(value) else value
        return spectrum * np.nan if self._ledger.excluded[pixel] else spectrum

    @cached_property
    def maps(self) -> dict[int, Maps]:
        """By region. The model's images are the cube's own, so they too hold an entry's first reading."""
        found = {label: Maps(self._fitted, self._alignment, label) for label in self._models}
        for label, maps in found.items():
            if (denoising := self._models[label].denoising) is not None:
                maps.values[maps.rows(self._signal)] -= denoising.removed(maps, self._signal)
            for row in range(maps.n_images * self.keeps_readings):
                signal, index = divmod(row, maps.energies.size)
                known = self.known(maps.energies[index], signal)[maps.pixels]
                use = maps.valid & (np.abs(known) < self._alignment.limit(signal))
                maps.values[row, use] = known[use]
        return {label: maps for label, maps in found.items() if maps.energies.size}

    @cached_property
    def _changes(self) -> tuple[Ints, Ints, Floats]:
        """The entries where the cube is not the model: pixel (ascending), energy, and the difference."""
        found = [np.empty((3, 0))]
        for label, maps in self.maps.items():
            model = self._models[label]
            for energy in list(self._standing):
                pixels, values = self._first_readings(energy, maps)
                columns = _columns(maps.pixels, pixels)
                change = (
                    values - model.coefficients[:, energy] @ maps.values[:, columns] - model.offset[energy]
                )
                change = np.where(np.isinf(values), np.nan, change * self.keeps_readings)
                found.append(
                    np.array([pixels, np.full(pixels.size, energy), change])[
                        :, (columns >= 0) & (change != 0)
                    ]
                )
        pixel, energy, change = np.hstack(found)
        order = np.argsort(pixel, kind="stable")
        return pixel[order].astype(np.intp), energy[order].astype(np.intp), change[order]

    def _first_readings(self, energy: int, maps: Maps) -> tuple[Ints, Floats]:
        if energy in maps.energies:
            pixels = maps.pixels[maps.patched]
            return pixels, self.known(energy)[pixels]
        placed = [(block, *self._placed(block)) for block in self._standing[energy]]
        pixels = np.concatenate([np.empty(0, np.intp), *(each for _, each, _ in placed)])
        values = [self._alignment.values(block, self._signal)[use] for block, _, use in placed]
        pixels, first = np.unique(pixels, return_index=True)
        return pixels, np.concatenate([np.empty(0), *values])[first]

    @cached_property
    def _all(self) -> dict[int, list[Block]]:
        found: dict[int, list[Block]] = defaultdict(list)
        for block in self._ledger.blocks():
            found[block.energy] += [block] if block.lock is None else [block.lock, block]
        return found

    @cached_property
    def _standing(self) -> dict[int, list[Block]]:
        """The blocks that nothing has replaced or rejected, by energy, earliest first."""
        fitted, found = self._fitted, defaultdict(list)
        blocks = [block for label in self._settings.regions for block in current_images(fitted, label)]
        blocks += [*current_visits(fitted, "sweep"), *current_visits(fitted, "repeat")]
        later = self._ledger.all_steps()[len(fitted.steps) :]
        blocks += [block for step in later for block in step.blocks.values()]
        for block in sorted(dict.fromkeys(blocks), key=lambda block: block.step):
            if block.step not in self._alignment.rejected:
                found[block.energy].append(block)
        return found

    def _placed(self, block: Block) -> tuple[Ints, Bools]:
        """The nearest pixels of the sample to a block's readings, and which readings those are."""
        use, motion = block.read, self._alignment.motion(block)
        if block.step >= len(self._fitted.steps) or np.abs(motion).sum() < 0.5:
            return block.pixels[use], use
        (ny, nx), (y, x) = self._settings.shape, np.divmod(block.pixels, self._settings.shape[1])
        y, x = np.rint([y, x] + motion[:2, None] + motion[2:, None] * (y / (ny - 1) - 0.5)).astype(np.intp)
        use &= (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
        return (y * nx + x)[use], use


def _columns(ascending: Ints, pixels: Ints) -> Ints:
    """Each pixel's place in an ascending list, or -1."""
    if not ascending.size:
        return np.full(pixels.size, -1)
    columns = np.minimum(np.searchsorted(ascending, pixels), ascending.size - 1)
    return np.where(ascending[columns] == pixels, columns, -1)
