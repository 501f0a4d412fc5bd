"""Processes for test_crash.py: ``python -m tests.catalog.scanning_process COMMAND FOLDER SCRATCH``."""

import json
import sys
import threading
from collections import Counter
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky.plans import count
from ophyd import Signal

from bluesky_cur import CatalogWriter, error_history, open_catalog
from tests.catalog.helpers import feed, run_documents
from tests.catalog.scans import beamline, flown, scan

#: Where each scan is killed: after this many events of this stream and role. The flag is for a flown one.
#: A point is whole with its second reading, which a scan that carries on does not make up for.
POINTS = {
    "in the first image": ("primary", "again", 3, False),
    "in the sweep": ("cur_values", "probe", 5, True),
    "between the two error streams": ("blind_error", None, 3, True),
}


def _scan_and_stall(writer, point, scratch):
    """Scan up to `point`, save what has been exposed, and never return."""
    stream, role, number, fly = POINTS[point]
    bl, names, seen = beamline(), {}, Counter()

    def stall(name, doc):
        if name == "descriptor":
            names[doc["uid"]] = doc["name"]
        elif name == "event":
            seen[names[doc["descriptor"]]] += 1
            seen[point] += (names[doc["descriptor"]], doc["data"].get("cur_role")) == (stream, role)
            if seen[point] == number:
                np.savez(scratch / "part", exposures=bl.exposures, steps=seen["blind_error"])
                (scratch / "part.npz").rename(scratch / f"{point}.npz")
                reached.set()
                threading.Event().wait()

    reached, options = threading.Event(), {**(flown(bl) if fly else {}), "md": {"point": point}}
    scanning = threading.Thread(target=scan, args=(bl, writer, stall), kwargs=options, daemon=True)
    scanning.start()
    while not reached.wait(0.1):
        assert scanning.is_alive(), f"The scan ended, and never was {point}."


def scan_until_killed(folder, scratch):
    """Leave a scan at each of the points, and keep Tiled busy with a run that prints each event's number."""
    writer = CatalogWriter(folder)
    for point in POINTS:
        _scan_and_stall(writer, point, scratch)
    plan = count([Signal(name="line", value=np.arange(20.0))], None, delay=0.1, md={"point": "busy"})
    RunEngine()(plan, [writer, lambda name, doc: print(doc.get("seq_num", 0), flush=True)])


def query_and_leave(folder, scratch):
    """Report on the scans that were interrupted, then exit with a run open and nothing closed."""
    from databroker.queries import Key

    runs = open_catalog(folder).search(Key("plan_name") == "adaptive_cur_scan")
    runs = runs.search(Key("start.cur.threshold") <= 0.05).search(Key("stop.reason") == "interrupted")
    found = {run.start["point"]: len(error_history(run)) for run in runs.values() if "point" in run.start}
    (scratch / "found.json").write_text(json.dumps(found))
    feed(CatalogWriter(folder), run_documents({"level": [1.0]}, metadata={"point": "left open"})[:-1])


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
