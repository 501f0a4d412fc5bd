"""A series that stalls in its second cube: ``python -m tests.series.scanning_process FOLDER``."""

import sys
import threading
from pathlib import Path

import numpy as np

from bluesky_cur import CatalogWriter
from tests.series.reaction import Cell

if __name__ == "__main__":
    folder, cell, swept = Path(sys.argv[1]), Cell(), []

    def stall(name, doc):
        if name == "event" and len(cell.starts()) == 2 and doc["data"].get("cur_role") == "probe":
            swept.append(doc)
            if len(swept) == 9:
                np.save(folder.with_name("exposures.npy"), cell.bl.exposures)
                print("stalled", flush=True)
                threading.Event().wait()

    cell.RE.subscribe(CatalogWriter(folder))
    cell.RE.subscribe(stall)
    cell.run(md={"sample": "cathode"})
