"""How often a series reports a new species: ``python -m tests.benchmarks.new_species [SEEDS]``."""

import sys

import numpy as np

from bluesky_cur import simulate
from bluesky_cur._series._species import novelty, panel_spectra
from sim_devices import SimSource, phantom

#: Only the proportions change until the last step, which has a new species in patches.
PROGRESS = (0.0, 0.2, 0.45, 0.6)
RISK = 0.05 / (len(PROGRESS) - 1)
#: The phantom's options, the microscope's and the scan's.
CASES = {
    "pixels": ({}, {}, {}),
    "lines": ({}, {}, {"unit": "line"}),
    "grains": ({"grains": 25}, {}, {}),
    "transmission": ({"transmission": True}, {}, {}),
    "noise of 5%": ({"counts": 400}, {}, {"threshold": 0.1}),
    "top-ups of 3%": ({}, {"top_up": 0.03}, {}),
    "runout of 2 pixels": ({}, {"runout": (2, 1), "margin": 4}, {}),
}


def reports(case, seed, progress=PROGRESS):
    """The test of each step after the first."""
    (options, faults, settings), result, earlier, found = CASES[case], None, [], []
    for step, reached in enumerate(progress):
        sample, own = (
            phantom((60, 36, 36), seed=seed, progress=reached, **options),
            len(progress) * seed + step,
        )
        cube = (
            SimSource(sample.clean, sample.energies, counts=1e4, seed=own, **faults)
            if faults
            else sample.cube
        )
        result = simulate(cube, sample.energies, **{"threshold": 0.04} | settings, seed=own, prior=result)
        earlier.append(panel_spectra(result._record, 0))
        found.append(novelty(earlier[-1], earlier[:-1]))
    return found[1:]


if __name__ == "__main__":
    seeds = range(100, 100 + int(sys.argv[1] if sys.argv[1:] else 30))
    print("| Case | Series with a false alarm | New species found at its step |\n|---|---|---|")
    for case in CASES:
        found = np.array([[each.is_species(RISK) for each in reports(case, seed)] for seed in seeds])
        counts = found[:, :-1].any(axis=1).sum(), found[:, -1].sum()
        print(f"| {case} | {counts[0]} of {len(seeds)} | {counts[1]} of {len(seeds)} |", flush=True)
