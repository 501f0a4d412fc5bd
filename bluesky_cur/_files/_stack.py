"""A stack of images as a file holds it, before units and normalisation."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._dialect import is_row_count
from ._paths import FileProblem

MAX_VALUES = 400_000_000
MAX_AXIS = 100_000

Order = tuple[str, ...]
ENERGY_FIRST: Order = ("energy", "y", "x")


@dataclass(kw_only=True)
class Stack:
    """What a format's reader returns. Whatever the file does not say is left at its default."""

    data: Any  # as it is stored, until `read_cube` makes it floats over (energy, y, x)
    order: Order | None = ENERGY_FIRST  # None when neither the file nor its format settles it
    usual_orders: tuple[Order, ...] = (ENERGY_FIRST,)  # the likeliest first
    is_order_documented: bool = False  # whether users are told to store the likeliest
    grid_order: Order | None = None  # of y and x, where positions are stored as full grids
    unknown_axes: str = ""  # the file's names for them, if the user must say which is which
    scales: Sequence[tuple[Floats | None, str]] = ()  # each stored axis' values and unit, till `place`
    hint: str = ""  # what to add to a complaint about the lengths of the axes
    energies: Floats | None = None
    energy_unit: str = ""
    y: Floats | None = None
    x: Floats | None = None
    position_unit: str = ""
    i0: Floats | None = None
    i0_energies: Floats | None = None  # in `energy_unit`; None when I0 is on the stack's energies
    i0_may_be_khz: bool = False  # whether its format's I0 files hold a rate without saying so
    dwell: Floats | None = None  # of each image, in seconds; as it is stored, until `read_cube` has the order
    darks: Any = None  # images with no beam, stored as `data` is
    flats: Any = None  # images with no sample
    names: Sequence[str] = ()  # of each image's file
    planned: int = 0  # images that the header lists, if the scan was aborted before the last
    is_transmission: bool = False
    summary: dict[str, Any] | None = None  # present in this package's own exports
    notes: list[str] = field(default_factory=list)

    def place(self, order: Order) -> None:
        """Take the coordinates from `scales`, now that it is known which axis is which."""
        if self.scales:
            roles = dict(zip(order, self.scales, strict=True))
            (self.y, _), (self.x, self.position_unit) = roles["y"], roles["x"]
            energies, self.energy_unit = roles["energy"]
            self.energies = None if energies is None or is_row_count(energies) else energies

    def caution(self, text: str) -> None:
        """Note something that the user should check, and warn of it."""
        self.notes.append(text)
        warnings.warn(text, stacklevel=4)


def check_cube(shape: Sequence[int], dtype: Any = float) -> None:
    """Refuse, from its header alone, an array that is no cube or is too large."""
    size = " x ".join(map(str, shape)) or "a single value"
    if len(shape) != 3 or min(shape) < 1:
        raise FileProblem(f"its data have shape {size}, but a stack needs three axes: energy, y and x.")
    if np.dtype(dtype).kind not in "iuf":
        raise FileProblem(f"its data have type {np.dtype(dtype).name}, but a stack holds real numbers.")
    if math.prod(shape) > MAX_VALUES or max(shape) > MAX_AXIS:
        raise FileProblem(
            f"a cube of {size} is past the limit of {MAX_VALUES:,} values and {MAX_AXIS:,} along an axis; "
            "crop or bin it."
        )


def as_axis(values: Any, name: str) -> Floats:
    """Reduce coordinates stored as a row, a column or a full grid to one axis."""
    array = np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
    if array.ndim == 1:
        return array
    if array.ndim == 2:
        grid = array if runs_along_rows(array) else array.T
        return np.asarray(np.median(grid, axis=0))
    raise FileProblem(f"its '{name}' has {array.ndim} dimensions, but an axis needs one.")


def runs_along_rows(grid: Floats) -> bool:
    """In a grid of positions the axis runs the way the values change most."""
    return bool(np.ptp(grid, axis=1).mean() > np.ptp(grid, axis=0).mean())


def grid_order(y: Any, x: Any) -> Order | None:
    """Tell the order of y and x from their positions, if both are full grids. Either may be None."""
    grids = [np.squeeze(np.asarray(at)) for at in (y, x) if at is not None]
    if len(grids) < 2 or grids[0].ndim != 2 or grids[0].shape != grids[1].shape:
        return None
    ways = tuple(map(runs_along_rows, grids))
    return {(False, True): ("y", "x"), (True, False): ("x", "y")}.get(ways)  # type: ignore[arg-type]
