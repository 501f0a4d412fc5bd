"""Minutes at a beamline with a slow monochromator, beside what beamlines do today."""

from bluesky_cur._cli._rivals import Rivals
from bluesky_cur.core._costs import Costs

from ..trials import honesty
from .table import Table, spread

COSTS = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 10.0}
THRESHOLDS = {"DS4": 0.03, "ALS": 0.06}


def _row(cube, method, minutes, dose, error, knows="no"):
    return {
        "Cube": cube.name,
        "Method": method,
        "Minutes": minutes,
        "Dose": f"{dose:.1%}",
        "True error": f"{error:.1%}",
        "Knows its error": knows,
    }


def time(cubes, count):
    """Each rival is shown at our median dose, and at its cheapest that meets the threshold."""
    table, costs = Table("time"), Costs(**COSTS)
    for cube in cubes:
        (n_energies, ny, _), threshold = cube.values.shape, THRESHOLDS[cube.name]
        full = costs.raster(cube.values.size, n_energies * ny, n_energies) / 60
        trials = cube.scans(count, threshold=threshold, costs=COSTS)
        dose, knows = trials.dose.median(), f"yes: {trials.false_stop.sum()} false stops in {count}"
        table.add(
            _row(
                cube,
                f"this plan, to {threshold:.0%}",
                spread(trials.minutes, ".0f"),
                dose,
                trials.error.median(),
                knows,
            ),
            honesty(trials) | {"every scan is quicker than the full raster": trials.minutes.max() < full},
        )
        rivals = Rivals(cube.values, cube.energies, costs)
        for aim, found in (
            ("at that dose", rivals.at_dose(dose)),
            (f"to {threshold:.0%}", rivals.at_error(threshold)),
        ):
            for each in found:
                method = f"{each.method}, {aim} ({each.setting})"
                table.add(_row(cube, method, f"{each.seconds / 60:.0f}", each.dose, each.error))
        table.add(_row(cube, "full raster", f"{full:.0f}", 1, 0, ""))
    return table
