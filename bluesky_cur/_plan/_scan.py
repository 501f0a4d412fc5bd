"""The plan's entry point.

Queue Server reads the signature's annotations, so this module must not postpone their evaluation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper, subs_wrapper
from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import Msg, MsgGenerator

from .._arguments import checked_settings
from .._callback import CURCallback
from .._documents import Header
from .._earlier import seed_of, starting_ledger
from . import _setup
from ._count_time import CountTime
from ._devices import restage, roots
from ._driver import ScanDriver
from ._dwell_range import find_timed_devices, on_these_devices, usable_dwell
from ._fly_controller import FlyController
from ._hook import named_hook
from ._lineage import check_parent, earlier_result, inherited_metadata, lineage
from ._metadata import metadata, units
from ._preflight import check_devices, fitted_to_flyers, with_arithmetic, with_leeway, with_origin
from ._shutter import Shutters
from ._signal import checked_signal, signal_names
from ._stray import with_lines_if_needed, with_room_for_stray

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
    threshold: float | dict[str, float | None] | None = None,
    confidence: float = 0.95,
    metric: Literal["total", "contrast"] = "total",
    signal: str | dict[str, Any] | list[str | dict[str, Any]] | None = None,
    unit: Literal["pixel", "line"] = "pixel",
    references: Any = None,
    max_fraction: float = 0.5,
    dwell: dict[str, float] | None = None,
    max_dose: float | str | None = None,
    count_time: CountTimeArgument = None,
    mask: Any = None,
    probe_weights: Any = None,
    costs: dict[str, float | list[float]] | None = None,
    strategy: Literal["adaptive", "curiss"] = "adaptive",
    seed: int | None = None,
    targets: Any = None,
    include: Any = None,
    drift: Literal["register", "follow", "ignore"] = "register",
    max_shift: float = 16.0,
    max_time: float | None = None,
    spectra_at: Any = None,
    test_images: int = 0,
    prior: Any = None,
    fly: FlyArgument = None,
    snake: bool = False,
    shutter: ShutterArgument = None,
    fast_shutter: FastShutterArgument = None,
    offsets: Any = None,
    per_energy: Any = None,
    resume_from: Any = None,
    callback: Any = None,
    md: dict[str, Any] | None = None,
    dose_rate: float | None = None,
) -> MsgGenerator:
    """Measure a few images and spectra of a cube, and stop when the error of the rest is small enough.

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
    threshold : float or dict, optional
        Stop when the upper bound on the relative error is at most this, such as 0.03. With None, stop when
        more beam no longer pays. A dict has a threshold for each signal, by name.
    confidence : float, optional
        The confidence of that bound.
    metric : {"total", "contrast"}, optional
        The error of the whole signal, or of the part that varies with energy. Choose "contrast" for
        transmission data.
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
    unit : {"pixel", "line"}, optional
        Whether spectra are measured at single pixels or along whole lines.
    references : path, list of paths or array, optional
        Spectra that the sample may contain; an array is (n_energies, n_components).
    max_fraction : float, optional
        The mean dose never exceeds this share of a full scan's, but by retakes. With `dwell` it may pass 1.
    dwell : dict, optional
        Seconds for "full", "min" and "max": the scan chooses each visit's dwell between the last two. "full"
        is the dwell of the raster that the scan replaces, which is the unit of dose and the scale of the
        values. Errors are then against the sample without noise, not against a full scan. The range is
        narrowed to what the devices take. ophyd-async detectors and flyers get the dwell through ``prepare``,
        and others need `count_time`.
    max_dose : float or str, optional
        No pixel's readings, retakes included, give it more than this share of what that raster would. It
        needs `dwell`. With `dose_rate` it may be a dose, such as "2 MGy".
    count_time : Movable or list of Movable, optional
        What is set to the dwell, in seconds, such as ``det.count_time``. The signal's keys must be counts, in
        proportion to it. It is put back while `per_energy` runs, and however the scan ends.
    mask : array, optional
        Boolean (y, x), True at the pixels to measure. Or whole-number labels of regions, each of which
        gets its own bound; 0 is left out.
    probe_weights : array, optional
        (y, x) weights for drawing probes.
    costs : dict, optional
        Seconds for "dwell", "point_move", "line_turnaround" and "energy_move", to weigh time as well as dose.
        "dwell" may be a list, with a value for each energy. With `dwell`, "dead_time" is added to each one.
    strategy : {"adaptive", "curiss"}, optional
        "curiss" is the published selection, kept as a baseline.
    seed : int, optional
        Drawn and recorded when None, or taken from `resume_from`.
    targets : dict or list, optional
        Chemical maps to work toward. The scan goes on until each "tolerance" is met.
    include : list of float, optional
        Energies that are always imaged.
    drift : {"register", "follow", "ignore"}, optional
        Correct for the sample's motion; also steer the stage after it; or trust the positions.
    max_shift : float, optional
        How many pixels "follow" may steer. It never takes a motor past its limit.
    max_time : float, optional
        Seconds by the wall clock, pauses aside, within which the scan ends. It needs `costs`.
    spectra_at : array, optional
        Boolean (y, x): pixels whose spectra are measured whatever the error, or an even sample of many.
    test_images : int, optional
        Images to take at random at the end, and score against what was predicted.
    prior : CURResult, stored run or dict, optional
        An earlier scan of the same edge to learn from, given as `resume_from` is.
    fly : Fly, flyer, list of flyers or dict, optional
        How lines are flown; None steps them. A dict holds "flyers" and the options of `Fly`.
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
        A scan to carry on, on the same grid, energies, mask, unit, strategy, signal and full dwell. A dict is
        ``{"catalog": path or URL, "uid": uid}``. Its metadata, such as `sample`, is inherited.
    callback : CURCallback, optional
        Your own callback, to hold the live model.
    md : dict, optional
        Metadata for the start document.
    dose_rate : float, optional
        Gray for each second that the beam is on a pixel. It needs `dwell`, or a "dwell" in `costs`.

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
    arguments = dict(locals())
    if not (callback is None or isinstance(callback, CURCallback)):
        raise ValueError(
            f"callback must be a CURCallback(), not {callback!r:.80}. Use RE.subscribe for others."
        )
    parent, prior = earlier_result("resume_from", resume_from), earlier_result("prior", prior)
    settings = checked_settings(
        arguments | {"seed": seed_of(seed, parent)},
        (y_num, x_num),
        signals=signal_names(signal),
        flown=fly is not None,
    )
    shutters = Shutters(shutter, fast_shutter)
    settings = with_lines_if_needed(settings, shutters, parent)
    setup = _setup.ScanArguments(
        detectors=_setup.checked_detectors(detectors),
        motors=(energy_motor, y_motor, x_motor),
        energies=settings.energies,
        settings=settings,
        y=_setup.checked_axis("y", y_start, y_stop, y_num),
        x=_setup.checked_axis("x", x_start, x_stop, x_num),
        offsets=_setup.checked_offsets(offsets, settings.energies.size),
        per_energy=named_hook(per_energy),
        snake=snake,
        count_time=CountTime(count_time, settings.dwell),
        shutter=shutters,
        fly=None if fly is None else FlyController(fly, x_motor, settings.costs, settings.dwell),
        steps_points=fly is None or settings.unit == "pixel",
        origin=(0.0, 0.0, 0.0),
    )
    setup = fitted_to_flyers(setup)
    signals, handlers = checked_signal(
        signal, setup.candidates, settings.energies.size, free_dwell=dwell is not None
    )
    md = inherited_metadata(parent) | _setup.checked_md(md)
    start = starting_ledger(settings, parent, prior)
    if (yield Msg("RE_class")) is None:
        return (yield from _outline(setup))
    signals = yield from with_arithmetic(setup, signals, free_dwell=dwell is not None)
    keys = yield from check_devices(setup, signals, signal)
    if dwell is not None:
        yield from find_timed_devices(setup, signals)
    header = Header(
        settings, signals, setup.y, setup.x, units(setup, signals, keys), setup.offsets, *lineage(parent)
    )
    if parent is not None:
        check_parent(parent, header)
    setup = yield from with_leeway((yield from with_origin(setup)))
    if settings.dwell is not None:
        settings = on_these_devices(
            settings, setup, (yield from usable_dwell(setup, settings.dwell, signals))
        )
        settings = with_room_for_stray(settings, shutters)
        setup, header = replace(setup, settings=settings), replace(header, settings=settings)
        start = starting_ledger(settings, parent, prior)
    elif setup.fly is not None:
        yield from setup.fly.try_slowest()
    driver = ScanDriver(setup, signals, callback or CURCallback(), handlers)
    run = subs_wrapper(driver.run(metadata(setup, header, keys, md), start, parent), driver.buffer)
    return (yield from staged(run, setup))


