"""An energy list from regions about an absorption edge."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._extras import require

_MAX_ENERGIES = 100_000
_DECIMALS = 6


def edge_grid(element: str, edge: str, regions: Sequence[Sequence[float]]) -> NDArray[np.float64]:
    """Return ascending energies in eV, from regions about an edge that xraydb knows.

    Parameters
    ----------
    element, edge : str
        Such as "Fe" and "K", or "Pt" and "L3". The tabulated edge is the pure element's; that of a
        compound often lies several eV higher.
    regions : sequence of (start, stop, step)
        In eV from the edge, in ascending order. Both ends are included, and an end that two regions
        share appears once. If the step does not divide a region, the last one is between half and one
        and a half steps. There may be gaps between regions, and at most 100,000 energies in all.

    Examples
    --------
    >>> len(edge_grid("Fe", "K", [(-100, -20, 5), (-20, 30, 0.5), (30, 210, 4)]))
    162
    """
    offsets = _offsets(regions)
    tabulated = _tabulated(element, edge)
    if tabulated + offsets[0] <= 0:
        raise ValueError(
            f"the {element} {edge} edge is at {tabulated:g} eV, so {offsets[0]:g} eV from it is no energy"
        )
    if offsets[0] > tabulated / 2:
        raise ValueError(
            f"regions are in eV from the edge at {tabulated:g} eV; {offsets[0]:g} looks absolute"
        )
    return np.unique(np.round(tabulated + offsets, _DECIMALS))


def _offsets(regions: Sequence[Sequence[float]]) -> NDArray[np.float64]:
    try:
        table = np.array(regions, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 3 or not table.size or not np.isfinite(table).all():
        raise ValueError(
            "regions must be a list of (start, stop, step), as finite numbers in eV from the edge"
        )
    starts, stops, steps = table.T
    if (steps < 10.0**-_DECIMALS).any() or (stops < starts).any():
        raise ValueError("each region must run upward from start to stop, with a positive step")
    if (np.round(starts[1:] - stops[:-1], _DECIMALS) < 0).any():
        raise ValueError("regions must be in ascending order, and must not overlap")
    counts = np.maximum(np.rint((stops - starts) / steps), 1)
    if counts.sum() >= _MAX_ENERGIES:
        raise ValueError(f"these regions hold {counts.sum() + 1:,.0f} energies, more than {_MAX_ENERGIES:,}")
    return np.concatenate(
        [
            np.append(start + step * np.arange(count), stop)
            for (start, stop, step), count in zip(table, counts, strict=True)
        ]
    )


def _tabulated(element: str, edge: str) -> float:
    xraydb = require("xraydb", "edges")
    try:
        edges = xraydb.xray_edges(element)
    except ValueError:
        raise ValueError(f'{element!r} is not an element; give a symbol such as "Fe"') from None
    if (name := str(edge).upper()) not in edges:
        raise ValueError(f"{element} has no edge {edge!r}; xraydb lists {', '.join(edges) or 'none'}")
    return float(edges[name].energy)
