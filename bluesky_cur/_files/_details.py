"""What an export holds beside the cube and its summary, as a tree that every format can write."""

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core._chemistry import ChemicalMap
from ..core.targets import stored_target
from ._summary import Result, axes_of, storable, summarise

#: Its leaves are `Field`, `Images`, numbers and text.
Tree = dict[str, Any]

CUBE = ("energy", "y", "x")
_FIGURES = ("estimate", "lower", "upper", "noise_floor", "threshold")


@dataclass(frozen=True, eq=False)
class Field:
    """An array, and the names of its axes."""

    values: np.ndarray
    axes: tuple[str, ...]
    units: str = ""


@dataclass(frozen=True, eq=False)
class Images:
    """An array over (energy, y, x) that is made image by image."""

    image: Callable[[int], np.ndarray]
    shape: tuple[int, int, int]
    dtype: type
    units: str = ""


def details(result: Result, targets: Any) -> Tree:
    """`targets` are mapped as well as the scan's own. `CURResult.export` lists the entries."""
    settings, axes = result._record.settings, axes_of(result)
    tree: Tree = {
        "maps": _maps(result, targets),
        **{name: Field(values, (name,), unit) for name, (values, unit) in axes.items()},
        **_of_signal(result),
        "dose": Field(result.dose, CUBE[1:]),
        "excluded": Field(result.excluded, CUBE[1:]),
        "labels": Field(_labels(result), CUBE[1:]),
        "imaged": Field(result.imaged, ("image",), axes["energy"][1]),
        "settings": to_json(result.settings),
        "metadata": to_json(result.metadata),
        "history": _table("step", result.history),
        "test_images": _table("test", scored_tests(result)),
    }
    others = {name: each for name, each in result.signals.items() if name != settings.signals[result._signal]}
    tree["signals"] = {storable(name): _further_signal(each) for name, each in others.items()}
    return _pruned(tree)


def to_json(value: Any) -> str:
    """Strict JSON, of anything. A number that is not finite is null."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return plain(item.tolist())
        if isinstance(item, Mapping):
            return {str(key): plain(each) for key, each in item.items()}
        if isinstance(item, list | tuple):
            return [plain(each) for each in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), default=str)


def _of_signal(result: Result) -> Tree:
    outcome = result._record.outcome.signals[result._signal]
    probes = {name: Field(values, ("probe",)) for name, values in outcome.probes.items()}
    return {
        "saturated": Images(result._saturated_image, result.shape, bool),
        "uncertainty": Field(result.uncertainty, CUBE[1:], result.units["value"]),
        "error_by_energy": Field(result.error_by_energy, CUBE[:1]),
        "regions": _table(
            "region", [{"label": label, **asdict(each)} for label, each in result.regions.items()]
        ),
        "visits": _table("visit", result.visits),
        "probes": probes | {name: float(term) for name, term in outcome.terms.items()},
    }


def _further_signal(result: Result) -> Tree:
    summary = summarise(result)
    cube = Images(result.image, result.shape, float, result.units["value"])
    return {"cube": cube, **{name: summary[name] for name in _FIGURES}, **_of_signal(result)}


def _labels(result: Result) -> np.ndarray:
    settings = result._record.settings
    return (
        (settings.region if settings.labels is None else settings.labels)
        .astype(np.int32)
        .reshape(settings.shape)
    )


def scored_tests(result: Result) -> list[dict[str, float]]:
    """Each test image's energy, the error that was expected of it, and the one found."""
    energies = {row["step"]: row["energy"] for row in result.visits}
    return [
        {"energy": energies[row["step"]], "expected": row["test_expected"], "error": row["test_error"]}
        for row in result.history
        if math.isfinite(row["test_error"]) and row["step"] in energies
    ]


def _maps(result: Result, targets: Any) -> Tree:
    settings = result._record.settings
    own = [spec["name"] for spec in settings.targets or ()]
    given = [] if targets is None else targets if isinstance(targets, list | tuple) else [targets]
    asked = [result.map(each) for each in given if not (isinstance(each, str) and each in own)]
    maps: Tree = {}
    for name in own:
        try:
            maps[name] = _map(result.signals[settings.signals[0]].map(name), result)
        except ValueError as error:  # A function that was not stored, or a scan with no image.
            if not any(found.target["name"] == name for found in asked):
                warnings.warn(f"The map {name!r} is left out of the export. {error}", stacklevel=6)
    for found in asked:
        name, number = found.target["name"], 1
        while name in maps:
            number += 1
            name = f"{found.target['name']}_{number}"
        maps[name] = _map(found, result)
    return maps


def _map(found: ChemicalMap, result: Result) -> Tree:
    axes = ("reference", *CUBE[1:])[-found.value.ndim :]
    unit = axes_of(result)["energy"][1] if found.target["kind"] == "edge" else ""
    return {
        **{name: Field(getattr(found, name), axes, unit) for name in ("value", "lower", "upper")},
        "amount": Field(found.amount, CUBE[1:]),
        **{name: float(getattr(found, name)) for name in ("estimate", "bound", "noise_floor", "confidence")},
        **({} if found.shift is None else {"shift": found.shift, "shift_error": found.shift_error}),
        "target": to_json(stored_target(found.target)),
        **{name: to_json(getattr(found, name)) for name in ("names", "warnings") if getattr(found, name)},
        **({} if found.misfit is None else {"misfit": Field(found.misfit, CUBE[1:])}),
    }


def _table(axis: str, rows: Sequence[Mapping[str, Any]]) -> Tree:
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        storable(name): Field(np.array([row.get(name, math.nan) for row in rows]), (axis,)) for name in names
    }


def _pruned(tree: Tree) -> Tree:
    branches = {name: _pruned(node) if isinstance(node, dict) else node for name, node in tree.items()}
    return {name: node for name, node in branches.items() if node != {}}
