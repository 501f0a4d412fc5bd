"""A region's chemistry, step by step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._result import CURResult
from .._view._scene import leader
from ..core import _checks
from ..core._arrays import Floats, Ints
from ..core.targets import as_mapping, windows_of
from ._mean import mean_of_map


@dataclass(frozen=True, eq=False)
class Course:
    """The mean of a chemical map over a region, at each step of a series.

    Attributes
    ----------
    value, lower, upper : numpy.ndarray
        (step,), or (step, reference) for fractions. The interval is two-sided, and NaN where a step has no
        bound. It is for comparing steps, and leaves out `shared`.
    shared : numpy.ndarray
        Half of the further interval that all steps share, from the references' shift and a valence's
        calibration. Add it in quadrature to state a step's value on its own.
    pixels : numpy.ndarray
        How many pixels of the region had a value at each step. With none, the mean is NaN.
    target : dict
        The target, with the first step's windows and shift, which every step uses.
    confidence : float
    names : tuple of str
        For fractions, the reference of each column.
    warnings : tuple of str
        Those of the steps' maps.
    """

    value: Floats
    lower: Floats
    upper: Floats
    shared: Floats
    pixels: Ints
    target: dict[str, Any]
    confidence: float
    names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        half = (self.upper - self.lower)[np.isfinite(self.upper)] / 2
        holds = (
            ", ".join(f"{name:.24}" for name in self.names) or f"{self.value[0]:.6g} to {self.value[-1]:.6g}"
        )
        shared = self.shared[self.shared > 0]
        common = f", and +/-{np.median(shared):.2g} in common" if shared.size else ""
        return (
            f"<Course of {self.target['name']!r} over {len(self.value)} steps: {holds}; "
            f"{f'typically +/-{np.median(half):.2g}' if half.size else 'no intervals'}{common}"
            f"{'; see its warnings' * bool(self.warnings)}>"
        )


def course_of(results: Sequence[CURResult], target: Any, where: ArrayLike | None) -> Course:
    grid = results[0].y.size, results[0].x.size
    region = np.ones(grid, bool) if where is None else _checks.pixel_choice("where", where, grid)
    # Windows that followed the edge from step to step would hide part of its motion.
    leading = leader(results)
    first, remarks = leading._map(target), list[str]()
    means = np.full((4, len(results), *first.value.shape[:-2]), np.nan)
    pixels = np.zeros(len(results), np.intp)
    for step, result in enumerate(results):
        if not result.imaged.size:
            continue
        found = first if result is leading else result._map(first.target)
        remarks += [f"Step {step}: {text}" for text in found.warnings]
        use = region & np.isfinite(found.value).reshape(-1, *grid).all(axis=0)
        pixels[step] = use.sum()
        if use.any():
            means[:, step] = mean_of_map(result._record, found, use, result._signal).reshape(
                means[:, 0].shape
            )
    value, lower, upper, shared = means
    return Course(
        value, lower, upper, shared, pixels, first.target, first.confidence, first.names, (*remarks,)
    )


def with_windows(targets: Any, earlier: Iterable[CURResult]) -> Any:
    """The user's targets, with the windows that they leave out taken from the first cube that mapped them."""
    record = next((each._record for each in earlier if each._record.outcome.maps), None)
    if targets is None or record is None:
        return targets
    given = [as_mapping(each) for each in (targets if isinstance(targets, list | tuple) else [targets])]
    for at, (ours, theirs) in enumerate(zip(given, record.settings.targets or (), strict=False)):
        if (
            isinstance(ours, Mapping)
            and "function" not in ours
            and (found := record.outcome.maps.get(theirs["name"]))
        ):
            used = found.spec
            # A series that is carried on may have been given other targets.
            if all(ours.get(key, used.get(key)) == used.get(key) for key in ("kind", "by", "signal")):
                given[at] = {**windows_of(used), **ours}
    return given
