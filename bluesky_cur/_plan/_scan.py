"""The plans, as their users and servers see them.

Queue Server reads the signatures' annotations, so this module must not postpone their evaluation. Each plan
imports its stubs when it runs: they load the numerical core, which a profile need not wait for.
"""

import inspect
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from bluesky.preprocessors import finalize_wrapper
from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import Msg, MsgGenerator

from .._arguments import takes_settings

if TYPE_CHECKING:
    FlyArgument = Any
    ShutterArgument = Any
    FastShutterArgument = Any
    CountTimeArgument = Any
else:  # What can come as JSON: servers turn names into devices only where they see a protocol.
    _FlyOption = Sequence[Flyable] | Sequence[float] | dict[str, str] | str | bool | int | float | None
    FlyArgument = Flyable | Sequence[Flyable] | dict[str, _FlyOption] | None
    ShutterArgument = Movable | tuple[Movable, Any, Any] | None
    FastShutterArgument = ShutterArgument | bool
    CountTimeArgument = Movable | Sequence[Movable] | None


@takes_settings
def adaptive_cur_scan(
    detectors: Sequence[Readable],
    energy_motor: Movable,
    energies: Sequence[float],
    y_motor: Movable,
    y_start: float,
    y_stop: float,
    y_num: int,
    x_motor: Movable,
    x_start: float,
    x_stop: float,
    x_num: int,
    *,
    signal: str | dict[str, Any] | list[str | dict[str, Any]] | None = None,
    count_time: CountTimeArgument = None,
    fly: FlyArgument = None,
    snake: bool = False,
    shutter: ShutterArgument = None,
    fast_shutter: FastShutterArgument = None,
    offsets: Any = None,
    per_energy: Any = None,
    prior: Any = None,
    resume_from: Any = None,
    callback: Any = None,
    md: dict[str, Any] | None = None,
    **settings: Any,
) -> MsgGenerator:
    """Measure a few images and spectra of a cube, and stop when the error of the rest is small enough.

    It takes a few images, reads a random panel of pixels or lines at more energies, and fits a CUR model with
    a spline across the energies that it skips. The panel bounds the error, which is against the sample
    without noise. The goal is a `threshold` on the cube, a "tolerance" in `targets`, or both. With neither,
    it goes on until more beam no longer pays.

    Parameters
    ----------
    detectors : list of Readable
        Read at each stepped point. May be empty if lines are flown and `unit` is "line".
    energy_motor : Movable
        The monochromator.
    energies : array
        The energies of the full scan, in any order.
    y_motor : Movable
        The slow axis.
    y_start, y_stop : float
        The centres of the first and last line.
    y_num : int
        The number of lines.
    x_motor : Movable
        The fast axis.
    x_start, x_stop : float
        The centres of a line's first and last pixel.
    x_num : int
        The number of pixels in a line.
    signal : str, dict or list, optional
        The data key to model; by default the one hinted field. A dict may hold "key" (one, or a list to
        sum), "monitor" (a data key to divide by), "monitor_min" (at or below which size it has dropped
        out; by default a tenth of its recent readings), "i0" (a value per energy to divide by),
        "optical_density" (True takes minus the logarithm), "elements" (indices) and "channels" ([first,
        last + 1]) to sum from an array, and "handlers" (by spec, for a classic detector's files).
        With `dwell`, a monitor needs "monitor_follows_dwell": True if it counts for as long as the detectors
        do, and False if it keeps its own exposure or reads a rate.
        A key or a monitor may be arithmetic on data keys, such as ``"det * icr / ocr"``.
        A list holds several signals: data keys, or such dicts with a "name".
    count_time : Movable or list of Movable, optional
        What is set to the dwell, in seconds, such as ``det.count_time``. The signal's keys must be counts, in
        proportion to it. It is put back while `per_energy` runs, and however the scan ends. ophyd-async
        detectors and flyers need none: they get the dwell through ``prepare``.
    prior : CURResult, stored run or dict, optional
        An earlier scan of the same edge to learn from, given as `resume_from` is.
    fly : Fly, flyer, list of flyers or dict, optional
        How images are taken: by flyers, or by the beamline's own routine. None steps them. A dict holds
        "flyers" and the options of `Fly`, and may give a routine by its name, as `per_energy` does.
    snake : bool, optional
        Run every other line backwards, unless a flyer has no ``prepare`` to tell it so.
    shutter : Movable or (Movable, open value, closed value), optional
        Closed during energy moves, decisions, pauses and failures, and left closed. A bare device is sent
        "Open" and "Close" (or its own words for them) if it reads text, and otherwise 1 and 0.
    fast_shutter : as `shutter`, or True, optional
        Opened for each point or line alone, which spares the sample while the stage moves. True says that
        the detectors or their gates work one.
    offsets : array, optional
        (n_energies, 2) of (dy, dx): the beam's shift with energy, added to the positions.
    per_energy : callable or str, optional
        A plan stub, ``per_energy(energy)``, run after each energy move with the shutter closed. It may
        return a further (dy, dx). After an interruption the energy is set again, and it runs again.
        It may run a scan of its own, and may be the name of a plan in the module that exports this one.
    resume_from : CURResult, stored run or dict, optional
        A scan to carry on, on the same grid, energies, unit, strategy, signal and full dwell, and within
        its mask. With a smaller `mask`, the goal is about that part alone. A dict is
        ``{"catalog": path or URL, "uid": uid}``. Its readings count toward the limits on dose. Its seed,
        prior and metadata, such as `sample`, are inherited; give its other settings again.
    callback : CURCallback, optional
        Your own callback, to hold the live model.
    md : dict, optional
        Metadata for the start document.
    **settings

    Returns
    -------
    CURResult
        The RunEngine passes it on if it was made with ``call_returns_result=True``.

    Notes
    -----
    Arithmetic in `signal` has + - * /, abs() and log(). Text that is itself a data key means that key. Arrays
    are matched by their first axes, so ``"mca * factor"`` corrects each element. With `dwell`, counts are
    stored raw and scaled to the full dwell, as "monitor_min" and "i0" are. `count_time` also sets an MCA's
    preset, and an area detector's `acquire_period`, which keeps its gap. Of an Xspress3's bulk key, each
    point's own frame is taken.

    A stepped point during which a motor slipped by over half a step is taken again. A motor that reports no
    position is not checked. x and y may be axes of one ``PseudoPositioner``, and then move in turn.

    `per_energy` may use the scan's detectors, and opens the shutter itself if it needs beam. It does not run
    at an energy that is only passed through, to take up backlash. A plan such as ``bp.scan`` in it gets a run
    of its own, and a device that it stages is staged afresh afterwards, which starts a new file. Under
    ``stub_wrapper`` its readings go into this run, in a stream ``per_energy_<motor>``: use that if
    ``SupplementalData`` has monitors, or a callback cannot follow nested runs. If it changes the exposure,
    the signal needs a monitor that counts for the same time.

    A scan that chose its dwell needs `dwell` to be carried on. One that did not may go on with any, and its
    readings count as taken at "full". The new run has a `max_time` of its own. A deferred pause wastes no
    exposure.

    All but a function or a result can be given as JSON. A scan takes 2 to 4096 distinct energies, at least 2
    pixels on each axis, and a `confidence` between 0.5 and 1.
    """
    arguments = SimpleNamespace(**locals())
    from ._preparation import Scan

    scan = Scan(arguments)
    if (yield from _is_dry_run()):
        return (yield from scan.outline())
    yield from scan.fit_to_devices()
    return (yield from scan.setup.staged(scan.run()))


