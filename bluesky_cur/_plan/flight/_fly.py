"""How the user says that lines are to be flown."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

from bluesky.protocols import Flyable
from bluesky.utils import Msg

from ...core import _checks
from ...core._arrays import Floats
from .._named_plans import named_plan

_TRIGGERS = ("internal", "external_edge", "external_level")
_MOST_OVERSCAN = 100


class Line(NamedTuple):
    """`num` pixels whose centres run from `start` to `stop`, `step` apart, at this `y` and `energy`."""

    start: float
    stop: float
    num: int
    step: float
    y: float
    energy: float
    #: Seconds for each pixel, if the scan was told.
    dwell: float | None = None


class Area(NamedTuple):
    """A rectangle of pixels: the positions of their centres on each axis, and the (dy, dx) between them."""

    y: Floats
    x: Floats
    #: Seconds for each pixel, or None for the routine's own.
    dwell: float | None
    energy: float
    step: tuple[float, float]


class Fly:
    """How `adaptive_cur_scan` takes its images: with the beamline's own routine, or by flying lines.

    With flyers, the plan moves the energy, y and (unless it is a flyer itself) x to the first pixel, and
    opens the shutter. It then prepares the flyers, kicks them off in the order given, completes them and
    collects them. Readings must come in the order flown: as events, event pages, one array for the line, or
    frames in the detector's file. A flyer without ``prepare`` is taken to fly whole lines, forwards.

    A line is passed to hooks and classic flyers as an object with the attributes `start` and `stop` (the
    first and last pixel centres, absolute, with offsets and overscan), `num`, `step` (signed), `y`,
    `energy` and `dwell` (or None).

    Parameters
    ----------
    *flyers
        Flyable devices. An ophyd-async ``StandardDetector`` is prepared with a ``TriggerInfo``. The x motor,
        if it is listed, is prepared with a ``FlyMotorInfo`` and kicked off after all but the detectors that
        run on their own clock, which wait for its run-up. A PandA's position compare or sequencer is
        prepared to send a gate for each pixel. Any other flyer that has ``prepare`` is given the line.
    dwell : float, optional
        Seconds for each pixel. Needed for an ophyd-async motor or detector; the default is the plan's
        ``costs["dwell"]``, which may vary with energy. Leave it out if the plan has `dwell`.
    deadtime : float, optional
        The part of `dwell` in which an ophyd-async detector reads out, if more than it says itself.
        It is added to a dwell that the plan chooses.
    trigger : {"internal", "external_edge", "external_level"}, optional
        How an ophyd-async detector is triggered in flight.
    prepare : callable, optional
        A plan stub, ``prepare(line)``, that prepares the flyers in the plan's place.
    line : callable, optional
        A plan stub, ``line(line)``, that does the whole flight and emits the readings, in any stream. The
        flyers are then only staged.
    image : callable, optional
        The beamline's own map routine, ``image(area)``, in the place of flyers. It is a plan that may stage
        devices and open runs, and returns a dict of (y, x) arrays by data key. The area has `y` and `x` (the
        absolute positions of the pixels' centres), `step` (dy, dx), `energy` and `dwell` (or None). It may
        be as small as one line, or one pixel at a mask's edge.
    keys : dict, optional
        The name in flight of each data key of `signal`, where that differs from its name when stepped.
        The default signal needs none if the flyers hint one field.
    encoder : str or False, optional
        The data key that holds x at the middle of each reading, in the motor's units. Values are then
        interpolated onto the pixel centres, and pixels with no reading near are taken again. By default it
        is the x motor's own key, if a flyer gives that. False trusts the order of the readings.
    overscan : int, optional
        Further pixels to fly at each end of a line, so that readings that come early or late still cover it.
    counts : (float, float) or a PandA's inenc block, optional
        For a PandA's gate: (scale, offset), such that x is ``offset + scale * counts``.
    run_up : float, optional
        How far a flyer takes x beyond a line's edges, for the check of limits. An ophyd-async motor says.

    Notes
    -----
    Positions are absolute, even under ``relative_set_wrapper``, and so are a routine's moves of the scan's
    three motors. With a mask, `num` varies. A flyer's one array for each line is then stored as an event for
    each pixel, since a stream cannot hold arrays of many lengths. That is not done for arrays in files or
    event pages, or for a `line` routine. A line with too few or too many readings is never used.

    With an `encoder`, a pixel takes a reading within 0.01 pixel of its centre; else it is interpolated
    between readings at most 1.5 pixels apart; else it takes one within 0.25 pixel. With none of these the
    line is flown again, and a pixel that stays so is excluded. The raw readings stay in the run as they came.

    With ophyd-async:

    - The motor's run-up, VBAS and VMAX are checked before anything moves. VMAX must be above 0. A flight goes
      further by BDST, so that the creep comes after the last pixel.
    - The signal and the monitor may be NDAttributes or PandA captures. A plugin's keys come only at stepped
      points.
    - On its own clock, an area detector whose period comes out longer than the dwell fails the run before it
      exposes.
    - A detector that is both flown and stepped begins a new file at each change, since Tiled takes a file in
      one stream only. One whose file name would repeat is refused.
    - A PandA's ``StaticPcompFlyableLogic`` gates by position, so a pixel must be a whole number of counts.
      With few, a fixed dwell is cut short, with a warning, and a free one slows the stage.
      ``StaticSeqTableFlyableLogic`` gates by time, from the position of the first pixel. For any other logic,
      give `prepare`.
    """

    def __init__(
        self,
        *flyers: Any,
        dwell: float | None = None,
        deadtime: float = 0.0,
        trigger: str = "internal",
        prepare: Callable[[Any], Iterable[Msg]] | None = None,
        line: Callable[[Any], Iterable[Msg]] | None = None,
        image: Callable[[Any], Iterable[Msg]] | None = None,
        keys: Mapping[str, str] | None = None,
        encoder: str | Literal[False] | None = None,
        overscan: int = 0,
        counts: Any = None,
        run_up: float = 0.0,
    ) -> None:
        _check_routines(flyers, prepare, line, image)
        if image is not None and (encoder or overscan):
            raise ValueError(
                "An image routine returns values on the pixels, so it takes no encoder or overscan."
            )
        if dwell is not None and not (_checks.is_number(dwell) and dwell > 0):
            raise ValueError(f"dwell must be seconds, more than zero, not {dwell!r}.")
        if not (_checks.is_number(deadtime) and 0 <= deadtime < (dwell or float("inf"))):
            raise ValueError(f"deadtime must be seconds, from zero to less than dwell, not {deadtime!r}.")
        if not (encoder is None or encoder is False or (isinstance(encoder, str) and encoder)):
            raise ValueError(f"encoder must be the name of a data key, or False, not {encoder!r:.80}.")
        if not (_checks.is_integer(overscan) and 0 <= overscan <= _MOST_OVERSCAN):
            raise ValueError(f"overscan must be 0 to {_MOST_OVERSCAN} whole pixels, not {overscan!r:.80}.")
        pair = isinstance(counts, list | tuple) and len(counts) == 2 and all(map(_checks.is_number, counts))
        if not (counts is None or pair or hasattr(counts, "val_scale")):
            raise ValueError(f"counts must be (scale, offset) or a PandA's inenc block, not {counts!r:.80}.")
        if not (_checks.is_number(run_up) and run_up >= 0):
            raise ValueError(f"run_up must be a distance, zero or more, not {run_up!r:.80}.")
        self._encoder, self._overscan, self._counts, self._run_up = encoder, int(overscan), counts, run_up
        self._flyers = list(dict.fromkeys(flyers))
        self._dwell, self._deadtime = dwell, deadtime
        self._trigger = _checks.choice("trigger", trigger, _TRIGGERS)
        self._prepare, self._line, self._image = prepare, line, image
        self._keys = dict(keys or {})


def _check_routines(flyers: tuple[Any, ...], prepare: Any, line: Any, image: Any) -> None:
    if not flyers and line is None and image is None:
        raise ValueError("fly needs an image routine, a line routine or a flyer. Give fly=None to step.")
    if image is not None and (flyers or line is not None or prepare is not None):
        raise ValueError("An image routine works its own devices, so it takes no flyers, line or prepare.")
    for flyer in flyers if line is None else ():
        if not isinstance(flyer, Flyable):
            raise ValueError(f"fly takes devices with kickoff() and complete(), not {flyer!r:.80}.")
    for name, hook, given in (("prepare", prepare, "line"), ("line", line, "line"), ("image", image, "area")):
        if hook is not None and not callable(hook):
            raise ValueError(f"{name} must be a function that takes the {given} and returns a plan.")


def checked_fly(given: Any) -> Fly:
    """Return what the plan's `fly` argument stands for."""
    if not isinstance(given, Mapping):
        return given if isinstance(given, Fly) else Fly(*_listed(given))
    options = dict(given)
    known = ["flyers", *list(inspect.signature(Fly).parameters)[1:]]
    if unknown := [key for key in options if key not in known]:
        raise ValueError(f"fly has the unknown key {unknown[0]!r}. Use keys from {known}.")
    # Queue Server has turned each data key that is also a device's name into that device.
    if isinstance(keys := options.get("keys"), Mapping):
        options["keys"] = {key: getattr(name, "name", name) for key, name in keys.items()}
    if hasattr(options.get("encoder"), "name"):
        options["encoder"] = options["encoder"].name
    for name in options.keys() & {"image", "line", "prepare"}:
        options[name] = named_plan(name, options[name])
    return Fly(*_listed(options.pop("flyers", [])), **options)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
