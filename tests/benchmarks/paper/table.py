"""An experiment's figures, printed under what the paper says of them."""

import textwrap
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Table:
    title: str
    paper: str
    rows: list[dict]
    number_format: str = ".3g"
    claims: dict = field(default_factory=dict)  # each takes the table, and says whether it holds

    @property
    def misses(self):
        return [claim for claim, holds in self.claims.items() if not np.all(holds(self))]

    def __getitem__(self, column):
        return np.array([row[column] for row in self.rows])

    def __str__(self):
        cells = [list(self.rows[0])] + [
            [format(value, self.number_format if isinstance(value, float) else "") for value in row.values()]
            for row in self.rows
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
        lines = ["".join(map(str.rjust, row, widths)) for row in cells]
        lines += [f"MISSED: {claim}" for claim in self.misses]
        return "\n".join([self.title, textwrap.fill(f"Paper: {self.paper}", 100), *lines])
