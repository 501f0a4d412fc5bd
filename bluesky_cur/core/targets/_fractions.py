"""The shares of reference spectra: linear combination fitting, as XANES users do it."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .. import _checks
from .._arrays import Floats
from ._measure import Spec
from ._references import Referenced, moved

MAX_COMPONENTS = 8
#: The least edge step by which a reference is normalised, as a share of its range.
_LEAST_STEP = 0.05
#: A shift's error rests on the residuals at a few energies, and so has Student's tails.
_FREEDOM = 10


class Fractions(Referenced):
    """Each spectrum loses its background, and is divided by its edge step.

    Over `fit`, it is then matched by shares of the normalised references that are not negative and sum to 1.
    """

    windows = ("pre", "post", "fit")
    options = (*Referenced.options, "baseline")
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
        _checks.choice("A target's baseline", spec.get("baseline", "level"), ("level", "line"))

    @classmethod
    def loosest(cls, spec: Spec, energies: Floats) -> float:
        return 0.5

    def prepare(self) -> None:
        pre, post, baseline = self.inside("pre"), self.mean_over("post"), self.spec.get("baseline")
        line = np.vander(self.energies - self.energies[pre].mean(), 1 if baseline == "level" else 2)
        background = np.linalg.pinv(line * pre[:, None])
        lines = background @ self.references
        if baseline is None:  # A standard's background falls. What rises is the foot of its edge.
            lines[0] = np.minimum(lines[0], 0)
        references = self.references - line @ lines
        self._steps = post @ references / (np.ptp(references, axis=0) + 1e-300)
        references = references / np.where(self._steps, post @ references, np.inf)
        amount = post - post @ line @ background
        if baseline is None:
            # The pre-edge alone shows a slope too poorly, so one fit over all windows gives line and step.
            used = pre | self.inside("fit") | self.inside("post")
            solution = np.linalg.pinv(np.hstack([line, references]) * used[:, None], 1e-12)
            background, amount = solution[:2], solution[2:].sum(axis=0)
        matched = references.T * self.inside("fit")
        self._gram = matched @ matched.T
        self.functionals = np.vstack([matched - matched @ line @ background, amount])
        #: The energies within `fit`, lowest first, and the normalised references there.
        self.fitted_at = self.indices("fit")
        self.standards = references[self.fitted_at]
        self._line, self._background = line[self.fitted_at], background

    def refusal(self) -> str:
        if "post" not in self.chosen or np.abs(self._steps).min() > _LEAST_STEP:
            return ""
        low, high = self.spec["fit"]
        return (
            "A reference has next to no edge step to be normalised by. Give the window 'post': "
            f"[{low:.6g}, {high:.6g}] normalises each by the area of its peaks."
        )

    def fitted(self, spectra: Floats) -> tuple[Floats, Floats, Floats]:
        """Spectra (energy, spectrum) as normalised and as fitted, both at `fitted_at`, and their shares."""
        linear = self.functionals @ spectra
        shares = self.combine(linear)
        flattened = spectra[self.fitted_at] - self._line @ (self._background @ spectra)
        with np.errstate(all="ignore"):
            return flattened / self.amount(linear), self.standards @ shares, shares

    def combine(self, linear: Floats) -> Floats:
        return on_simplex(self._gram, super().combine(linear))

    @property
    def numerators(self) -> Floats:
        """Those of the fit whose shares sum to one, but may be negative."""
        return np.linalg.pinv(_summing_to_one(self._gram))[:-1] @ self.functionals

    def of_references(self, spectra: Floats, images: Floats, confidence: float) -> Floats:
        """What the shift's error does to the shares: to move the references is to move the sample back."""
        shifts = self.spec.get("energy_error", 0) * np.array([0, -1, 1])
        linear = np.vstack([self.numerators, self.functionals[-1]]) @ moved(self.energies, spectra, shifts)
        shares, *others = (each[:-1] @ images / (each[-1] @ images) for each in linear)
        error = np.sqrt(np.mean([(each - shares) ** 2 for each in others], axis=0))
        return np.minimum(stdtrit(_FREEDOM, (1 + confidence) / 2) * error, 1)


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
