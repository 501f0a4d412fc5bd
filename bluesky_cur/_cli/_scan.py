"""demo and replay: the real plan on simulated devices."""

import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
from bluesky import RunEngine
from bluesky.run_engine import TransitionError
from bluesky.utils import DuringTask, RunEngineInterrupted

import sim_devices

from .._callback import CURCallback
from .._catalog import CatalogWriter, open_catalog
from .._plan import adaptive_cur_scan
from .._result import CURResult
from .._view import LiveProgress
from .._view._scene import Scene
from .._view._wording import amount, map_unit, percent
from ._noiseless import PHOTONS, SPECIES, Noiseless
from ._options import NOTES, SCAN, Given, flag, full_dwell, has_goal, photons, scan_keywords
from ._runs import DEFAULT_CATALOG, say_scene
from ._source import ABOUT, SOURCE, describe, read_source
from ._terminal import INTERRUPTED, say, say_table
from ._truth import Truth

_DEMO_SHAPE, _DEMO_TARGET = (60, 32, 32), {"kind": "edge", "tolerance": 0.2}
#: What the darkest entry of a transmission stack counts in the shortest dwell. None would read as opaque.
_FEWEST_PHOTONS = 5
_DEVICES = [
    flag("catalog", str, f"A folder or Tiled URL to store the run in.  [default: {DEFAULT_CATALOG}]"),
    flag(
        "runout",
        click.FloatRange(-1000, 1000),
        "Pixels that the sample moves from the lowest energy to the highest. The scan is not told.",
        nargs=2,
        metavar="DY DX",
    ),
]
_EPILOG = f"{NOTES} Costs steer the scan, but the devices take no time. Ctrl-C keeps what was measured."


@click.command(params=[*_DEVICES, *SCAN], epilog=_EPILOG)
def demo(**given: Any) -> int:
    """Scan a simulated film of three iron-like species. By default it flies, and maps the edge to 0.2 eV."""
    given["fly"] = given["fly"] is not False
    film = sim_devices.phantom(_DEMO_SHAPE, species=SPECIES, counts=None)
    keywords = scan_keywords(given, film.energies, _DEMO_SHAPE[1:], None)
    if not (has_goal(keywords) or keywords["targets"]):
        keywords["targets"] = _DEMO_TARGET
    describe("A made-up film", film.energies, _DEMO_SHAPE[1:])
    sample = Noiseless(film.clean, film.energies, photons(given) or PHOTONS)
    beamline = _beamline(sample, given, keywords, film.y, film.x, "um", None)
    return _scan(beamline, sample, given, keywords, "phantom")


@click.command(params=[click.Argument(["source"]), *SOURCE, *_DEVICES, *SCAN], epilog=ABOUT + _EPILOG)
def replay(**given: Any) -> int:
    """Scan an earlier full scan again, on simulated devices. By default it steps."""
    cube, sample, keywords = read_source(given)
    beamline = _beamline(sample, given, keywords, cube.y, cube.x, cube.position_unit, cube.i0)
    return _scan(beamline, sample, given, keywords, Path(given["source"]).absolute().stem)


def _beamline(
    sample: Noiseless, given: Given, keywords: dict[str, Any], y: Any, x: Any, unit: str, i0: Any
) -> Any:
    """Return devices that see the sample, and add to `keywords` what the plan must know of them."""
    say(f"Note: {sample.note}")
    conditions = {"seed": keywords["seed"], "runout": given["runout"] or (0, 0)}
    if sample.photons:
        i0 = np.full(sample.energies.size, sample.photons) if sample.transmission else None
        conditions["counts"] = 1 if sample.transmission else sample.photons
    if dwell := keywords["dwell"]:
        conditions["full_dwell"] = full_dwell(given)
        if sample.transmission and not given["min_dwell"]:
            enough = _FEWEST_PHOTONS * float(np.nanmax(sample.variance(sample.cube))) * dwell["full"]
            dwell["min"] = min(max(enough, dwell["min"]), dwell["max"])
            say(
                f"Note: The shortest dwell is {dwell['min']:.2g} s, so that the darkest entry counts photons."
            )
    beamline = sim_devices.SimBeamline(sample.cube, sample.energies, y=y, x=x, i0=i0, **conditions)
    for motor in beamline.stage.y, beamline.stage.x:
        motor._egu = unit  # ophyd has no setter for a soft positioner's unit.
    if i0 is not None:
        keywords["signal"] = {"i0": i0, "optical_density": True}
    if dwell:
        keywords["count_time"] = beamline.count_time
    keywords["fast_shutter"] = True  # The simulated sample is lit only while it is read.
    if given["fly"]:
        keywords["fly"] = beamline.flyer("array", fields=["det"])
    return beamline


