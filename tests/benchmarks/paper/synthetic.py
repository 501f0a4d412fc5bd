"""The experiments on test matrices. Defaults are the paper's sizes, where it gives them."""

import numpy as np

from bluesky_cur.core._estimator import squared_error, uniform_variance
from bluesky_cur.core._paper_intervals import bootstrap_interval, gaussian_interval
from bluesky_cur.core._sampling import draw, inclusion_probabilities

from . import matrices
from .approximations import (
    blind_estimate,
    gaussian_nystrom,
    leading_cur,
    leave_right_out,
    pivoted_cur,
    pivots,
    probe,
    squared_residuals,
)
from .table import Table

RANKS = (20, 40, 60, 80, 100)
COVERAGE_RANKS = range(50, 501, 50)
# Probes: the averages over COVERAGE_RANKS in the paper's bootstrap and Gaussian tables, in percent.
PAPER_COVERAGE = {
    5: (84.36, 87.4),
    10: (90.1, 90.9),
    15: (92.3, 92.3),
    20: (93.4, 93.5),
    25: (93.3, 93.5),
    30: (93.6, 93.7),
}


def accuracy(trials):
    """Summarise pairs of true error and estimate: their means, and the range of single trials."""
    errors, estimates = np.transpose(trials)
    low, high = np.percentile(estimates / errors, [5, 95])
    return {
        "true error": errors.mean(),
        "estimate": estimates.mean(),
        "ratio": estimates.mean() / errors.mean(),
        "5th centile": low,
        "95th centile": high,
    }


def exponential_decay(rng, size=1000, ranks=RANKS, trials=100):
    results = {rank: [] for rank in ranks}
    for _ in range(trials):
        matrix = matrices.exponential_decay(size, rng)
        order = pivots(matrix)
        for rank in ranks:
            squared = squared_residuals([matrix], pivoted_cur(matrix, order[:rank]))
            results[rank].append((np.sqrt(squared.sum()), blind_estimate(squared[order[rank:]], 5, rng)))
    return Table(
        f"Exponential decay, {size} x {size}, pivoted-QR skeleton, q = 5, {trials} trials",
        "the mean estimate follows the true error closely at every rank (plot only).",
        [{"rank": rank, **accuracy(results[rank])} for rank in ranks],
    )


def frankenstein(blocks, rng, ranks=RANKS, trials=100):
    rows = []
    for rank in ranks:
        squared = squared_residuals(blocks, leading_cur(blocks, rank))
        results = [(np.sqrt(squared.sum()), blind_estimate(squared[rank:], 15, rng)) for _ in range(trials)]
        rows.append({"rank": rank, **accuracy(results)})
    size = sum(map(len, blocks))
    return Table(
        f"Frankenstein, {size} x {size}, leading skeleton, q = 15, {trials} trials",
        "the mean estimate is accurate although the approximation is poor (plot only).",
        rows,
    )


def left_out(decaying, blocks, rng, ranks=RANKS):
    def ratio(matrix, approximation):
        return leave_right_out(approximation) / np.sqrt(squared_residuals(matrix, approximation).sum())

    order = pivots(decaying)
    return Table(
        "Leave-right-out estimate over true error, one trial",
        "good for generalized Nystrom; for CUR it can be good under exponential decay, and fails on the "
        "Frankenstein matrix (plot only).",
        [
            {
                "rank": rank,
                "Nystrom, decay": ratio([decaying], gaussian_nystrom([decaying], rank, rng)),
                "Nystrom, Frankenstein": ratio(blocks, gaussian_nystrom(blocks, rank, rng)),
                "CUR, decay": ratio([decaying], pivoted_cur(decaying, order[:rank])),
                "CUR, Frankenstein": ratio(blocks, leading_cur(blocks, rank)),
            }
            for rank in ranks
        ],
    )


def variance(rng, heights=(20, 160, 1280, 10240), counts=(1, 8, 64, 512), trials=2000):
    rows = []
    for height in heights:
        for rank in sorted({5, min(height, 1000) // 4}):
            squared = matrices.chan_residuals(height, 1000, rank)
            squared /= squared.sum()
            for count in counts:
                measured = np.var([squared_error(*probe(squared, count, rng)) for _ in range(trials)])
                formula = uniform_variance(squared, count)
                rows.append(
                    {"rows": height, "rank": rank, "q": count, "measured": measured, "formula": formula}
                )
    return Table(
        f"Relative variance of the squared estimate, Chan matrix of 1000 columns, {trials} trials",
        "a small q is enough, and more rows or a higher rank change the variance little (plot only). "
        "The last column is its formula for uniform draws.",
        rows,
    )


def coverage(rng, size=10_000, ranks=COVERAGE_RANKS, trials=500):
    """The bootstrap table and the Gaussian table, each ending with our average and the paper's."""
    hits = np.zeros((2, len(ranks), len(PAPER_COVERAGE)))
    for i, rank in enumerate(ranks):
        squared = matrices.chan_residuals(size, size, rank)
        error = np.sqrt(squared.sum())
        for j, count in enumerate(PAPER_COVERAGE):
            for _ in range(trials):
                sample = probe(squared, count, rng)
                intervals = bootstrap_interval(*sample, 0.95, rng), gaussian_interval(*sample, 0.95)
                hits[:, i, j] += [lower <= error <= upper for lower, upper in intervals]

    tables = []
    papers = np.transpose(list(PAPER_COVERAGE.values()))
    for name, ours, paper in zip(("bootstrap", "Gaussian"), 100 * hits / trials, papers, strict=True):
        average = ours.mean(axis=0)
        lines = [
            *zip(ranks, ours, strict=True),
            ("average", average),
            ("paper", paper),
            ("gap", average - paper),
        ]
        columns = [f"q = {count}" for count in PAPER_COVERAGE]
        tables.append(
            Table(
                f"Coverage (%) of the 95% {name} interval, Chan matrix, {size} x {size}, {trials} trials",
                "its averages over the ranks are in the row below ours.",
                [{"rank": label, **dict(zip(columns, values, strict=True))} for label, values in lines],
                ".1f",
            )
        )
    return tables


def worst_case(rng, size=1000, trials=2000):
    hidden = size - 1
    matrix = matrices.worst_case(size, hidden, rng)
    squared = squared_residuals([matrix], leading_cur([matrix], 1))[1:]
    uniform = np.ones(len(squared))
    informed = np.where(np.arange(1, size) > hidden - 10, float(size), 1.0)
    cases = [("uniform", uniform, size * percent // 100) for percent in (2, 10, 40, 90)]
    rows = []
    for name, sizes, count in [*cases, ("ten suspects", informed, size // 50)]:
        probabilities = inclusion_probabilities(sizes, count)
        samples = (draw(probabilities, rng) for _ in range(trials))
        ratios = np.array([squared_error(squared[s], probabilities[s]) for s in samples]) / squared.sum()
        rows.append(
            {
                "draw": name,
                "q": count,
                "q / d": count / (size - size // 20),
                "noticed": np.mean(ratios > 0.5),
                "within a factor 2": np.mean((ratios > 0.5) & (ratios < 2)),
            }
        )
    return Table(
        f"Worst case: all the error in one of d = {size - size // 20} columns, {trials} trials",
        "without prior knowledge no method is sure to notice it more often than q / d (Theorem 3); weights "
        "that favour the right columns remove the difficulty.",
        rows,
    )
