"""What a scan takes from an earlier one: its readings to carry on from, or its model as a prior."""

from math import isclose

import numpy as np

from ._result import CURResult
from .core._arrays import Floats
from .core._dwell import Dwell
from .core._settings import Settings
from .core.readings import Ledger


def starting_ledger(settings: Settings, parent: CURResult | None, prior: CURResult | None) -> Ledger:
    """The ledger with which a scan begins, or ValueError if the earlier scans do not suit it."""
    for name, given in ("resume_from", parent), ("prior", prior):
        if not (given is None or isinstance(given, CURResult)):
            raise ValueError(f"{name} must be the CURResult of an earlier scan, not {given!r:.80}.")
    if parent is not None:  # It keeps the prior that it had.
        _check_parent(parent, settings)
        return parent._record.carried_on(settings)
    if prior is None:
        return Ledger(settings)
    inside = (settings.energies >= prior.energies.min()) & (settings.energies <= prior.energies.max())
    if inside.mean() < 0.5:
        raise ValueError(
            f"prior covers the energies {prior.energies.min():g} to {prior.energies.max():g}, which "
            "leaves out most of this scan's. Give a scan of the same edge."
        )
    return Ledger(settings, prior._record.as_prior(settings, same_grid=prior.shape[1:] == settings.shape))


def dropped(parent: CURResult | None, ours: Settings) -> tuple[str, ...]:
    """Warnings for the goals and the limit that the scan which is carried on had, and this one lacks."""
    if parent is None:
        return ()
    theirs, lost = parent._record.settings, []
    for signal, name in enumerate(theirs.signals):
        if (threshold := theirs.threshold_of(signal)) is not None and ours.threshold_of(signal) is None:
            lost.append(f"the threshold of {threshold:g}" + f" for {name}" * (len(theirs.signals) > 1))
    kept = {spec["name"]: spec for spec in ours.targets or ()}
    for spec in theirs.targets or ():
        name, tolerance = spec["name"], spec.get("tolerance")
        if name not in kept:
            lost.append(
                f"the target {name!r}" + (f", with a tolerance of {tolerance:g}" if tolerance else "")
            )
        elif tolerance and not kept[name].get("tolerance"):
            lost.append(f"a tolerance of {tolerance:g} for the target {name!r}")
    if theirs.max_dose is not None and ours.max_dose is None:
        lost.append(f"max_dose={theirs.max_dose:g}")
    return tuple(
        f"The scan that this one carries on had {each}, which is dropped: resume_from takes over the "
        "readings, and not the settings. To keep it, give it again."
        for each in lost
    )


def seed_of(seed: int | None, parent: CURResult | None) -> int | None:
    return parent._record.settings.seed if seed is None and isinstance(parent, CURResult) else seed


def refuse_differences(same: dict[str, bool]) -> None:
    if different := [name for name, agrees in same.items() if not agrees]:
        raise ValueError(
            f"resume_from differs from this scan in its {' and '.join(different)}, so its values cannot be "
            "used. Give the arguments of that scan, or start afresh without resume_from."
        )


def same_axis(theirs: Floats, ours: Floats) -> bool:
    """Equal, but for rounding far below the spacing."""
    tolerance = 1e-4 * np.diff(np.sort(ours)).min()
    return bool(theirs.shape == ours.shape and np.abs(theirs - ours).max() <= tolerance)


def _check_parent(parent: CURResult, ours: Settings) -> None:
    theirs = parent._record.settings
    same_grid = theirs.shape == ours.shape
    refuse_differences(
        {
            "energies": same_axis(theirs.energies, ours.energies),
            "grid": same_grid,
            "mask": not same_grid or _lies_inside(ours, theirs),
            "unit": theirs.unit == ours.unit,
            "strategy": theirs.strategy == ours.strategy,
            "signal": len(theirs.signals) == len(ours.signals)
            and (len(ours.signals) == 1 or theirs.signals == ours.signals),
        }
    )
    _check_dwell(parent._record.ledger, ours)
    if (needed := parent._record.ledger.doses(finished=True)[ours.pixels].sum()) > ours.budget * (1 + 1e-9):
        raise ValueError(
            f"resume_from has already planned {needed / ours.full_scan:.2%} of a full scan, which is more "
            f"than max_fraction={ours.max_fraction:g}. Raise max_fraction."
        )


def _lies_inside(ours: Settings, theirs: Settings) -> bool:
    """Whether each of our regions is a part of their region with the same label, or of their only one."""
    if theirs.labels is None:
        return bool(theirs.region[ours.pixels].all())
    return all(np.isin(pixels, theirs.regions.get(label, [])).all() for label, pixels in ours.regions.items())


def check_full_dwell(theirs: Dwell | None, ours: Dwell | None) -> None:
    """The readings of a scan with a fixed dwell count as taken at any later scan's full one."""
    if theirs and not (ours and isclose(theirs.full, ours.full)):
        raise ValueError(
            f"resume_from chose its dwell, and its values and doses are those of a full dwell of "
            f"{theirs.full:g} seconds. Give dwell with that 'full', such as {theirs.to_json()}."
        )


def _check_dwell(parent: Ledger, ours: Settings) -> None:
    check_full_dwell(parent.settings.dwell, ours.dwell)
    request = parent.pending and parent.pending.request
    for dwell in map(request.dwell, range(request.energies.size)) if request and ours.dwell else ():
        assert ours.dwell is not None
        if not isclose(ours.dwell.allowed(dwell), dwell):
            raise ValueError(
                f"resume_from ended within a step that counts for {dwell * ours.dwell.full:g} seconds. "
                "Widen dwell to include that."
            )
    peak = parent.copy(ours).doses(finished=True)[ours.pixels].max()
    if ours.max_dose is not None and peak > ours.pixel_budget and not isclose(peak, ours.pixel_budget):
        raise ValueError(
            f"resume_from has already planned {peak / ours.energies.size:.2%} of a full scan's dose at some "
            f"pixel, which is more than max_dose={ours.max_dose:g}. Raise max_dose."
        )
