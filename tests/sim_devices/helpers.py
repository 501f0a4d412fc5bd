import bluesky.plans as bp
import event_model
import numpy as np

from sim_devices import phantom

SAMPLE = phantom((3, 3, 4), edge=0.5)
CUBE, ENERGIES, Y, X = SAMPLE.cube, SAMPLE.energies, SAMPLE.y, SAMPLE.x


def raster(beamline, detectors):
    """Step through the whole cube."""
    _, energy, energies, y, y0, y1, ny, x, x0, x1, nx = beamline.scan_args
    axes = (energy, list(energies), y, list(np.linspace(y0, y1, ny)), x, list(np.linspace(x0, x1, nx)))
    return bp.list_grid_scan(detectors, *axes)


def column(documents, key):
    """Every value of one data key, in order."""
    pages = [event_model.pack_event_page(doc) if name == "event" else doc for name, doc in documents]
    return np.array([value for page in pages for value in page.get("data", {}).get(key, [])])
