"""Runs that earlier releases stored, in the folders format_*. Those files are never made anew.

Beside each journal are the arrays that it loaded as at the time, and mostly its figures. Those in the folders
*_kinds also have the arguments of the `phantom`, of the beamline (`conditions`) and of the plan (`options`).

- format_1: flown images and stepped spectra.
- format_1_kinds: in the inconsistent run the beam faded during the last check, and only then.
- format_2: a series with two signals, two regions, a prior, a target and a sample that is followed.
  Its second cube was aborted (1) and carried on (2).
- format_3: flown with a free dwell, carried on from an aborted run, with its damage corrected.
"""

import gzip
import json
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
RUNS = sorted(f"{path.parent.name}/{path.name.split('.')[0]}" for path in HERE.glob("format_[123]*/*.gz"))
#: Format 1 stored its model only at the end.
UNFITTED = ["format_1_kinds/killed_in_image", "format_1_kinds/killed_in_sweep"]
FITTED = [name for name in RUNS if name not in UNFITTED]


def journal_text(name):
    return gzip.decompress((HERE / f"{name}.jsonl.gz").read_bytes())


def documents_of(name):
    return [tuple(json.loads(line)) for line in journal_text(name).splitlines()[1:]]


@cache
def told(name):
    """What was stored beside a run, by name."""
    with np.load(HERE / f"{name.replace('/run', '/result')}.npz") as arrays:
        found = dict(arrays)
    if (facts := HERE / f"{name.replace('/run', '/told')}.json").exists():
        found |= json.loads(facts.read_text())
        found |= found["figures"]
    if name.startswith("format_2/"):
        ending = json.loads((HERE / "format_2/told.json").read_text())["runs"][int(name[-1])]
        found |= dict(zip(["uid", "stop_reason", "warnings"], ending, strict=True))
        found |= {key.removeprefix("Fe_"): value for key, value in found.items()}
        keys = "fraction", "estimate", "upper"
        found["history"] = [dict(zip(keys, row, strict=True)) for row in found["history"]]
    if name == "format_1_kinds/inconsistent":  # That release gave a bound, which the failed check voids.
        found |= {"lower": np.nan, "upper": np.nan}
    return found


def having(key, names=RUNS):
    return [name for name in names if key in told(name)]
