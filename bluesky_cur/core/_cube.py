"""A signal's cube and its maps, from the model, without ever holding all of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._arrays import Floats, Ints, locate
from ._outcome import SignalOutcome
from ._settings import Settings
from .targets import Measure

_CHUNK = 2**22


@dataclass(frozen=True, eq=False)
class Cube:
    """Images are flat over the grid, and NaN where there is no model."""

    settings: Settings
    outcome: SignalOutcome

    def image(self, energy: int) -> Floats:
        image = np.full(self.settings.n_pixels, np.nan)
        for model in self.outcome.models.values():
            image[model.pixels] = model.spectra[energy] @ model.images
        _, pixels, values = self.outcome.entries[:, self.outcome.entries[0] == energy]
        image[pixels.astype(np.intp)] = values
        return image

    def spectra(self, pixels: Ints) -> Floats:
        """(energy, pixel), for pixels in ascending order."""
        spectra = np.full((self.settings.energies.size, pixels.size), np.nan)
        for model in self.outcome.models.values():
            columns, inside = locate(model.pixels, pixels)
            spectra[:, inside] = model.spectra @ model.images[:, columns[inside]]
        energies, places, values = self.outcome.entries
        columns, inside = locate(pixels, places.astype(np.intp))
        spectra[energies[inside].astype(np.intp), columns[inside]] = values[inside]
        return spectra

    def linear(self, functionals: Floats, pixels: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield these ascending pixels part by part, each with ``functionals @ spectra``."""
        size, used = max(_CHUNK // functionals.shape[1], 1), functionals.any(axis=0)
        for start in range(0, pixels.size, size):
            part = pixels[start : start + size]
            found = np.full((len(functionals), part.size), np.nan)
            for model in self.outcome.models.values():
                columns, inside = locate(model.pixels, part)
                found[:, inside] = functionals @ model.spectra @ model.images[:, columns[inside]]
            special = np.isin(part, self.outcome.entries[1].astype(np.intp))
            found[:, special] = functionals[:, used] @ self.spectra(part[special])[used]
            yield part, found

    @property
    def mean_spectrum(self) -> Floats:
        """Of the model, over all regions."""
        models = self.outcome.models.values()
        return np.average(
            [each.mean_spectrum for each in models], axis=0, weights=[each.pixels.size for each in models]
        )


def mapped(cube: Cube, measure: Measure) -> tuple[Floats, Floats]:
    """A map, (component, pixel), and each pixel's amount. Each region has its own idea of too little."""
    amount = np.full(cube.settings.n_pixels, np.nan)
    values = np.tile(amount, (len(measure.numerators) if measure.layered else 1, 1))
    for model in cube.outcome.models.values():
        for part, linear in cube.linear(measure.functionals, model.pixels):
            values[:, part], amount[part] = measure.combine(linear), measure.amount(linear)
        values[:, model.pixels[~measure.present(amount[model.pixels])]] = np.nan
    return values, amount
