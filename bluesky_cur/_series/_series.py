"""The outcome of a series."""

import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._result import CURResult
from ..core._arrays import Floats
from ..core._report import Reason
from ._course import Course, course_of
from ._entries import KEY
from ._plot import plot_course

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

#: The stop reasons of a step that is still to be carried on.
UNFINISHED = (None, Reason.INTERRUPTED.value, Reason.FAILED.value)
_MAX_ENTRIES = 10**9
_FIGURES = ("fraction", "peak_dose", "estimate", "lower", "upper", "error_against", "stop_reason")


@dataclass(eq=False)
class Step:
    """One cube of a series, loaded on first use."""

    #: Its start document's ``cur_series``.
    entry: Mapping[str, Any]
    finished: bool
    load_result: Callable[[], CURResult]
    load_report: Callable[[], dict[str, Any]]

    @classmethod
    def taken(cls, result: CURResult, report: dict[str, Any]) -> "Step":
        return cls(result.metadata[KEY], True, lambda: result, lambda: report)

    @cached_property
    def result(self) -> CURResult:
        return self.load_result()

    @cached_property
    def report(self) -> dict[str, Any]:
        return self.load_report()


class CURSeries:
    """The cubes of an `adaptive_cur_series`. ``series[step]`` is a `CURResult`, with that cube's own bound.

    Series come from the plan and from `load_series`; the constructor is internal. Only `cube` and
    `to_xarray` build whole cubes. With several signals, those two and `image` give the first.

    Attributes
    ----------
    uid : str
        The series' own uid, which each of its runs has as ``start["cur_series"]["uid"]``.
    times : numpy.ndarray
        The seconds from the start of the series at which each cube really began.
    device : str or None
        The name of the device that was stepped.
    points, readbacks : numpy.ndarray or None
        Where it was sent for each cube, and what it read as the cube began.
    finished : bool
        Whether every cube that was planned has been taken.
    """

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps = list(steps)
        entries = [step.entry for step in steps]
        last = entries[-1]
        self.uid: str = last["uid"]
        self.times: Floats = np.array([entry["elapsed"] for entry in entries], float)
        self.device: str | None = last["device"]
        self.points = self.readbacks = None
        if self.device is not None:
            self.points = np.array(last["points"][: len(steps)], float)
            self.readbacks = np.array([entry["readback"] for entry in entries], float)
        self.finished: bool = len(steps) >= last["steps"] and steps[-1].finished

    def __repr__(self) -> str:
        done = sum(step.finished for step in self._steps)
        over = self.device or "time"
        return f"<CURSeries {self.uid[:8]} over {over}: {done} of {self._steps[-1].entry['steps']} cubes>"

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, step: int) -> CURResult:
        if not -len(self) <= operator.index(step) < len(self):
            raise IndexError(f"Step {step} is outside the {len(self)} steps of the series.")
        return self._steps[step].result

    def __iter__(self) -> Iterator[CURResult]:
        return (step.result for step in self._steps)

    @property
    def shape(self) -> tuple[int, ...]:
        """(step, energy, y, x)."""
        return (len(self), *self[0].shape)

    @cached_property
    def cube(self) -> Floats:
        """All the reconstructions, (step, energy, y, x), in the first one's frame."""
        if prod(self.shape) > _MAX_ENTRIES:
            raise ValueError(
                f"The series has {prod(self.shape):,} entries, more than the limit of {_MAX_ENTRIES:,}. "
                "Use series[step].cube or series.image(step, energy)."
            )
        cube = np.empty(self.shape)
        for step, energy in np.ndindex(*self.shape[:2]):
            cube[step, energy] = self.image(step, energy)
        return cube

    def image(self, step: int, index: int) -> Floats:
        """Return ``cube[step, index]`` without building a cube or loading another step."""
        return self[step].image(index)

    @property
    def dose(self) -> Floats:
        """Each pixel's dose in the whole series, over what one full scan gives it, (y, x)."""
        return np.asarray(sum(result.dose for result in self))

    @property
    def peak_dose(self) -> float:
        """The most that a pixel got, with the beam between readings, which `max_series_dose` limits."""
        return float(np.max(sum(result._received for result in self)))

    @property
    def species(self) -> list[dict[str, Any]]:
        """Each step's test for a new species, as the stream ``cur_species`` holds it.

        `new` says whether one appeared, `size` is its share of the spectrum in which it is strongest, and
        `signal`, `energy`, `y` and `x` say where that is. `p_value` is NaN if there was no test.
        """
        return [dict(step.report) for step in self._steps]

    @property
    def new_species(self) -> list[int]:
        """The steps at which a new species appeared."""
        return [report["step"] for report in self.species if report["new"]]

    def chemistry(self, target: Any = None, where: ArrayLike | None = None) -> Course:
        """Return the mean of a chemical map over a region at each step, with an interval.

        `target` is as in `CURResult.map`. `where` is a boolean (y, x) array, by default the whole field.
        """
        course = self._course(target, where)
        if course.warnings:
            warnings.warn(f"{course.warnings[0]} The course's `warnings` has every step's.", stacklevel=2)
        return course

    def _course(self, target: Any, where: ArrayLike | None) -> Course:
        """The same, for a caller that shows the warnings itself."""
        return course_of(list(self), target, where)

    def plot(self, target: Any = None, where: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot `chemistry` with error bars against the device's points or the time, and mark new species."""
        return self._plot(self.chemistry(target, where), ax)

    def _plot(self, course: Course, axes: "Axes | None") -> "Axes":
        return plot_course(course, self._along, self.new_species, self[0].units["energy"], axes)

    @property
    def _along(self) -> tuple[str, str, Floats]:
        """The name, the unit and the values of what the series runs over."""
        units = self._steps[-1].entry["units"]
        return ("Time", "s", self.times) if self.points is None else (str(self.device), units, self.points)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the cubes over (step, energy, y, x), with the dose and each step's figures."""
        first, library = self[0], require("xarray", "export")
        figures = {name: ("step", [getattr(result, name) for result in self]) for name in _FIGURES}
        axes = {"energy": first.energies, "y": first.y, "x": first.x}
        coordinates: dict[str, Any] = {
            name: (name, axis, {"units": first.units[name]}) for name, axis in axes.items()
        }
        coordinates |= {"step": np.arange(len(self)), "time": ("step", self.times, {"units": "s"})}
        if self.points is not None:
            units = self._steps[-1].entry["units"]
            coordinates["point"] = ("step", self.points, {"long_name": self.device, "units": units})
        arrays = {
            "cube": (("step", *axes), self.cube, {"units": first.units["value"]}),
            "dose": (("y", "x"), self.dose),
            "new_species": ("step", [report["new"] for report in self.species]),
        }
        dataset: xarray.Dataset = library.Dataset(arrays | figures, coordinates, {"uid": self.uid})
        return dataset
