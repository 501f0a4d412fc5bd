"""demo and replay: the real plan on simulated devices."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import sim_devices

from .._callback import CURCallback
from .._files import Cube
from .._plan import adaptive_cur_scan
from .._result import CURResult
from .._view import LiveProgress
from ._engine import exit_status, run, say_next_steps, simulated_beamline, stored, storing_engine
from ._noiseless import Noiseless
from ._options import conditions
from ._parser import DEMO_THRESHOLD
from ._series import series
from ._source import describe, read_source
from ._summary import say_result, true_errors
from ._terminal import say
from ._truth import FullScan, Truth

_DEMO_SHAPE = (80, 40, 40)


def _sample(progress: float | None) -> Any:
    return sim_devices.phantom(_DEMO_SHAPE, species=3, progress=progress)


def demo(args: Namespace) -> int:
    sample = _sample(0.0 if args.series else None)
    cube = Cube(
        values=sample.cube,
        raw=sample.cube,
        energies=sample.energies,
        y=sample.y,
        x=sample.x,
        position_unit="um",
        quantity="signal",
        i0=None,
        notes=["This is a simulated film of three iron-like species, with shot noise."],
    )
    describe(cube, "phantom")
    has_tolerance = any(isinstance(each, dict) and each.get("tolerance") for each in args.targets or ())
    if args.threshold is None and not (has_tolerance or args.max_time or args.images):
        args.threshold = DEMO_THRESHOLD
    noiseless = partial(Noiseless.of_phantom, sample, args.photons)
    if args.series:
        values = attrgetter("clean" if args.free_dwell else "cube")
        return series(args, cube, noiseless, lambda progress: values(_sample(progress)))
    if args.output or args.overwrite:
        raise ValueError(
            "-o and --overwrite are for the plot of --series. 'bluesky-cur show' draws one scan."
        )
    return _scan(args, cube, "phantom", noiseless)


def replay(args: Namespace) -> int:
    cube, name = read_source(args)
    return _scan(args, cube, name, partial(Noiseless.of_scan, cube, args.photons))


def _scan(args: Namespace, cube: Cube, name: str, noiseless: Callable[[], Noiseless]) -> int:
    beamline, options, truth = simulated_beamline(args, cube, noiseless)
    engine, catalog = storing_engine(args.catalog)
    engine.subscribe(LiveProgress())
    callback = CURCallback()
    plan = adaptive_cur_scan(*beamline.scan_args, **options, callback=callback, md={"sample": name})
    say()
    run(engine, plan)
    if (result := callback.result) is None:
        raise KeyboardInterrupt
    _report(result, Truth(result, FullScan(truth), steady=not conditions(args)), catalog)
    return exit_status(result)


def _report(result: CURResult, truth: Truth, catalog: str | None) -> None:
    uid = str(result.uid)[:8]
    say()
    say_result(result, *true_errors(result, truth), stored(f"as {uid}", catalog))
    say_next_steps(uid, catalog)
