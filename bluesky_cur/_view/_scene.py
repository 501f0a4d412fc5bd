"""The arrays that the picture shows. None is larger than the measured values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._result import CURResult
from ..core._arrays import Floats, Ints
from ..core._policy import Policy


@dataclass(frozen=True, eq=False)
class Probe:
    """One pixel of a probe."""

    name: str
    pixel: int
    measured: Floats
    #: From a fit that saw nothing of this probe. None while its sweep is under way.
    predicted: Floats | None = None


class Scene:
    """What there is to see of a result. Spectra run over the energies in the order given."""

    def __init__(self, result: CURResult) -> None:
        self.result = result
        self.settings = result._ledger.settings
        self._pending = result._ledger.pending
        self._closed = result._ledger.copy()
        self._closed.pending = None
        state = Policy(self._closed).state
        self._survey, self._fit = state.survey, state.fit
        #: Indices of the energies whose images are finished.
        self.imaged: Ints = self._survey.energies

    @property
    def modelled(self) -> bool:
        """Whether there are both images and spectra to reconstruct from."""
        return self._fit is not None

    @cached_property
    def mean_spectrum(self) -> Floats:
        """The reconstruction's mean over pixels. Before there is a model, NaN between the images."""
        survey, model = self._survey, self.result._model
        total = np.full(self.settings.energies.size, np.nan)
        if not survey.valid.any():
            return total
        if self.modelled:
            images = dict(zip(self.imaged.tolist(), survey.images, strict=True))
            sums = np.array([images[energy].sum(where=survey.predicted) for energy in model.energies])
            total = sums @ model.coefficients + survey.predicted.sum() * model.offset
            total += survey.spectra.values.sum(axis=1)
        total[self.imaged] = [image.sum(where=survey.valid) for image in survey.images]
        return total / survey.valid.sum()

    @cached_property
    def map_energy(self) -> int | None:
        """Of the energies not imaged, the one that differs most from the pre-edge; else the latest image."""
        if self.modelled and self.imaged.size < self.settings.energies.size:
            rise = np.abs(self.mean_spectrum - self.mean_spectrum[self.settings.ascending[0]])
            rise[self.imaged] = -1
            return int(rise.argmax())
        if self._pending is not None and self._pending.request.kind == "image":
            return int(self._pending.request.energies[0])
        return int(self.imaged[-1]) if self.imaged.size else None

    @property
    def map_is_measured(self) -> bool:
        return not self.modelled or self.map_energy in self.imaged

    def map(self) -> Floats:
        """The image at `map_energy`, (y, x)."""
        if self.map_energy is None:
            return np.full(self.settings.shape, np.nan)
        if self.map_is_measured:
            return self.result._ledger.known(self.map_energy).reshape(self.settings.shape)
        return self.result.image(self.map_energy)

    def marks(self) -> dict[str, Ints]:
        """The pixels whose spectra are measured, and those of a sweep that is not finished."""
        spectra = self._survey.spectra
        pixels = self.settings.pixels[spectra.places]
        sweep = self._pending if self._pending and self._pending.request.kind == "sweep" else None
        return {
            "skeleton": pixels[~spectra.is_probe],
            "probes": pixels[spectra.is_probe],
            "unfinished": sweep.pixels if sweep else pixels[:0],
        }

    @cached_property
    def probes(self) -> list[Probe]:
        """The latest probes' worst and median pixel, or else two pixels of the sweep under way."""
        spectra = self._survey.spectra
        if self._fit is not None and spectra.n_probes:
            ranked = self.settings.pixels[spectra.places[spectra.is_probe]][np.argsort(self._fit.residuals)]
            names = {int(ranked[(ranked.size - 1) // 2]): "median", int(ranked[-1]): "worst"}
            return [self._tested(name, pixel) for pixel, name in reversed(names.items())]
        if self._pending is None or not self._pending.request.probes.size:
            return []
        pixels = self.settings.pixels_of(self._pending.request.probes)
        chosen = np.unique(pixels[[pixels.size // 3, 2 * pixels.size // 3]]).tolist()
        return [Probe("probe", pixel, self.result._ledger.known_spectrum(pixel)) for pixel in chosen]

    def _tested(self, name: str, pixel: int) -> Probe:
        # The scan's own model is fitted to the probes too, so it would flatter them.
        without = self._closed.copy()
        without.excluded = without.excluded.copy()
        without.excluded[self.settings.pixels_of(np.array([pixel // self.settings.unit_width]))] = True
        model = Policy(without).model()
        measured = self._closed.known_spectrum(pixel)
        return Probe(name, pixel, measured, measured[model.energies] @ model.coefficients + model.offset)
