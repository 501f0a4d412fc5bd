"""Print every experiment: python -m tests.benchmarks.paper"""

import os
import sys
from pathlib import Path

from numpy.random import default_rng

from . import matrices, measured, synthetic


def tables():
    yield synthetic.exponential_decay(default_rng(0))
    blocks = matrices.frankenstein(10_000, default_rng(1))
    yield synthetic.frankenstein(blocks, default_rng(2))
    yield synthetic.left_out(matrices.exponential_decay(1000, default_rng(3)), blocks, default_rng(4))
    yield synthetic.variance(default_rng(5))
    yield from synthetic.coverage(default_rng(6))
    yield synthetic.worst_case(default_rng(7))

    folder = os.environ.get("BLUESKY_CUR_DATA")
    present = [name for name in measured.DATASETS if folder and Path(folder, name).exists()]
    for name in present:
        yield measured.two_extra_lines(Path(folder, name), default_rng(8))
    if absent := [name for name in measured.DATASETS if name not in present]:
        yield f"Not run, because not found under BLUESKY_CUR_DATA: {', '.join(absent)}"


def report(results):
    """Print the tables, and give the exit status: 1 if any misses a claim."""
    missed = False
    for table in results:
        print(table, end="\n\n", flush=True)
        missed |= bool(getattr(table, "misses", ()))
    return int(missed)


if __name__ == "__main__":
    sys.exit(report(tables()))
