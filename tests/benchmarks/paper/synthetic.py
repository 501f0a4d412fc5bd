"""The experiments on test matrices. Defaults are the paper's sizes, where it gives them."""

import numpy as np

from bluesky_cur._blind_error import blind_error

from . import matrices
from .approximations import (
    gaussian_nystrom,
    leading_cur,
    leave_right_out,
    pivoted_cur,
    pivoted_rows,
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


def uniform_variance(squared, count):
    """The exact variance of the squared estimate, over uniform draws of `count` of these columns."""
    total = len(squared)
    return total * (total - count) / count * np.var(squared, ddof=1) if count < total else 0.0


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


def follows_the_error(tolerance):
    return {
        f"the mean estimate is within {tolerance:.0%} of the error": lambda t: abs(t["ratio"] - 1) < tolerance
    }


def exponential_decay(rng, size=1000, ranks=RANKS, trials=100):
    results = {rank: [] for rank in ranks}
    for _ in range(trials):
        matrix = matrices.exponential_decay(size, rng)
        order = pivots(matrix)
        for rank in ranks:
            squared = squared_residuals([matrix], pivoted_cur(matrix, order[:rank]))
            found = blind_error(matrix, pivoted_rows(matrix, order[:rank]), order[:rank], 5, seed=rng)
            results[rank].append((np.sqrt(squared.sum()), found.estimate))
    return Table(
        f"Exponential decay, {size} x {size}, pivoted-QR skeleton, q = 5, {trials} trials",
        "the mean estimate follows the true error closely at every rank (plot only).",
        [{"rank": rank, **accuracy(results[rank])} for rank in ranks],
        claims=follows_the_error(0.1),
    )


def frankenstein(blocks, rng, ranks=RANKS, trials=100):
    rows = []
    for rank in ranks:
        squared = squared_residuals(blocks, leading_cur(blocks, rank))
        arguments = matrices.BlockDiagonal(blocks), range(rank), range(rank), 15
        results = [
            (np.sqrt(squared.sum()), blind_error(*arguments, seed=rng).estimate) for _ in range(trials)
        ]
        rows.append({"rank": rank, **accuracy(results)})
    size = sum(map(len, blocks))
    return Table(
        f"Frankenstein, {size} x {size}, leading skeleton, q = 15, {trials} trials",
        "the mean estimate is accurate although the approximation is poor (plot only).",
        rows,
        claims=follows_the_error(0.15),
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
        claims={
            "it is within a factor 2 for Nystrom": lambda t: (
                abs(np.log2([t["Nystrom, decay"], t["Nystrom, Frankenstein"]])) < 1
            ),
            "it fails for CUR on Frankenstein": lambda t: t["CUR, Frankenstein"] < 1e-6,
        },
    )


def variance(rng, heights=(20, 160, 1280, 10240), counts=(1, 8, 64, 512), trials=2000):
    rows = []
    for height in heights:
        for rank in sorted({5, min(height, 1000) // 4}):
            squared = matrices.chan_residuals(height, 1000, rank)
            squared /= squared.sum()
            for count in counts:
                measured = np.var([probe(squared, count, rng).estimate ** 2 for _ in range(trials)])
                formula = uniform_variance(squared, count)
                rows.append(
                    {"rows": height, "rank": rank, "q": count, "measured": measured, "formula": formula}
                )
    return Table(
        f"Relative variance of the squared estimate, Chan matrix of 1000 columns, {trials} trials",
        "a small q is enough, and more rows or a higher rank change the variance little (plot only). "
        "The last column is its formula for uniform draws.",
        rows,
        claims={
            "the variance is within 20% of the formula": lambda t: (
                abs(t["measured"] / t["formula"] - 1) < 0.2
            ),
            "the formula stays under 1 / (3q)": lambda t: t["formula"] < 1 / (3 * t["q"]),
        },
    )


def coverage(rng, size=10_000, ranks=COVERAGE_RANKS, trials=500):
    """The bootstrap table and the Gaussian table, each ending with our average and the paper's."""
    hits = np.zeros((2, len(ranks), len(PAPER_COVERAGE)))
    for i, rank in enumerate(ranks):
        squared = matrices.chan_residuals(size, size, rank)
        error = np.sqrt(squared.sum())
        for j, count in enumerate(PAPER_COVERAGE):
            for _ in range(trials):
                found = probe(squared, count, rng)
                intervals = found.bootstrap, found.gaussian
                hits[:, i, j] += [lower <= error <= upper for lower, upper in intervals]

    def near_the_papers(table):
        _, paper, gap = np.transpose([table[f"q = {count}"][-3:] for count in PAPER_COVERAGE])
        return abs(gap) < 3 + 2 * np.sqrt(paper * (100 - paper) / (trials * len(ranks)))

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
                {"the averages are within 3 points of the paper's, beyond sampling error": near_the_papers},
            )
        )
    return tables


def worst_case(rng, size=1000, trials=2000):
    hidden = size - 1
    matrix = matrices.worst_case(size, hidden, rng)
    error = np.sqrt(squared_residuals([matrix], leading_cur([matrix], 1)).sum())
    informed = np.where(np.arange(size) > hidden - 10, float(size), 1.0)
    cases = [("uniform", None, size * percent // 100) for percent in (2, 10, 40, 90)]
    rows = []
    for name, weights, count in [*cases, ("ten suspects", informed, size // 50)]:
        estimates = [blind_error(matrix, [0], [0], count, weights, seed=rng).estimate for _ in range(trials)]
        ratios = (np.array(estimates) / error) ** 2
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
        claims={
            "a uniform draw notices it as often as it holds that column": lambda t: (
                abs(t["noticed"] - t["q"] / (size - 1))[:-1] < 0.06
            ),
            "the weights always find it": lambda t: t["within a factor 2"][-1] == 1,
        },
    )
