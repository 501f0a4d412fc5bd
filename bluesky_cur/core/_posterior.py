"""A linear model with several causes, each of which may be absent, or have one of a few sizes.

The posterior is a mixture of Gaussians. The likeliest of them gives the correction, and all of them together
give the doubt in it. So a cause that the readings neither show nor rule out still counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from ._arrays import Floats, Ints
from ._tuning import FALSE_ALARM

#: A cause with this probability is left open.
_OPEN = 0.1
_DRAWS = 400
#: For each cause, the number of its option, or 0 if it is absent.
_Hypothesis = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Posterior:
    #: The parameters under the likeliest hypothesis, and draws of their errors, (parameter, draw).
    mean: Floats
    errors: Floats
    #: For each cause, the probability of each of its options.
    chances: Mapping[str, Floats]
    #: Whether there clearly is some cause. Two can mimic each other, so that neither is ever as clear.
    amiss: bool

    def possible(self, cause: str) -> bool:
        return self.amiss and bool(self.chances[cause].sum() > _OPEN)

    def shown(self, cause: str) -> bool:
        return self.amiss and bool(self.chances[cause].sum() > 1 - _OPEN)


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """The posterior under one hypothesis, for its `active` parameters, in units of their `sizes`."""

    log_weight: float
    active: Ints
    sizes: Floats
    mean: Floats
    factor: tuple[Floats, bool]


def infer(design: Floats, observed: Floats, causes: Mapping[str, Floats], prior: float) -> Posterior:
    """`observed` is ``design @ parameters`` plus noise of variance 1.

    A cause is (option, parameter): the prior standard deviations that it may give, with the probability
    `prior` in all. The search begins with no
    cause, and changes one at a time while that makes the readings likelier.
    """
    information, score = design.T @ design, design.T @ observed
    options = [np.vstack([np.zeros(score.size), each]) for each in causes.values()]

    def solved(hypothesis: _Hypothesis) -> _Gaussian:
        sizes = np.sum([each[at] for each, at in zip(options, hypothesis, strict=True)], axis=0)
        # Early SciPy solves no empty system, so with no cause one parameter stays, with a size of 0.
        sizes = sizes[active := np.flatnonzero(sizes) if sizes.any() else np.zeros(1, np.intp)]
        factor = cho_factor(information[active][:, active] * np.outer(sizes, sizes) + np.eye(active.size))
        mean = cho_solve(factor, sizes * score[active])
        priors = [
            prior / (len(each) - 1) if at else 1 - prior for each, at in zip(options, hypothesis, strict=True)
        ]
        evidence = sizes * score[active] @ mean / 2 - np.log(np.diag(factor[0])).sum()
        return _Gaussian(evidence + np.log(priors).sum(), active, sizes, mean, factor)

    tried: dict[_Hypothesis, _Gaussian] = {}
    best, last = (0,) * len(options), None
    while best != last:
        for cause, each in enumerate(options):
            near = ((*best[:cause], at, *best[cause + 1 :]) for at in range(len(each)))
            tried |= {one: solved(one) for one in near if one not in tried}
        best, last = max(tried, key=lambda one: tried[one].log_weight), best

    weights = softmax([each.log_weight for each in tried.values()])
    mean, errors = np.zeros(score.size), np.zeros((score.size, _DRAWS))
    mean[tried[best].active] = tried[best].sizes * tried[best].mean
    rng, drawn = (
        np.random.default_rng(0),
        np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS),
    )
    for index in np.unique(drawn[drawn > 0]):  # The first hypothesis has no cause.
        each, columns = [*tried.values()][index], np.flatnonzero(drawn == index)
        spread = solve_triangular(each.factor[0], rng.standard_normal((each.active.size, columns.size)))
        errors[np.ix_(each.active, columns)] = each.sizes[:, None] * (each.mean[:, None] + spread)
    chances = {
        name: np.bincount(at, weights)[1:].astype(float)
        for name, at in zip(causes, np.transpose([*tried]), strict=True)
    }
    return Posterior(mean, errors - mean[:, None], chances, bool(weights[0] < FALSE_ALARM))
