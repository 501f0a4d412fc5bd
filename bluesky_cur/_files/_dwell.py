"""Stacks whose dwell changes with energy, and the dwell at which their I0 was counted."""

import numpy as np

from ..core._arrays import Floats
from ._stack import Stack

# Noise and a decaying ring current put open beam a little above I0, but not this far.
MAX_TRANSMISSION = 1.3
_OPEN_BEAM = (0.8, 1.15)  # transmission that leaves no doubt of I0's scale
_SAME_DWELL = 1e-3  # relative
_NO_JUMP = 0.25  # of the dwell's own
_PER_SECOND = {"kHz": 1000.0, "Hz": 1.0}


def arrange_dwell(stack: Stack) -> None:
    """Give each image one dwell. Where each pixel has its own, scale the counts to the image's median."""
    if (dwell := stack.dwell) is None:
        return
    count = max(len(stack.data), stack.planned)
    if dwell.size in (1, count):
        stack.dwell = np.broadcast_to(dwell.ravel(), count)
    elif dwell.size == stack.data.size:
        stack.dwell = np.median(dwell.reshape(count, -1), axis=1)
        # A flat list is in the order of time, which need not be that of the pixels.
        if dwell.shape == stack.data.shape and any(_varies(each) for each in dwell if each.min() > 0):
            for image, each, usual in zip(stack.data, dwell, stack.dwell, strict=True):
                image *= np.divide(usual, each, out=np.ones_like(each), where=each > 0)
            stack.notes.append(
                "The dwell differs between pixels, so counts are scaled to each image's median."
            )
    else:
        if _varies(dwell):
            stack.caution(
                f"It has {dwell.size} dwells for {count} images, so none is corrected for its dwell."
            )
        stack.dwell = None


def check_dwell(stack: Stack) -> None:
    """Forget a dwell that cannot be used."""
    if stack.dwell is None or (usable := np.isfinite(stack.dwell) & (stack.dwell > 0)).all():
        return
    if usable.any():
        stack.caution(f"Image {np.argmin(usable) + 1} has no dwell, so no image is corrected for its dwell.")
    stack.dwell = None


def level_dwell(stack: Stack) -> None:
    """Scale, in place, the counts of a stack with no I0 to its longest dwell."""
    if stack.dwell is None or not _varies(stack.dwell):
        return
    if _jumps(_brightest(stack), stack.dwell) < _NO_JUMP:
        stack.caution(f"{_span(stack.dwell)}, but the images do not follow it, so they are left as they are.")
        return
    stack.data *= (stack.dwell.max() / stack.dwell)[:, None, None]
    stack.notes.append(f"{_span(stack.dwell)}, so the counts are scaled to {stack.dwell.max():g} s.")


def i0_at_dwell(stack: Stack, i0: Floats, rates: tuple[str, ...], *, is_own: bool) -> tuple[Floats, str]:
    """Put I0 on the scale of each image's counts, and say how it was read.

    `rates` are the units that its file leaves open, if it says that it holds a rate. An I0 that does not say
    may be counts at each image's dwell, counts at one of the dwells, or a rate. Its own jumps tell the first
    from the others, and the open beam tells those apart.
    """
    dwell = stack.dwell
    if dwell is None:
        return i0, ""
    as_rate: dict[str, Floats] = {unit: i0 * dwell * _PER_SECOND[unit] for unit in rates or _PER_SECOND}
    if not _varies(dwell):
        if stack.i0_may_be_khz and not is_own:
            unit = rates[-1] if rates else "kHz"
            return _matching(stack, {unit: as_rate[unit], "counts": i0})
        return _matching(stack, as_rate) if rates else (i0, "")
    if not rates and _jumps(i0 / dwell, dwell) < _jumps(i0, dwell):
        return i0, f", read as counts at each image's dwell. {_span(dwell)}"
    if _jumps(i0, dwell) < _NO_JUMP and _jumps(_brightest(stack), dwell) < _NO_JUMP:
        return i0, f", read as counts. {_span(dwell)}, but neither I0 nor the images follow it"
    as_counts = {} if rates else {f"counts in {one:g} s": i0 * dwell / one for one in np.unique(dwell)}
    # A reading that makes the sample brighter than the beam is less likely than one that leaves no open beam.
    scaled, how = _matching(stack, as_rate | as_counts, excess=3)
    if len(as_rate | as_counts) > 1 and not _OPEN_BEAM[0] < open_beam(stack, scaled) < _OPEN_BEAM[1]:
        stack.caution(
            "No open beam shows at which dwell I0 was counted, so the optical density may have an offset; "
            "give an I0 whose column is named 'I0 (Hz)', or that has a column 'dwell (s)'."
        )
    return scaled, f"{how}. {_span(dwell)}, so I0 is scaled to each image's"


def open_beam(stack: Stack, i0: Floats) -> float:
    """Estimate the transmission of the clearest pixels at the clearest energy."""
    return float(np.max(_brightest(stack) / i0))


def _matching(stack: Stack, readings: dict[str, Floats], excess: float = 1) -> tuple[Floats, str]:
    brightest = _brightest(stack)

    def misfit(name: str) -> tuple[bool, float]:
        highest = float(np.max(brightest / readings[name]))
        return highest > MAX_TRANSMISSION, max(1 - highest, excess * (highest - 1))

    name = min(readings, key=misfit)
    return readings[name], f", read as {name}{' to match the open beam' * (len(readings) > 1)}"


def _brightest(stack: Stack) -> Floats:
    stride = 1 + max(stack.data.shape[1:]) // 256
    return np.percentile(np.nan_to_num(stack.data[:, ::stride, ::stride], posinf=0), 99, axis=(1, 2))


def _varies(dwell: Floats) -> bool:
    return bool(np.ptp(dwell) > _SAME_DWELL * dwell.max())


def _span(dwell: Floats) -> str:
    return f"The dwell runs from {dwell.min():g} to {dwell.max():g} s"


def _jumps(series: Floats, dwell: Floats) -> float:
    """How far a series jumps where the dwell does, as a share of the dwell's jumps. NaN if it has zeros."""
    own = np.abs(np.diff(np.log(dwell)))
    with np.errstate(all="ignore"):
        return float(np.abs(np.diff(np.log(series)))[own > 0].sum() / own.sum())
