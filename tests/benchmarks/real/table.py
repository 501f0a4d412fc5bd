"""A Markdown table, with the claims about its rows that failed."""

import re


class Table:
    def __init__(self, name):
        self.name, self.rows, self.misses = name, [], []

    def add(self, row, claims=None):
        """`claims` says of each statement about this row whether it holds."""
        self.rows.append(row)
        case = ", ".join(map(str, list(row.values())[:2]))
        self.misses += [
            f"{self.name}: {case}: {claim}" for claim, holds in (claims or {}).items() if not holds
        ]

    @property
    def marker(self):
        return f"<!-- table: {self.name} -->"

    def __str__(self):
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        head, *body = (
            f"| {' | '.join(cells)} |"
            for cells in [columns, *([str(row.get(column, "")) for column in columns] for row in self.rows)]
        )
        return "\n".join([self.marker, head, "|---" * len(columns) + "|", *body])

    def placed_in(self, page):
        """The page with this table after its marker, in place of the one that was there."""
        page, found = re.subn(rf"{re.escape(self.marker)}(\n\|.*)*", lambda _: str(self), page)
        if not found:
            raise ValueError(f"The page has no line {self.marker}")
        return page


def failures(trials):
    """The columns that count how often a scan's word held."""
    return {
        "Certified": f"{trials.certified.sum()} of {len(trials)}",
        "False stops": trials.false_stop.sum(),
        "Above the bound": trials.above_bound.sum(),
    }
