"""What a target makes of a residual. The certificate and the planner need nothing else of it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ..model import Fit
from ._bound import Draw


class Loss(ABC):
    """The squared error of a residual r at pixel p is about ``counts[p] * mean((slopes @ r) ** 2)``."""

    #: (component, energy), or None where every energy counts for itself.
    slopes: Floats | None = None
    counts: Floats
    #: The part of the probes' estimate that comes from interpolating skipped energies.
    interpolated = 0.0

    def __init__(self, fit: Fit) -> None:
        self.fit, self.survey = fit, fit.survey

    @abstractmethod
    def draws(self, residuals: Floats) -> list[Draw]:
        """The probes that stand for all of the error, given a residual for each reading; or none."""

    @abstractmethod
    def strata(self, by_energy: Floats) -> Floats:
        """Gather variances at each energy, on the last axis, into the parts that probes estimate apart."""

    @property
    @abstractmethod
    def evidence(self) -> tuple[Floats, Floats]:
        """The probes that each sweep gave each stratum, and their noise for each unit of size."""

    @cached_property
    def by_energy(self) -> Floats:
        return np.ones(len(self.fit.curves)) if self.slopes is None else np.mean(self.slopes**2, axis=0)

    @cached_property
    def noise(self) -> Floats:
        """The parts of a reading's variance at each energy, where it counts."""
        return self.fit.noise(self.counts)

    @cached_property
    def size(self) -> float:
        """From squared errors for each unit of size to the target's."""
        return float(self.counts @ self.fit.sizes)

    def scales(self) -> Floats:
        """Each pixel's expected share of the error, but for a factor. Noisy, faint and odd ones are worse."""
        return self.counts * self.fit.sizes * (1 + TUNING.leverage * self.fit.distances)

    def of(self, spectra: Floats) -> Floats:
        """The squared error of each column of (energy, spectrum), for a pixel that counts 1."""
        if self.slopes is None:
            return np.sum(spectra**2, axis=0)
        return np.mean((self.slopes @ spectra) ** 2, axis=0)


def pooled(counts: Floats, noise: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """The share of each sweep (the first axis) in each stratum's estimate, and the information in all.

    The variance of a square goes as its mean squared, and that is the error's level plus the noise.
    """
    information = counts * (levels / np.maximum(levels + noise, 1e-300)) ** 2
    total = information.sum(axis=0)
    return information / np.where(total > 0, total, 1), total
