"""What an export needs from a result, and what it records about it."""

import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, Protocol

from ..core._arrays import Bools, Floats
from ._paths import FileProblem, printable
from ._units import to_ev

FORMAT = 1
PROGRAM = "bluesky-cur"
CAUTION = "Values are reconstructed, not measured, wherever the mask 'measured' is 0."
_FIGURES = ("estimate", "lower", "upper", "confidence", "threshold", "noise_floor", "fraction")


class Result(Protocol):
    """The part of `CURResult` that exports call. `summarise` reads its figures by name."""

    @property
    def energies(self) -> Floats: ...
    @property
    def y(self) -> Floats: ...
    @property
    def x(self) -> Floats: ...
    @property
    def shape(self) -> tuple[int, int, int]: ...
    @property
    def sweeps(self) -> int: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def warnings(self) -> Sequence[str]: ...
    def image(self, index: int, /) -> Floats: ...
    def measured_image(self, index: int, /) -> Bools: ...


def summarise(result: Result) -> dict[str, Any]:
    """Collect the record that every export carries. Absent figures are NaN, absent text is empty."""
    figures = {name: getattr(result, name) for name in _FIGURES}
    return {
        "program": PROGRAM,
        "version": version(PROGRAM),
        "format": FORMAT,
        "description": CAUTION,
        **{name: str(getattr(result, name) or "") for name in ("uid", "stop_reason", "metric")},
        **{name: math.nan if value is None else float(value) for name, value in figures.items()},
        "sweeps": int(result.sweeps),
        "value_units": result.units["value"],
        "warnings": "\n".join(result.warnings),
    }


def energies_for_mantis(result: Result) -> tuple[Floats, str]:
    """Give the energies and their unit, turning keV into eV: MANTiS takes any number to be eV."""
    unit = result.units["energy"]
    return (to_ev(result.energies, unit), "eV") if unit.lower() == "kev" else (result.energies, unit)


def describe(summary: Mapping[str, Any]) -> str:
    """Say that a cube being read is one of these exports."""
    if summary["format"] != FORMAT:
        raise FileProblem(f"it is an export in format {summary['format']}; update {PROGRAM} to read it.")
    run = f" of run {printable(summary['uid'])}" if summary["uid"] else ""
    return (
        f"This is a {PROGRAM} export{run}, not a full scan: {summary['fraction']:.1%} was measured "
        "and the rest is reconstructed, so errors found on it are too optimistic."
    )
