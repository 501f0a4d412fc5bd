"""The reference spectra of a target, and what they are called."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from .. import _checks
from .._arrays import Floats, Ints
from ._measure import Measure, Spec
from ._shift import WIDEST_SHIFT, fit_shift
from ._windows import electronvolt

#: The keys that go with `references`, and change no value: their names, and the shift that they were given.
LABELS = ("names", "moved_by")
_LONGEST_NAME = 200


class Referenced(Measure):
    """A measure that rests on reference spectra, moved by the target's `shift`."""

    options: ClassVar[tuple[str, ...]] = ("references", "shift", "energy_error", *LABELS)

    @cached_property
    def references(self) -> Floats:
        return references_of(self.spec, self.energies)

    @property
    def typical(self) -> Floats:
        """The references' mean, so that the windows hold all their peaks, and are the same for any sample."""
        return np.mean(self.references / (np.ptp(self.references, axis=0) + 1e-300), axis=1)


def references_of(spec: Spec, energies: Floats) -> Floats:
    """A target's references, (energy, reference), on the scan's energy scale."""
    return moved(energies, np.array(spec["references"]), spec.get("shift", 0) * electronvolt(energies))


def moved(energies: Floats, spectra: Floats, shifts: Floats | float) -> Floats:
    """Spectra, (energy, spectrum), moved up in energy by each shift. They keep their end values."""
    if not np.any(shifts):
        return spectra + np.zeros((*np.shape(shifts), 1, 1))
    order = np.argsort(energies)
    at = np.clip(energies - np.asarray(shifts)[..., None], energies.min(), energies.max())
    return CubicSpline(energies[order], spectra[order])(at)


def fits_shift(spec: Spec) -> bool:
    """Whether a target has references, and leaves their shift to the readings."""
    return "references" in spec and not {"shift", "moved_by"} & spec.keys()


def provisional(spec: Spec) -> Spec:
    """A target for the first images alone, which show neither a shift nor the slope of a background."""
    unmoved = {"shift": 0.0} if fits_shift(spec) else {}
    return {**unmoved, **({"baseline": "level"} if spec["kind"] == "fractions" else {}), **spec}


def with_shift(spec: Spec, energies: Floats, read: Ints, spectra: Floats, noise: Floats) -> Spec:
    """The target with its shift fitted to `spectra`, (energy read, spectrum), which have this variance."""
    references, unit = np.array(spec["references"]), electronvolt(energies)
    # Far above the edge, bond lengths move the wiggles more than a calibration does.
    low, high = Referenced(spec, energies, references[:, 0]).near_edge
    near = (energies[read] >= low - WIDEST_SHIFT * unit) & (energies[read] <= high + WIDEST_SHIFT * unit)
    if np.count_nonzero(near) > references.shape[1] + 3:
        read, spectra, noise = read[near], spectra[near], noise[near]
    found = fit_shift(
        energies[read], spectra, lambda shifts: moved(energies, references, shifts * unit)[:, read], noise
    )
    error = float(np.hypot(found.error * unit, spec.get("energy_error", 0)))
    return {**spec, "shift": found.value, "energy_error": error}


def labels_of(references: Any) -> dict[str, Any] | None:
    """What references that were read from files say of themselves. A plain array says nothing."""
    if not (names := getattr(references, "labels", ())):
        return None
    names = [name[:_LONGEST_NAME].strip() or "reference" for name in names]
    unique = [f"{name} ({at})" if names.count(name) > 1 else name for at, name in enumerate(names, 1)]
    return {"names": unique} | ({"moved_by": float(references.shift)} if references.is_moved else {})


def names_of(spec: Spec) -> tuple[str, ...]:
    """A name for each of a target's references."""
    count = len(spec["references"][0]) if "references" in spec else 0
    return tuple(spec.get("names") or (f"reference {number}" for number in range(1, count + 1)))


def take_references(
    spec: dict[str, Any], energies: Floats, scans: Floats | None, labels: Spec | None
) -> None:
    """Put the target's own references, or else the scan's, in their working form, with their labels."""
    if (given := spec.get("references", scans)) is None:
        raise ValueError(f"A {spec['kind']!r} target needs 'references', of its own or the scan's.")
    for key, value in ((labels_of(given) if "references" in spec else labels) or {}).items():
        spec.setdefault(key, value)
    array = _checks.references(given, energies.size)
    spec["references"] = array.tolist()
    if "names" in spec:
        names = spec["names"]
        is_text = isinstance(names, list | tuple) and all(isinstance(each, str) and each for each in names)
        if not (is_text and len(names) == len(set(names)) == array.shape[1]):
            raise ValueError(
                f"A target's names must be {array.shape[1]} different texts, one for each reference, "
                f"not {names!r:.80}."
            )
        spec["names"] = [str(name) for name in names]
    _check_shift(spec)


def _check_shift(spec: dict[str, Any]) -> None:
    if {"shift", "moved_by"} <= spec.keys():
        raise ValueError(
            "The target has a 'shift', and its references were read with one too. Give only one."
        )
    if isinstance(spec.get("shift"), str) and spec["shift"] == "fit":
        del spec["shift"]
    for key in {"shift", "moved_by", "energy_error"} & spec.keys():
        if not _checks.is_number(spec[key]) or (key == "energy_error" and spec[key] < 0):
            raise ValueError(f"A target's {key} must be an amount of energy, not {spec[key]!r:.80}.")
        spec[key] = float(spec[key])