# Queue Server's `parameter_annotation_decorator` sets this. It lets a plan's name stand for the hook.
vars(adaptive_cur_scan)["_custom_parameter_annotation_"] = {
    "parameters": {"per_energy": {"convert_plan_names": True}}
}


def staged(plan: MsgGenerator, setup: _setup.ScanDevices) -> MsgGenerator:
    """Run a plan with the devices staged."""
    devices = roots([*setup.detectors, *setup.motors, *setup.flyers])
    nested = [] if setup.fly is None else setup.fly.nested

    def inner() -> MsgGenerator:
        yield from bps.stage_all(*devices)
        yield from restage(nested)
        return (yield from plan)

    def unstaged() -> MsgGenerator:
        yield from bps.unstage_all(*nested, *reversed(devices))

    return (yield from finalize_wrapper(inner(), unstaged))


def _outline(setup: _setup.ScanArguments) -> MsgGenerator[None]:
    """What `summarize_plan` and `check_limits` get, since they return no readings to decide from."""
    settings = setup.settings
    goal = "more beam no longer pays"
    if isinstance(settings.threshold, Mapping) or settings.tolerances:
        goal = "every threshold and tolerance is met"
    elif settings.threshold is not None:
        goal = f"the {settings.metric} error is at most {100 * settings.threshold:g}%"
    most = f"{settings.budget:.0f} of a full scan's {settings.full_scan:.0f} exposures"
    if (dwell := settings.dwell) is not None:
        most = f"{100 * settings.max_fraction:g}% of a full scan's dose"
        if settings.max_dose is not None:
            most += f", and {100 * settings.max_dose:g}% at any pixel"
        most += f", in dwells of {dwell.min:g} to {dwell.max:g} seconds"
    print(
        f"adaptive_cur_scan chooses what to measure from its readings, so this is only an outline. It takes "
        f"images of {settings.pixels.size} pixels and {settings.unit} spectra of {settings.energies.size} "
        f"energies until {goal}, with at most {most}. The motors stay between these positions:"
    )
    yield from bps.open_run()
    for motor, ends in zip(setup.motors, setup.extremes(), strict=True):
        for position in ends:
            yield from bps.abs_set(motor, position, wait=True)
    yield from bps.close_run()
