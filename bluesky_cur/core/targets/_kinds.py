"""The kinds of chemical target, and the checks that they share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Floats
from ._edge import Edge
from ._fractions import Fractions
from ._function import Function
from ._measure import Measure, Spec
from ._references import take_references
from ._share import Share
from ._valence import ValenceByEdge, ValenceByShare

KINDS: dict[str, type[Measure]] = {"edge": Edge, "share": Share, "fractions": Fractions, "function": Function}
#: A target of the kind "valence" is one of these, as its key "by" says.
_VALENCES: dict[str, type[Measure]] = {"edge": ValenceByEdge, "share": ValenceByShare}
MAX_TARGETS = 16
_SHARED = ("kind", "name", "tolerance", "signal", "min_amount")
#: Tolerances are squared and divided by each other, and must stay finite.
_WIDEST = 1e30


def as_mapping(given: Any) -> Any:
    """Spell out a target that is only a kind or a function, and drop the keys that are None."""
    if isinstance(given, Mapping):
        return {key: value for key, value in given.items() if value is not None}
    return {"kind": given} if isinstance(given, str) else {"function": given} if callable(given) else given


def checked_target(
    given: Any,
    energies: Floats,
    signals: tuple[str, ...],
    references: Floats | None,
    labels: Spec | None = None,
) -> Spec:
    """Return a target in its working form, or raise ValueError. `references` and `labels` are the scan's."""
    if not isinstance(given := as_mapping(given), Mapping):
        raise ValueError(
            f"A target must be a dict such as {{'kind': 'edge', 'tolerance': 0.2}}, not {given!r:.80}."
        )
    name = given.get("kind", "function" if "function" in given else None)
    spec = {"kind": _checks.choice("A target's kind", name, (*KINDS, "valence")), "name": name, **given}
    if name == "valence":
        spec["by"] = _checks.choice("A 'valence' target's 'by'", spec.get("by", "edge"), (*_VALENCES,))
    kind = _kind(spec)
    known = [*_SHARED, *kind.windows, *kind.options]
    if unknown := [key for key in spec if key not in known]:
        raise ValueError(
            f"A target of kind {name!r} has the unknown key {unknown[0]!r:.80}. Use keys from {known}."
        )
    if not (isinstance(spec["name"], str) and spec["name"].replace("_", "a").isalnum()):
        raise ValueError(f"A target's name must be letters, digits and '_', not {spec['name']!r:.80}.")
    if "tolerance" in spec:
        spec["tolerance"] = _checks.positive("A target's tolerance", spec["tolerance"], "in the map's units")
    if "min_amount" in spec:
        spec["min_amount"] = _checks.share("A target's min_amount", spec["min_amount"], example=0.2)
    if "signal" in spec:
        _checks.choice("A target's signal", spec["signal"], signals)
    for window in kind.windows:
        if window in spec:
            spec[window] = _window(window, spec[window], energies)
    if "references" in kind.options:
        take_references(spec, energies, references, labels)
    kind.check(spec, energies)
    _check_sense(spec, energies)
    return spec


def _check_sense(spec: Spec, energies: Floats) -> None:
    """Refuse a tolerance that any map would meet, and references that give no map even of themselves."""
    loosest = min(_kind(spec).loosest(spec, energies), _WIDEST)
    if not 1 / _WIDEST <= spec.get("tolerance", loosest) <= loosest:
        unit = (
            "the energies' unit, so 0.2 eV is 0.0002 in keV" if spec["kind"] == "edge" else "the map's unit"
        )
        raise ValueError(
            f"A target's tolerance must lie between {1 / _WIDEST:g} and {loosest:.2g}, and that of "
            f"{spec['name']!r} is {spec['tolerance']:g}. It is in {unit}."
        )
    if "references" in spec and (refusal := measure_of(spec, energies, np.zeros(energies.size)).refusal()):
        raise ValueError(refusal)


def checked_targets(given: Any, *of_scan: Any) -> tuple[Spec, ...]:
    """Check each as `checked_target` does. Those that would share a name get a number after it."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if len(listed) > MAX_TARGETS:
        raise ValueError(f"{len(listed)} targets are more than the limit of {MAX_TARGETS}.")
    specs: dict[str, Spec] = {}
    for each in listed:
        spec = checked_target(each, *of_scan)
        name, number = spec["name"], 1
        while name in specs:
            number += 1
            name = f"{spec['name']}_{number}"
        specs[name] = {**spec, "name": name}
    return tuple(specs.values())


def stored_target(spec: Spec) -> dict[str, Any]:
    """A target as JSON. Of a function, that is its name."""
    return {
        key: getattr(value, "__name__", "function") if callable(value) else value
        for key, value in spec.items()
    }


def measure_of(spec: Spec, energies: Floats, spectrum: Floats) -> Measure:
    return _kind(spec)(spec, energies, spectrum)


def windows_of(spec: Spec) -> dict[str, Any]:
    return {name: spec[name] for name in _kind(spec).windows if name in spec}


def settled(spec: Spec) -> dict[str, Any]:
    """The keys that a finished map has filled in, where its target left them out."""
    return windows_of(spec) | {key: spec[key] for key in ("shift", "energy_error", "baseline") if key in spec}


def lacks_windows(spec: Spec) -> bool:
    """Whether the energies that a target leans on are unknown before the scan."""
    return not _kind(spec).windows or len(windows_of(spec)) < len(_kind(spec).windows)


def _kind(spec: Spec) -> type[Measure]:
    return _VALENCES[spec["by"]] if spec["kind"] == "valence" else KINDS[spec["kind"]]


def _window(name: str, given: Any, energies: Floats) -> list[float]:
    ends = _checks.numbers(f"The window {name!r}", given)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
        raise ValueError(f"The window {name!r} must be [lowest, highest] energy, not {given!r:.80}.")
    fewest = 2 if name in ("edge", "fit") else 1
    if np.count_nonzero((energies >= ends[0]) & (energies <= ends[1])) < fewest:
        raise ValueError(
            f"The window {name!r}, {ends[0]:g} to {ends[1]:g}, must hold at least {fewest} of the scan's "
            f"energies, which run from {energies.min():g} to {energies.max():g}."
        )
    return list(ends.tolist())
