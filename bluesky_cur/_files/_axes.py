"""Which axis of a stored cube is which."""

import re
from collections.abc import Sequence
from itertools import permutations

from ._paths import FileProblem, printable
from ._stack import ENERGY_FIRST, Order, Stack

_CHOOSE = "choose with axes= (--axes)"


def parse_order(axes: str | Sequence[str]) -> Order:
    """Read a user's 'y,x,energy', or a list of those names."""
    text = axes if isinstance(axes, str) else ",".join(map(str, axes)) if isinstance(axes, Sequence) else ""
    order = tuple(re.findall(r"\w+", text.lower()))
    if sorted(order) != sorted(ENERGY_FIRST):
        raise ValueError(
            f"axes must list energy, y and x as they are stored, like 'y,x,energy', not {axes!r:.40}."
        )
    return order


def check_named(stack: Stack) -> None:
    """Refuse a stack whose axes have names that do not say which is energy."""
    if stack.unknown_axes:
        raise FileProblem(
            f"its axes are '{printable(stack.unknown_axes, limit=80)}', not energy, y and x; "
            "say which is which with axes= (--axes), such as 'energy,y,x'."
        )


def choose_order(stack: Stack, n_energies: int) -> Order:
    """Weigh what the file states, the lengths of its axes, its grids of positions, and its format's habit."""
    lengths: dict[str, int | None] = {"energy": n_energies}
    lengths |= {name: None if at is None else len(at) for name, at in (("y", stack.y), ("x", stack.x))}
    fitting = [
        order
        for order in permutations(ENERGY_FIRST)
        if all(lengths[name] in (None, size) for name, size in zip(order, stack.data.shape, strict=True))
    ]
    gridded = [order for order in fitting if tuple(n for n in order if n != "energy") == stack.grid_order]
    is_square = lengths["y"] == lengths["x"]
    if stated := stack.order:
        if stated in fitting and is_square and gridded and stated not in gridded:
            raise FileProblem(
                f"it says that it is stored as '{_spelled(stated)}', but its grids of positions show "
                f"'{_spelled(gridded[0])}'; {_CHOOSE}."
            )
        if stated not in fitting and len(gridded) == 1:
            stack.notes.append(f"Read as {_shown(gridded[0])}, as its positions show, and not as it says.")
            return gridded[0]
        if stated not in fitting and len(fitting) == 1 and None not in lengths.values():
            stack.hint = f" Its lengths fit '{_spelled(fitting[0])}'; if that is right, {_CHOOSE}."
        return stated
    fitting = gridded or fitting
    usual = [order for order in stack.usual_orders if order in fitting]
    if len(fitting) == 1:
        why = "its grids of positions show" if gridded else "the lengths of its axes show"
        if fitting[0] != stack.usual_orders[0]:
            stack.notes.append(f"Read as {_shown(fitting[0])}, as {why}.")
        return fitting[0]
    if usual:
        if usual[0] != stack.usual_orders[0] or not stack.is_order_documented:
            stack.caution(
                f"It does not name its axes, so it is read as {_shown(usual[0])}, its format's habit. "
                f"To change that, {_CHOOSE}."
            )
        return usual[0]
    if fitting:
        choices = " or ".join(f"'{_spelled(order)}'" for order in fitting)
        raise FileProblem(
            f"for {n_energies} energies, its shape {stack.data.shape} may be {choices}; {_CHOOSE}."
        )
    return stack.usual_orders[0]  # No order fits, and the caller says which length is wrong.


def _spelled(order: Order) -> str:
    return ",".join(order)


def _shown(order: Order) -> str:
    return f"({', '.join(order)})"
