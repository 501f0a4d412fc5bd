"""Print the tables of README.md and docs/benchmarks.md. Exits 1 when a claim about them fails."""

import argparse
import sys
from pathlib import Path

from .moving import moving
from .photons import bounds, conditions, maps
from .replays import replays
from .table import Table

TABLES = {table.__name__: table for table in (maps, bounds, conditions, replays, moving)}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.real", description=__doc__)
    parser.add_argument("--seeds", type=int, default=40, help="scans for each map; other rows get half")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--write", type=Path, nargs="+", metavar="PAGE", help="also put each table at its marker in these"
    )
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    pages = {
        name: [page for page in args.write or () if Table(name).marker in page.read_text()]
        for name in args.only
    }
    if args.write and (homeless := [name for name in args.only if not pages[name]]):
        parser.error(f"no page has the line {Table(homeless[0]).marker}")
    missed = False
    for name in args.only:
        table = TABLES[name](args.seeds)
        print(table, *(f"MISSED {miss}" for miss in table.misses), sep="\n\n", end="\n\n", flush=True)
        missed |= bool(table.misses)
        for page in pages[name]:
            page.write_text(table.placed_in(page.read_text()))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
