"""demo --series: a cube at each potential of a simulated reaction."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from bluesky.utils import MsgGenerator
from ophyd import SoftPositioner

from .._files import Cube
from .._series import CURSeries, adaptive_cur_series
from .._view import LiveProgress
from .._view._style import new_figure
from .._view._wording import percent
from ..core._arrays import Floats
from ._engine import run, say_next_steps, simulated_beamline, stored, storing_engine
from ._noiseless import Noiseless
from ._options import conditions
from ._pictures import plot_path, save
from ._summary import peak_dose
from ._terminal import say, say_table
from ._truth import FullScan, Truth

#: In volts. The reaction has gone as far, from 0 to 1.
_POTENTIALS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
_TARGET = {"kind": "edge", "tolerance": 0.5}


def series(
    args: Namespace, cube: Cube, noiseless: Callable[[], Noiseless], state: Callable[[float], Floats]
) -> int:
    """`state` gives the sample at a potential, which takes the place of the values of `cube`."""
    if args.runout or args.creep or args.jitter:
        raise ValueError("the sample of --series cannot move. Leave out --runout, --creep and --jitter.")
    args.targets = args.targets or [_TARGET]
    say("Note: As the potential rises one species turns into another, and a new one appears from 0.5 V on.")
    beamline, options, values = simulated_beamline(args, cube, noiseless)
    path = plot_path(args.output, "series", args.overwrite)
    potential = SoftPositioner(name="potential", egu="V", limits=(0, 1), init_pos=0.0)
    potential.subscribe(lambda value, **_: values.__setitem__(..., state(value)), run=False)
    engine, catalog = storing_engine(args.catalog)
    engine.subscribe(LiveProgress())
    taken: list[CURSeries] = []

    def plan() -> MsgGenerator:
        steps = {"device": potential, "points": _POTENTIALS, "md": {"sample": "phantom"}}
        taken.append((yield from adaptive_cur_series(*beamline.scan_args, **options, **steps)))

    say()
    run(engine, plan())
    if not taken:
        raise KeyboardInterrupt
    (found,) = taken
    say()
    _say_steps(found, state, steady=not conditions(args))
    say()
    rows = [
        ("Dose", f"{percent(sum(each.fraction for each in found))} of one full scan, for {len(found)} cubes"),
        peak_dose(found.peak_dose, found[0]),
    ]
    if path is not None:
        rows.append(("Plot", _plot(found, args, path)))
    say_table([*rows, stored(f"as the series {found.uid[:8]}", catalog)], "<<")
    say_next_steps(str(found[-1].uid)[:8], catalog)
    return 0


def _say_steps(found: CURSeries, state: Callable[[float], Floats], steady: bool) -> None:
    rows = [("potential", "uid", "dose", "estimate", "bound", "true error", "stop reason", "")]
    for step, (volts, result) in enumerate(zip(_POTENTIALS, found, strict=False)):
        figures = (
            result.fraction,
            result.estimate,
            result.upper,
            Truth(result, FullScan(state(volts)), steady).error,
        )
        remark = "a new species" if step in found.new_species else ""
        dose, estimate, bound, error = map(percent, figures)
        rows.append(
            (
                f"{volts:g} V",
                str(result.uid)[:8],
                dose,
                estimate,
                bound,
                error,
                str(result.stop_reason),
                remark,
            )
        )
    say_table(rows, "><>>>><<")


def _plot(found: CURSeries, args: Namespace, path: Path) -> str:
    figure = new_figure((6.4, 4.2))
    figure.set_layout_engine("constrained")
    found.plot(ax=figure.subplots())
    save(figure, path, args.overwrite)
    return str(path)
