"""This policy, CURISS and the hindsight limit on one measured cube."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bluesky_cur.core._costs import Costs

from ..paper.measured import references_beside
from ..trials import curiss_ladder, first_reliable, raster_seconds, scans
from .cubes import path_of

COSTS = Costs(dwell=0.01, point_move=0.05, line_turnaround=0.5, energy_move=1.0)
#: The column of a table of scans that holds their seconds under `COSTS`.
SECONDS = 0
UNITS = ("pixel", "line")
THRESHOLDS = {"DS4": (0.03, 0.02), "ALS": (0.07, 0.06)}
#: These only lengthen the plotted curves.
_FURTHER_THRESHOLDS = {"DS4": (0.06, 0.016), "ALS": (0.1, 0.05)}


def hindsight(cube):
    """Dose, error and seconds after each image, chosen greedily and fitted with the whole cube in view."""
    matrix = cube.reshape(len(cube), -1)
    gram = matrix @ matrix.T
    total, rows = np.trace(gram), []
    for images in range(1, len(cube) // 2 + 1):
        left = np.maximum(np.diag(gram), 1e-12 * total)
        best = np.argmax(np.sum(gram**2, axis=0) / left)
        gram = gram - np.outer(gram[best], gram[best]) / left[best]
        rows.append(
            {
                "dose": images / len(cube),
                "error": np.sqrt(max(np.trace(gram), 0) / total),
                SECONDS: raster_seconds(cube.shape, COSTS, images),
            }
        )
    return pd.DataFrame(rows)


@dataclass
class Comparison:
    name: str
    shape: tuple
    #: Tables of scans, by (unit, threshold).
    adaptive: dict
    curiss_rounds: dict
    #: For each unit, a table of scans at each fixed budget.
    curiss_fixed: dict
    hindsight: pd.DataFrame

    @classmethod
    def run(cls, name, sample, count, fewer):
        """Scan with `count` seeds where this policy's rates are reported, and with `fewer` elsewhere."""
        cube, energies = sample
        references = references_beside(path_of(name), energies)

        def trials(thresholds, count, **options):
            return {
                (unit, threshold): scans(
                    lambda _: sample, count, [COSTS], unit=unit, threshold=threshold, **options
                )
                for unit in UNITS
                for threshold in thresholds
            }

        return cls(
            name,
            cube.shape,
            trials(THRESHOLDS[name], count) | trials(_FURTHER_THRESHOLDS[name], fewer),
            trials(THRESHOLDS[name], fewer, strategy="curiss", references=references),
            {
                unit: list(curiss_ladder(lambda _: sample, fewer, [COSTS], unit=unit, references=references))
                for unit in UNITS
            },
            hindsight(cube),
        )

    def rows(self):
        for threshold in THRESHOLDS[self.name]:
            for unit in UNITS:
                case = {"threshold": f"{threshold:.0%}", "unit": unit}
                for method, trials in ("this policy", self.adaptive), ("CURISS, rounds", self.curiss_rounds):
                    one = trials[unit, threshold]
                    yield {**case, "method": method, **_medians(one), **_stops(one), **_coverage(one)}
                fixed = first_reliable(self.curiss_fixed[unit], threshold)
                figures = {"dose": "not met"} if fixed is None else _medians(fixed) | _coverage(fixed)
                yield {**case, "method": "CURISS, fixed", **figures}
            enough = self.hindsight[self.hindsight.error <= threshold]
            yield {"threshold": f"{threshold:.0%}", "method": "hindsight", **_medians(enough[:1])}


def _medians(trials):
    return {
        "dose": f"{trials.dose.median():.1%}",
        "error": f"{trials.error.median():.2%}",
        "minutes": f"{trials[SECONDS].median() / 60:.1f}",
    }


def _stops(trials):
    return {
        "sweeps": f"{trials.sweeps.median():g}",
        "certified": f"{trials.certified.sum()}/{len(trials)}",
        "false stops": str(trials.false_stop.sum()),
    }


def _coverage(trials):
    return {interval: f"{trials[interval].mean():.1%}" for interval in ("bound", "gaussian", "bootstrap")}
