"""The finished model of one signal in one region."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Model:
    """The cube at `pixels` is ``spectra @ images``: (energy, k) times (k, pixel). Elsewhere it is unknown."""

    pixels: Ints
    images: Floats
    spectra: Floats

    @cached_property
    def mean_spectrum(self) -> Floats:
        return self.spectra @ self.images.mean(axis=1)

    def squared_norms(self, metric: str = "total") -> Floats:
        """Of each energy's image. The "contrast" is what is left of a spectrum without its mean."""
        spectra = self.spectra - self.spectra.mean(axis=0) if metric == "contrast" else self.spectra
        return np.maximum(np.sum((spectra @ self._gram) * spectra, axis=1), 0)

    @cached_property
    def amount(self) -> Floats:
        """How strongly each pixel's spectrum follows the rise and fall of the mean one. Its mean is 1."""
        # A little of the level stays in, for a spectrum that is flat.
        shape = self.mean_spectrum - 0.99 * self.mean_spectrum.mean()
        return shape / (shape @ self.mean_spectrum or 1.0) @ self.spectra @ self.images

    def leverage(self, weights: Floats) -> Floats:
        """How unlike the weighted pixels each pixel is, by the images. ``weights @ leverage`` is the rank."""
        gram = (self.images * weights) @ self.images.T
        return np.einsum("kp,kp->p", self.images, np.linalg.pinv(gram, 1e-12) @ self.images).clip(0)

    @cached_property
    def _gram(self) -> Floats:
        return self.images @ self.images.T
