"""What an export needs from a result, and what it records about it."""

import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from ..core._arrays import Floats
from ._paths import FileProblem, printable
from ._units import SURELY_EV_FROM, to_ev

FORMAT = 1
PROGRAM = "bluesky-cur"
_FIGURES = ("estimate", "lower", "upper", "confidence", "threshold", "noise_floor", "fraction", "seconds")


#: A `CURResult`, which lies in a layer above this one.
Result = Any


def caution(result: Result) -> str:
    if result.error_against != "full scan":
        return "Every value is a fit to the sample without noise. The mask 'measured' is 1 where it was read."
    return "Values are reconstructed, not measured, wherever the mask 'measured' is 0."


def summarise(result: Result) -> dict[str, Any]:
    """Collect the record that every export carries. Absent figures are NaN, absent text is empty."""
    figures = {name: getattr(result, name) for name in (*_FIGURES, "peak_dose")}
    return {
        "program": PROGRAM,
        "version": version(PROGRAM),
        "format": FORMAT,
        "description": caution(result),
        **{
            name: str(getattr(result, name) or "")
            for name in ("uid", "stop_reason", "metric", "error_against")
        },
        **{name: math.nan if value is None else float(value) for name, value in figures.items()},
        **{name: int(getattr(result, name)) for name in ("sweeps", "retakes", "registered")},
        "sample": storable(sample_of(result.metadata)),
        "signal": storable(result._record.settings.signals[result._signal]),
        "value_units": result.units["value"],
        "warnings": storable("\n".join(result.warnings)),
    }


def axes_of(result: Result) -> dict[str, tuple[Floats, str]]:
    """Give the energy, y and x axes with their units. Energies too high to be keV need no stated unit."""
    energy_unit = result.units["energy"] or ("eV" if result.energies.max() >= SURELY_EV_FROM else "")
    return {
        "energy": (result.energies, energy_unit),
        "y": (result.y, result.units["y"]),
        "x": (result.x, result.units["x"]),
    }


def axes_for_mantis(result: Result) -> dict[str, tuple[Floats, str]]:
    """Give the axes with keV turned into eV, since MANTiS takes any energy to be in eV."""
    axes = axes_of(result)
    if axes["energy"][1].lower() == "kev":
        axes["energy"] = (to_ev(*axes["energy"]), "eV")
    return axes


def describe(summary: Mapping[str, Any]) -> str:
    """Say that a cube being read is one of these exports."""
    if summary["format"] != FORMAT:
        raise FileProblem(f"it is an export in format {summary['format']}; update {PROGRAM} to read it.")
    run = f" of run {printable(summary['uid'])}" if summary["uid"] else ""
    made = f"{summary['fraction']:.1%} was measured and the rest is reconstructed"
    if summary.get("error_against", "full scan") != "full scan":
        made = f"all of it is reconstructed, from {summary['fraction']:.1%} of the dose"
    return (
        f"This is a {PROGRAM} export{run}, not a full scan: {made}, so errors found on it are too optimistic."
    )


def storable(text: str) -> str:
    """HDF5 takes neither a NUL nor text that is not valid Unicode, as a file's name may be."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def sample_of(metadata: Mapping[str, Any]) -> str:
    """The sample's name, under the keys that profiles commonly use."""
    sample = metadata.get("sample_name", metadata.get("sample"))
    if isinstance(sample, Mapping):
        sample = sample.get("name")
    return "" if sample is None else str(sample)
