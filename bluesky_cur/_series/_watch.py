"""Looking for a new species in each cube of a series."""

import logging
from collections.abc import Sequence
from math import isnan
from typing import Any

from .._result import CURResult
from ._entries import species_report
from ._species import Spectra, novelty, panel_spectra

logger = logging.getLogger("bluesky_cur")


class SpeciesWatch:
    """Tests each step against those before it. `confidence` holds for all steps and signals together."""

    def __init__(self, steps: int, earlier: Sequence[CURResult] = ()) -> None:
        self._tests = max(steps - 1, 1)
        self._earlier = [_spectra(result) for result in earlier]

    def report(self, result: CURResult) -> dict[str, Any]:
        """Take the next step, and return its row of the stream ``cur_species``."""
        step, spectra = len(self._earlier), dict[str, Spectra]()
        try:
            spectra = _spectra(result)
            found = {
                name: novelty(ours, [each[name] for each in self._earlier if each])
                for name, ours in spectra.items()
            }
        except Exception:  # The reaction goes on, and its next cubes matter more than this report.
            logger.exception("Step %d could not be tested for a new species.", step)
            found = {}
        self._earlier.append(spectra)
        found = {name: each for name, each in found.items() if not isnan(each.p_value)}
        if not found:
            return species_report({"step": step})
        risk = (1 - result.confidence) / self._tests / len(found)
        name, best = min(found.items(), key=lambda item: (not item[1].is_species(risk), item[1].p_value))
        p_value, (row, column) = min(best.p_value * len(found), 1.0), divmod(best.pixel, result.x.size)
        report = species_report({
            "step": step,
            "new": best.is_species(risk),
            "p_value": p_value,
            "signal": name,
            "size": best.size,
            "floor": best.floor,
            "energy": result.energies[best.energy],
            "y": result.y[row],
            "x": result.x[column],
        })  # fmt: skip
        if report["new"]:
            logger.warning("%s", announcement(report))
        return report


def announcement(report: dict[str, Any]) -> str:
    signal = f" in {report['signal']}" if report["signal"] else ""
    return (
        f"A new species appears{signal} at step {report['step']}: no mixture of the earlier spectra explains "
        f"{report['size']:.1%} of the spectrum at y={report['y']:g}, x={report['x']:g}. It differs most at "
        f"the energy {report['energy']:g}."
    )


def _spectra(result: CURResult) -> dict[str, Spectra]:
    return {name: panel_spectra(result._record, index) for index, name in enumerate(result.signals)}
