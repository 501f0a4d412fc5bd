"""Draws without replacement whose inclusion probabilities are known exactly.

The blind estimator divides by each probe's probability of being in the sample. A weighted
``Generator.choice(replace=False)`` does not deliver the probabilities it is given; systematic
sampling does.
"""

import numpy as np

from .._arrays import Floats, Ints

#: Steps of this size round a circle never repeat, and any few of them cover it evenly.
GOLDEN = (5**0.5 - 1) / 2


def inclusion_probabilities(sizes: Floats, count: int) -> Floats:
    """Return probabilities in proportion to ``sizes``, none above 1, that sum to ``count``.

    What the cap takes from the largest units is shared among the others. A unit of size zero gets
    zero, so the sum falls short when fewer than ``count`` sizes are positive. Sizes that are all
    zero count as equal.
    """
    sizes = np.asarray(sizes, dtype=float)
    if not np.all(np.isfinite(sizes) & (sizes >= 0)):
        raise ValueError("sizes must be finite and not negative")
    if count < 0:
        raise ValueError(f"count must not be negative, got {count}")
    if count == 0:
        return np.zeros_like(sizes)
    sizes = sizes / sizes.max() if sizes.any() else np.ones_like(sizes)
    if count >= np.count_nonzero(sizes):
        return (sizes > 0).astype(float)

    # Only the `count` largest can reach the cap. Find how many do: the first that stays under it
    # when it shares the remaining draws with everything smaller.
    parted = np.partition(sizes, -count)
    ascending = np.sort(parted[-count:])
    totals = parted[:-count].sum() + np.cumsum(ascending)
    draws = np.arange(1, count + 1)
    first = np.flatnonzero(draws * ascending <= totals)[-1]
    return np.minimum(np.minimum(sizes, totals[first]) / totals[first] * draws[first], 1.0)


def draw(probabilities: Floats, rng: np.random.Generator, order: Ints | None = None) -> Ints:
    """Return the sorted indices of a systematic sample with these inclusion probabilities.

    The units are laid end to end, each as long as its probability, and a comb of unit spacing is
    dropped on them at random. They are shuffled first, unless ``order`` (a permutation of the
    units) is given: the sample is then spread evenly along it.
    """
    if order is None:
        order = rng.permutation(len(probabilities))
    ends = np.cumsum(probabilities[order])
    teeth = rng.random() + np.arange(np.ceil(probabilities.sum()))
    hits = np.searchsorted(ends, teeth, side="right")
    return np.unique(order[hits[hits < len(ends)]])
