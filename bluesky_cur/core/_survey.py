"""A ledger's closed steps, arranged as images and spectra."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._arrays import Bools, Floats, Ints
from ._ledger import Ledger, Step
from ._settings import Settings

_BLOCK = 32768  # pixels handled at once, which bounds temporary memory


@dataclass(frozen=True, eq=False)
class Spectra:
    """The measured spectra. A column is a pixel; excluded pixels are left out."""

    #: (energy, column)
    values: Floats
    #: Each column's place in `Settings.pixels`.
    places: Ints
    #: Each column's probe number, or -1 in the skeleton. A probe's columns are adjacent.
    probe: Ints
    #: Each probe's inclusion probability.
    probabilities: Floats
    #: How many times probes have been drawn.
    draws: int

    @classmethod
    def of(cls, ledger: Ledger) -> "Spectra":
        settings = ledger.settings
        sweeps = [step for step in ledger.steps if step.request.kind == "sweep"]
        draws = [step.request for step in sweeps if step.request.probes.size]
        pixels = np.concatenate([np.empty(0, np.intp), *(step.pixels for step in sweeps)])
        good = ~ledger.excluded[pixels]
        units = pixels // settings.unit_width
        probe, probabilities = np.full(pixels.size, -1), np.empty(0)
        if draws:
            drawn = np.isin(units, draws[-1].probes)
            kept, probe[drawn & good] = np.unique(units[drawn & good], return_inverse=True)
            probabilities = draws[-1].probabilities[np.searchsorted(draws[-1].probes, kept)]
            # The probes that remain stand in for the pixels that were lost.
            probabilities = probabilities * (drawn & good).sum() / drawn.sum()
        places = np.searchsorted(settings.pixels, pixels[good])
        return cls(_side_by_side(ledger, sweeps), places, probe[good], probabilities, len(draws))

    @property
    def n_probes(self) -> int:
        return self.probabilities.size

    @cached_property
    def is_probe(self) -> Bools:
        return self.probe >= 0

    @cached_property
    def squared_norms(self) -> Floats:
        return np.einsum("ij,ij->j", self.values, self.values)

    @cached_property
    def squared_contrast(self) -> float:
        """The squared norm of all the spectra, each with its mean removed."""
        return float(self.values.var(axis=0).sum() * len(self.values))

    def per_probe(self, values: Floats) -> Floats:
        """Sum values, one for each probe column, over each probe."""
        return np.bincount(self.probe[self.is_probe], values, self.n_probes).astype(float)


def _side_by_side(ledger: Ledger, sweeps: list[Step]) -> Floats:
    """The sweeps' values at the pixels not excluded, with energies in the order given."""
    kept = [~ledger.excluded[step.pixels] for step in sweeps]
    if len(sweeps) == 1 and kept[0].all() and (np.diff(sweeps[0].request.energies) > 0).all():
        return sweeps[0].values  # the usual case needs no copy
    values, end = np.empty((ledger.settings.energies.size, sum(map(np.count_nonzero, kept)))), 0
    for step, good in zip(sweeps, kept, strict=True):
        start, end = end, end + int(good.sum())
        values[step.request.energies, start:end] = step.values.compress(good, axis=1)
    return values


class Survey:
    """What is known after the closed steps. Per-pixel arrays run over `Settings.pixels`.

    `earlier`, a survey of the same scan, saves repeating work; the outcome is the same without it.
    """

    def __init__(self, ledger: Ledger, earlier: "Survey | None" = None) -> None:
        self.settings: Settings = ledger.settings
        self.n_steps = len(ledger.steps)
        self.n_sweeps = ledger.sweeps
        steps = [step for step in ledger.steps if step.request.kind == "image"]
        self.energies: Ints = np.array([step.request.energies[0] for step in steps], np.intp)
        self.images: list[Floats] = [step.values[0] for step in steps]
        self.valid: Bools = ~ledger.excluded[self.settings.pixels]
        if earlier and earlier.n_sweeps == self.n_sweeps and np.array_equal(earlier.valid, self.valid):
            self.spectra: Spectra = earlier.spectra
        else:
            self.spectra = Spectra.of(ledger)
        #: The pixels whose spectra the model has to supply.
        self.predicted: Bools = self.valid.copy()
        self.predicted[self.spectra.places] = False

        self._brightness: Floats = earlier._brightness if earlier else np.zeros(self.valid.size)
        self.steepness: Floats = earlier.steepness if earlier else np.zeros(self.valid.size)
        for image in self.images[len(earlier.images) if earlier else 0 :]:
            self._brightness = self._brightness + np.nan_to_num(np.abs(image))
            self.steepness = self.steepness + self._squared_gradient(image)

    @property
    def complete(self) -> bool:
        return self.energies.size == self.settings.energies.size or not self.predicted.any()

    @cached_property
    def units(self) -> Ints:
        """Each pixel's unit."""
        return self.settings.pixels // self.settings.unit_width

    @cached_property
    def sizes(self) -> Floats:
        """Each pixel's expected share of the residual, with mean 1.

        The four terms stand for four causes: detector noise is constant, shot noise grows with the signal,
        a wrong spectrum scales with the square of the amount present, and a shift acts on gradients.
        """
        if not self.valid.any():
            return np.ones(self.valid.size)
        amount = self._brightness - np.median(self._brightness[self.valid])
        terms = ((0.35, self._brightness), (0.25, amount**2), (0.2, self.steepness))
        sizes = np.full(self.valid.size, 0.2)
        for share, term in terms:
            mean = term.mean(where=self.valid)
            sizes += share * (term / mean if mean > 0 else 1.0)
        return sizes

    @cached_property
    def level(self) -> float:
        """A typical reading's magnitude, never zero."""
        return float(self._brightness.mean()) / max(len(self.images), 1) or 1.0

    def at(self, places: Ints | slice) -> Floats:
        """Return the images at these pixels, (image, pixel)."""
        return np.array([image[places] for image in self.images])

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield the images a block of pixels at a time, with zeros where nothing is predicted."""
        for start in range(0, self.valid.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            values = self.at(block)
            values[:, ~self.predicted[block]] = 0
            yield block, values

    def _squared_gradient(self, image: Floats) -> Floats:
        grid = np.full(self.settings.n_pixels, np.nan)
        grid[self.settings.pixels] = image
        along_y, along_x = np.gradient(grid.reshape(self.settings.shape))
        for slope in along_y, along_x:
            np.fmax(np.square(slope, out=slope), 0, out=slope)
        along_y += along_x
        return along_y.ravel()[self.settings.pixels]
