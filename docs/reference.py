"""Make the reference from the docstrings: python docs/reference.py FOLDER"""

import sys
import warnings
from pathlib import Path

import pdoc

import bluesky_cur
import sim_devices

if __name__ == "__main__":
    for package in bluesky_cur, sim_devices:  # pdoc does not see names that load on first use.
        vars(package).update({name: getattr(package, name) for name in package.__all__})
    warnings.filterwarnings("error", module="pdoc")
    warnings.filterwarnings("ignore", ".*either the installed Python module or the local")
    pdoc.render.configure(docformat="numpy", show_source=False)
    results = Path(__file__).with_name("results.py")
    pdoc.pdoc("bluesky_cur", "sim_devices", results, output_directory=Path(sys.argv[1]))