def _scan(beamline: Any, sample: Noiseless, given: Given, keywords: dict[str, Any], name: str) -> int:
    callback = CURCallback()
    plan = adaptive_cur_scan(*beamline.scan_args, **keywords, callback=callback, md={"sample": name})
    engine = RunEngine(context_managers=[], during_task=DuringTask())
    catalog = _store_in(engine, given["catalog"])
    say()
    with _abort_on_ctrl_c(engine), suppress(RunEngineInterrupted):
        engine(plan, LiveProgress())
    if (result := callback.result) is None:
        raise KeyboardInterrupt
    uid = str(result.uid)[:8]
    stored = f"as {uid} in {catalog}" if catalog else 'no: pip install ".[catalog]" to keep runs'
    say()
    say_scene(Scene(result), *_true_errors(result, sample, bool(given["runout"])), ("Stored", stored))
    if catalog:
        where = "" if catalog == DEFAULT_CATALOG else f" --catalog {shlex.quote(catalog)}"
        steps = {"show": "save its picture", "report": "write a web page", "export": "write its cube"}
        say()
        say_table((f"bluesky-cur {step} {uid}{where}", f"# {what}") for step, what in steps.items())
    return {"interrupted": INTERRUPTED, "failed": 1}.get(result.stop_reason or "", 0)


def _true_errors(result: CURResult, sample: Noiseless, moved: bool) -> Iterator[tuple[str, str]]:
    truth = Truth.behind(result, sample, moved=moved)
    against = "sample without noise" if sample.photons else "full scan"
    how = "holding still, but for one shift" if moved or result.registered else "which the plan never saw"
    yield "True error", f"{percent(truth.of(result), unknown='unknown')} against the {against}, {how}"
    for spec in result.settings["targets"] or ():
        if np.isfinite(error := truth.of(result, spec["name"])):
            yield f"True {spec['name']} error", amount(error, map_unit(spec, "eV"))


def _store_in(engine: RunEngine, asked: str | None) -> str | None:
    """Subscribe a writer, and return its catalog; or None if none was asked for and none can be had."""
    catalog = DEFAULT_CATALOG if asked is None else asked
    say(f"Opening the catalog {catalog} ...")  # Tiled takes seconds to load.
    try:
        engine.subscribe(CatalogWriter(catalog))
    except ModuleNotFoundError as error:
        if asked is not None:
            raise
        say(f"Note: This run will not be stored, because {error}")
        return None
    latest = [run.metadata["start"].get("scan_id") for run in open_catalog(catalog).values().tail(1)]
    if latest and isinstance(latest[0], int):
        engine.md["scan_id"] = latest[0]
    return catalog


@contextmanager
def _abort_on_ctrl_c(engine: RunEngine) -> Iterator[None]:
    """Abort the run, where the RunEngine would pause for a prompt that a command does not have."""

    def abort() -> None:
        with suppress(TransitionError):  # It has just ended by itself.
            engine.abort("Ctrl-C")

    def at_next_message(_: Any) -> None:
        engine.msg_hook = None
        threading.Thread(target=abort, daemon=True).start()

    def on_signal(*_: Any) -> None:
        engine.msg_hook = at_next_message  # type: ignore[assignment]
        # A second Ctrl-C kills the process. The catalog's journal has the data even so.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    before = signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
