"""Finding the incident beam of a transmission stack, and taking optical density."""

from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from . import _flats
from ._dwell import MAX_TRANSMISSION, i0_at_dwell, open_beam
from ._paths import FileProblem, PathLike, reading
from ._spectra import read_intensity
from ._stack import Stack
from ._units import likely_unit, to_ev

_LEAST_TRANSMISSION = 0.05  # of the clearest pixels: less is likelier a wrong scale than a thick sample


def find_i0(stack: Stack, path: Path, energies: Floats, given: PathLike | None) -> Floats | None:
    """Take I0 from the file given, the stack's flats or I0, or an i0.xsp beside a header."""
    beside = path.with_name("i0.xsp") if path.suffix.lower() == ".hdr" else None
    flats = _flats.correct(stack)
    if given is not None:
        i0, source = _from_file(given, stack, energies)
    elif flats is not None or stack.i0 is not None:
        if flats is not None and stack.i0 is not None:
            stack.caution("It has both flats and an I0 spectrum. The flats are used; give an I0 to use that.")
        i0, how = i0_at_dwell(stack, _stored(stack, energies) if flats is None else flats, (), is_own=True)
        source = ("the file" if flats is None else "its flats") + how
    elif beside is not None and beside.is_file():
        try:
            i0, source = _from_file(beside, stack, energies)
        except ValueError as problem:  # it may belong to another stack in the folder
            stack.notes.append(f"The counts are modelled, because this I0 cannot be used: {problem}")
            return None
    else:
        if stack.is_transmission:
            stack.notes.append("No I0 was found, so the counts are modelled. Give one for optical density.")
        return None
    stack.notes.append(f"Transmission data: modelling optical density, -ln(I / I0), with I0 from {source}.")
    if not _LEAST_TRANSMISSION < (highest := open_beam(stack, i0)) <= MAX_TRANSMISSION:
        stack.notes.append(f"The brightest pixels are {highest:.3g} times I0: check its scale and dwell.")
    return i0


def optical_density(counts: Floats, i0: Floats) -> Floats:
    """Take -ln(I / I0), with NaN where a count is not positive."""
    density = np.full(counts.shape, np.nan)
    for image, incident, out in zip(counts, i0, density, strict=True):
        usable = np.isfinite(image) & (image > 0)
        out[usable] = -np.log(image[usable] / incident)
    return density


def _stored(stack: Stack, energies: Floats) -> Floats:
    at, i0 = stack.i0_energies, stack.i0
    assert i0 is not None
    if at is None or (stack.energies is not None and np.array_equal(at, stack.energies)):
        if len(i0) not in (1, len(energies)):
            raise FileProblem(f"its I0 has {len(i0)} values for {len(energies)} images.")
        return _positive(np.broadcast_to(i0, energies.shape).copy())
    if len(i0) != len(at):
        raise FileProblem(f"its I0 has {len(i0)} values at {len(at)} energies.")
    return _resample(to_ev(at, stack.energy_unit or likely_unit(at)), i0, energies)


def _from_file(path: PathLike, stack: Stack, energies: Floats) -> tuple[Floats, str]:
    found = read_intensity(path, energies, as_rate=stack.dwell is not None)
    with reading(path) as file:
        i0 = _resample(found.energies, found.values, energies)
    stack.notes += found.notes
    i0, how = i0_at_dwell(stack, i0, found.rates, is_own=False)
    return i0, file.name + how


def _resample(at: Floats, i0: Floats, energies: Floats) -> Floats:
    order = np.argsort(at)
    at, i0 = at[order], i0[order]
    slack = np.ptp(at) / len(at)  # about one step
    if energies.min() < at[0] - slack or energies.max() > at[-1] + slack:
        raise FileProblem(
            f"I0 covers {at[0]:g} to {at[-1]:g} eV, but the stack needs "
            f"{energies.min():g} to {energies.max():g} eV; give an I0 that covers it."
        )
    return _positive(np.interp(energies, at, i0))


def _positive(i0: Floats) -> Floats:
    if not (np.isfinite(i0) & (i0 > 0)).all():
        raise FileProblem("I0 is zero, negative or missing at some energy; give an I0 that is positive.")
    return i0
