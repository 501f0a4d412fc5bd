"""Simulated devices, and a RunEngine that stores its runs and needs no prompt."""

import shlex
import signal
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky.run_engine import TransitionError
from bluesky.utils import DuringTask, MsgGenerator, RunEngineInterrupted

import sim_devices

from .._catalog import CatalogWriter, open_catalog
from .._files import Cube
from .._result import CURResult
from ..core._arrays import Floats
from ._noiseless import REPLAYED, Noiseless
from ._options import conditions, describe_conditions, scan_options
from ._parser import DEFAULT_CATALOG
from ._terminal import INTERRUPTED, say, say_table

#: What the darkest entry of a transmission stack counts in the shortest dwell. None would read as opaque.
_FEWEST_PHOTONS = 5


def simulated_beamline(
    args: Namespace, cube: Cube, noiseless: Callable[[], Noiseless]
) -> tuple[Any, dict[str, Any], Floats]:
    """Return the devices, the plan's keywords and what the devices see.

    That is the cube, or with a free dwell the sample behind it, from which they count photons.
    """
    options, settings = scan_options(args, cube.energies, cube.values.shape[1:], cube)
    describe_conditions(args)
    microscope = conditions(args)
    if settings.max_time and settings.costs:
        say("Note: --max-time goes by the wall clock, so the devices take as long as the costs say.")
        costs = settings.prices
        microscope |= {
            "dwell": costs.dwell,
            "move_time": costs.point_move,
            "energy_move_time": costs.energy_move,
        }
    values, i0 = cube.values, cube.i0
    if dwell := settings.dwell:
        sample = noiseless()
        say(f"Note: {sample.note}")
        say("Note: A free dwell steps every exposure, which can take minutes. 'preview' is quicker.")
        values, i0 = sample.cube, np.full(len(values), sample.photons) if sample.transmission else None
        microscope |= {"counts": 1 if sample.transmission else sample.photons, "full_dwell": dwell.full}
        if sample.transmission and not args.min_dwell:
            enough = dwell.seconds(_FEWEST_PHOTONS * float(np.nanmax(sample.variance(values))))
            options["dwell"] |= {"min": enough}
            say(f"Note: The shortest dwell is {enough:.2g} s, so that the darkest entry counts some photons.")
    else:
        say(f"Note: {REPLAYED}")
    beamline = sim_devices.SimBeamline(
        values, cube.energies, y=cube.y, x=cube.x, i0=i0, seed=args.seed, **microscope
    )
    for motor in beamline.stage.y, beamline.stage.x:
        motor._egu = cube.position_unit  # ophyd has no setter for a soft positioner's unit.
    if i0 is not None:
        options["signal"] = {"i0": i0, "optical_density": True}
    if settings.dwell:
        options["count_time"] = beamline.count_time
    elif args.flies_by_default if args.fly is None else args.fly:
        options["fly"] = beamline.flyer("array", fields=["det"])
    return beamline, options, values


def storing_engine(asked: str | None) -> tuple[RunEngine, str | None]:
    engine = RunEngine(context_managers=[], during_task=DuringTask())
    return engine, _store_in(engine, asked)


def run(engine: RunEngine, plan: MsgGenerator) -> None:
    with _abort_on_ctrl_c(engine), suppress(RunEngineInterrupted):
        engine(plan)


def exit_status(result: CURResult) -> int:
    return {"interrupted": INTERRUPTED, "failed": 1}.get(result.stop_reason or "", 0)


def stored(how: str, catalog: str | None) -> tuple[str, str]:
    """The row of a summary that says where the data are."""
    return "Stored", f"{how} in {catalog}" if catalog else 'no: pip install ".[catalog]" to keep runs'


def say_next_steps(uid: str, catalog: str | None) -> None:
    if not catalog:
        return
    where = "" if catalog == DEFAULT_CATALOG else f" --catalog {shlex.quote(catalog)}"
    steps = {
        f"show {uid}": "save its picture",
        f"export {uid}": "write its cube",
        f"report {uid}": "put it on one page",
        "runs": "list all scans",
    }
    say()
    say("Next:")
    say_table([(f"  bluesky-cur {step}{where}", f"# {what}") for step, what in steps.items()], "<<")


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
