"""Programs written against a release must keep working.

Lines may be added to public_names.txt. A line may change only to gain an optional keyword.
"""

import inspect
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import bluesky_cur
import sim_devices
from bluesky_cur._cli._parser import build_parser
from bluesky_cur._files import Cube
from bluesky_cur._series._course import Course
from bluesky_cur._series._entries import species_report
from bluesky_cur._series._series import Step
from bluesky_cur.core._chemistry import ChemicalMap, RegionSpectrum
from bluesky_cur.core._damage import Damage
from bluesky_cur.core._outcome import Figures
from bluesky_cur.core.targets import Calibration


def signature(function):
    found = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def python_names():
    for package in (bluesky_cur, sim_devices):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path + (signature(thing) if callable(thing) and thing is not bluesky_cur.CURResult else "")
            ours = [
                base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith(package.__name__)
            ]
            for member, value in (item for base in ours for item in vars(base).items()):
                if not member.startswith("_"):
                    yield f"{path}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def result_names():
    """The attributes of what the package gives back, whose classes it does not export."""
    sample = sim_devices.phantom((8, 4, 4))
    result = bluesky_cur.simulate(sample.cube, sample.energies, seed=0)
    entry = {"uid": "", "elapsed": 0, "device": None, "steps": 1}
    for thing in result, bluesky_cur.CURSeries([Step(entry, True, None, None)]):
        yield from (f"bluesky_cur.{type(thing).__name__}.{name}" for name in vars(thing) if name[0] != "_")
    yield from (f"bluesky_cur.CURResult.history[{key!r}]" for key in result.history[0])
    for path, kind in {
        "CURResult.map()": ChemicalMap,
        "CURResult.map().calibration": Calibration,
        "CURResult.region_spectrum()": RegionSpectrum,
        "CURResult.regions[]": Figures,
        "CURResult.damage": Damage,
        "CURSeries.chemistry()": Course,
        "read_cube()": Cube,
    }.items():
        yield from (f"bluesky_cur.{path}.{each.name}" for each in fields(kind) if each.name[0] != "_")
    yield from (f"bluesky_cur.CURResult.visits[{key!r}]" for key in result.visits[0])
    yield from (f"bluesky_cur.CURSeries.species[{key!r}]" for key in species_report({"step": 0}))
    yield from (f"bluesky_cur.run_table()[{key!r}]" for key in bluesky_cur.run_table([]))


def command_names():
    (commands,) = build_parser()._subparsers._group_actions
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (f"bluesky-cur {command} {flag}" for flag in action.option_strings or [action.dest])


def test_public_names_and_signatures_are_pinned():
    pinned = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    assert {*python_names(), *result_names(), *command_names()} == set(pinned)


def test_the_plan_needs_none_of_the_extras():
    extras = ["tiled", "databroker", "pandas", "matplotlib", "xarray", "tifffile", "ophyd_async", "caproto"]
    script = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in {extras}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from bluesky import RunEngine
from bluesky_cur import adaptive_cur_scan
assert "bluesky_cur.core._loop" not in sys.modules, "A profile must not wait for the numerical core."
from bluesky_cur import *
from sim_devices import SimBeamline, phantom
sample, callback = phantom((8, 4, 4)), CURCallback()
RunEngine()(adaptive_cur_scan(*SimBeamline(sample.cube, sample.energies).scan_args, callback=callback))
try:
    callback.result.to_xarray()
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert 'pip install ".[export]"' in done.stdout, done.stderr