# Queue Server's `parameter_annotation_decorator` sets this. It lets a name stand for a plan.
vars(adaptive_cur_scan)["_custom_parameter_annotation_"] = {
    "parameters": {name: {"convert_plan_names": True} for name in ("per_energy", "fly")}
}


_SCAN = inspect.signature(adaptive_cur_scan)


def rel_adaptive_cur_scan(*args: Any, **kwargs: Any) -> MsgGenerator:
    """Run `adaptive_cur_scan` with y and x counted from where their motors are, and return them there.

    The arguments are the same. Energies stay absolute, and so are the result's axes. A scan that is carried
    on with `resume_from` goes back to its parent's field, wherever the stage is.
    """
    from ._relative import about_here, go_home

    arguments, homes = yield from about_here(_SCAN.bind(*args, **kwargs).arguments)
    return (yield from finalize_wrapper(adaptive_cur_scan(**arguments), lambda: go_home(homes)))


# Queue Server and blueapi read the parameters from these.
vars(rel_adaptive_cur_scan).update(vars(adaptive_cur_scan))
rel_adaptive_cur_scan.__annotations__ = adaptive_cur_scan.__annotations__


def commission_fly_scan(
    detectors: Sequence[Readable],
    energy_motor: Movable,
    energy: float,
    y_motor: Movable,
    y_positions: Sequence[float],
    x_motor: Movable,
    x_start: float,
    x_stop: float,
    x_num: int,
    *,
    fly: FlyArgument = None,
    signal: str | dict[str, Any] | None = None,
    shutter: ShutterArgument = None,
    fast_shutter: FastShutterArgument = None,
    dwell: dict[str, float] | None = None,
    count_time: CountTimeArgument = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator:
    """Step and fly a few lines of a test pattern both ways, and print the lag, direction, gain and backlash.

    The lines are flown and placed just as `adaptive_cur_scan` does it, and the arguments that the two share
    mean the same. With `dwell`, the first line is also taken at both ends of the range, to see that counts
    are in proportion to it. Without `fly`, the lines are only stepped.

    Parameters
    ----------
    energy : float
        An energy at which the pattern has contrast.
    y_positions : list of float
        Where the lines are: 1 to 16 of them.
    x_num : int
        The pixels in a line: 16 to 1024.

    Returns
    -------
    FlightReport
        With `direction`, `lag`, `offset`, `gain`, `backlash`, `worst`, `scatter`, `linearity`, `passed`
        and `lines`.
    """
    arguments = SimpleNamespace(**locals())
    from .commissioning._commission import Commissioning

    trial = Commissioning(arguments)
    if (yield from _is_dry_run()):
        print(f"commission_fly_scan steps and flies {trial.setup.y.size} lines of {x_num} pixels, both ways.")
        return None
    yield from trial.fit_to_devices()
    print(report := (yield from trial.setup.staged(trial.run())))
    return report


def _is_dry_run() -> MsgGenerator[bool]:
    """`summarize_plan` and `check_limits` answer no message."""
    return (yield Msg("RE_class")) is None
