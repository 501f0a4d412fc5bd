"""Print the tables of docs/benchmarks.md. Exits 1 when a claim about them fails."""

import argparse
import sys
from pathlib import Path

from . import cubes
from .beam_time import time
from .chemistry import chemistry
from .dose import dose, errors
from .moving import moving

TABLES = {table.__name__: table for table in (dose, errors, chemistry, moving, time)}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.real", description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="scans for each row; CURISS gets a tenth")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--write", type=Path, metavar="PAGE", help="also put each table at its marker in this page"
    )
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    measured, missed = cubes.measured(), False
    for name in args.only:
        table = TABLES[name](measured, args.seeds)
        print(table, *(f"MISSED {miss}" for miss in table.misses), sep="\n\n", end="\n\n", flush=True)
        missed |= bool(table.misses)
        if args.write:
            args.write.write_text(table.placed_in(args.write.read_text()))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
