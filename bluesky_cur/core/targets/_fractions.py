"""The shares of reference spectra: linear combination fitting, as XANES users do it."""

from itertools import combinations
from typing import Any

import numpy as np

from .._arrays import Floats
from ._measure import Measure
from ._references import LABELS

MAX_COMPONENTS = 8


class Fractions(Measure):
    """A line through `pre` is taken off each spectrum, which is then divided by its mean over `post`.

    Over `fit`, it is matched by shares of the references, treated alike, that are not negative and sum to 1.
    """

    windows = ("pre", "post", "fit")
    options = ("references", *LABELS)
    limits = (0.0, 1.0)
    layered = True

    @classmethod
    def check(cls, spec: dict[str, Any], energies: Floats) -> None:
        array = np.array(spec["references"])
        if not 2 <= array.shape[1] <= MAX_COMPONENTS:
            raise ValueError(
                f"A 'fractions' target takes 2 to {MAX_COMPONENTS} references, not {array.shape[1]}."
            )
        if np.linalg.matrix_rank(array - array.mean(axis=0)) < array.shape[1]:
            raise ValueError("The references of a 'fractions' target repeat each other. Leave one out.")

    def prepare(self) -> None:
        pre, post, fit = self.inside("pre"), self.mean_over("post"), self.inside("fit")
        # A slope from a short window would swamp the post-edge with its noise, so that takes a level.
        sloped = np.ptp(self.energies[pre]) > 0.1 * np.ptp(self.energies)
        line = np.vander(self.energies - self.energies[pre].mean(), 1 + int(sloped))
        baseline = np.linalg.pinv(line * pre[:, None])
        references = np.array(self.spec["references"])
        references = references - line @ (baseline @ references)
        with np.errstate(all="ignore"):
            matched = np.nan_to_num(references / (post @ references), posinf=0, neginf=0).T * fit
        self._gram = matched @ matched.T
        rows = np.vstack([matched, post])
        self.functionals = rows - (rows @ line) @ baseline
        #: The energies within `fit`, lowest first, and the normalised references there.
        self.fitted_at = self.indices("fit")
        self.standards = matched.T[self.fitted_at]
        self._line, self._baseline = line[self.fitted_at], baseline

    def flattened(self, spectra: Floats) -> Floats:
        """Spectra (energy, spectrum) at `fitted_at`, less their lines."""
        return spectra[self.fitted_at] - self._line @ (self._baseline @ spectra)

    def fitted(self, spectra: Floats) -> tuple[Floats, Floats, Floats]:
        """Spectra (energy, spectrum) as normalised and as fitted, both at `fitted_at`, and their shares."""
        linear = self.functionals @ spectra
        shares = self.combine(linear)
        with np.errstate(all="ignore"):
            return self.flattened(spectra) / self.amount(linear), self.standards @ shares, shares

    def combine(self, linear: Floats) -> Floats:
        return on_simplex(self._gram, super().combine(linear))

    @property
    def numerators(self) -> Floats:
        """Those of the fit whose shares sum to one, but may be negative."""
        return np.linalg.pinv(_summing_to_one(self._gram))[:-1] @ self.functionals


def _summing_to_one(gram: Floats) -> Floats:
    """The normal equations, with a Lagrange multiplier for the sum of the shares."""
    system = np.ones((len(gram) + 1,) * 2)
    system[:-1, :-1], system[-1, -1] = gram, 0
    return system


def on_simplex(gram: Floats, moments: Floats) -> Floats:
    """Least squares for each column, with shares that are not negative and sum to one.

    Each set of components is tried in turn on the columns whose optimality conditions no earlier set met.
    """
    count = len(gram)
    shares, left = np.full(moments.shape, np.nan), np.flatnonzero(np.isfinite(moments).all(axis=0))
    slack = 1e-9 * np.trace(gram)
    for chosen in (list(c) for size in range(count, 0, -1) for c in combinations(range(count), size)):
        if not left.size:
            break
        system = _summing_to_one(gram[np.ix_(chosen, chosen)])
        wanted = moments[:, left]
        solution = np.linalg.pinv(system) @ np.vstack([wanted[chosen], np.ones(left.size)])
        gradient = gram[:, chosen] @ solution[:-1] - wanted + solution[-1]
        best = (solution[:-1] >= -1e-9).all(axis=0) & (gradient >= -slack).all(axis=0)
        shares[:, left[best]] = 0
        shares[np.ix_(chosen, left[best])] = np.clip(solution[:-1, best], 0, 1)
        left = left[~best]
    return shares
