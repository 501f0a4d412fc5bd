"""A region's spectrum with its band, as XDI 1.0 or CSV."""

import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core import _checks
from ..core._chemistry import RegionSpectrum
from ._paths import PathLike, output_path, printable
from ._summary import PROGRAM, Result, axes_for_mantis, sample_of
from ._writing import drafting

_ELEMENTS = (
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb "
    "Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu "
    "Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf"
)
_EDGE = re.compile("K|L[1-3]?|M[1-5]?|[NO][1-7]?")


def export_spectrum(
    result: Result, path: PathLike, where: Any, element: Any, edge: Any, d_spacing: Any, overwrite: bool
) -> Path:
    path = output_path(path, (".xdi", ".csv"))
    suffix = path.suffix.lower()
    energies, unit = axes_for_mantis(result)["energy"]
    label, stated = "mu", {}
    if suffix == ".xdi":
        label = "mutrans" if result.units["value"] == "optical density" else "mufluor"
        stated = _absorber(result, element, edge, unit) | _monochromator(result, d_spacing)
    found = result.region_spectrum(where)
    columns = {"energy": energies, label: found.value}
    if np.isfinite(found.upper).all():
        columns |= {"mu_lower": found.lower, "mu_upper": found.upper}
    rows = [map(repr, row) for row in np.transpose([*columns.values()])[np.argsort(energies)].tolist()]
    if suffix == ".csv":
        lines = [",".join(row) for row in (columns, *rows)]
    else:
        header = _header(result, found, [*columns], stated)
        lines = [*(f"# {line}" for line in header), *("  ".join(row) for row in rows)]
    with drafting([path], overwrite) as drafts:
        (drafts / path.name).write_text("\n".join([*lines, ""]), encoding="utf-8", errors="backslashreplace")
    return path


def _absorber(result: Result, element: Any, edge: Any, unit: str) -> dict[str, str]:
    """What XDI requires. It is not guessed from the energies, since two elements' edges can be close."""
    if unit.lower() != "ev":
        raise ValueError(
            "XDI needs energies in eV or keV, and this scan's are in "
            f"{unit or 'no known unit'!r}. Write a .csv."
        )
    element, edge = element or result.metadata.get("element"), edge or result.metadata.get("edge")
    if str(element).capitalize() not in _ELEMENTS.split() or not _EDGE.fullmatch(str(edge).upper()):
        raise ValueError(
            "XDI needs the absorbing element and its edge, such as element='Fe', edge='K', and has "
            f"{element!r:.40} and {edge!r:.40}."
        )
    return {"Element.symbol": element.capitalize(), "Element.edge": edge.upper()}


def _monochromator(result: Result, d_spacing: Any) -> dict[str, str]:
    """XDI's reader asks for it, but it is never guessed: a grating, for one, has none."""
    if (d_spacing := result.metadata.get("d_spacing") if d_spacing is None else d_spacing) is None:
        return {}
    return {"Mono.d_spacing": repr(_checks.positive("d_spacing", d_spacing, "in angstroms"))}


def _header(
    result: Result, found: RegionSpectrum, columns: list[str], stated: dict[str, str]
) -> Iterator[str]:
    # A family of extension fields must be named here, as an application.
    yield f"XDI/1.0 CUR/{version(PROGRAM)} {PROGRAM}/{version(PROGRAM)}"
    fields = {
        **{f"Column.{at}": name + " eV" * (at == 1) for at, name in enumerate(columns, 1)},
        **stated,
        "Sample.name": sample_of(result.metadata),
        "CUR.uid": result.uid,
        "CUR.signal": result._record.settings.signals[result._signal],
        "CUR.quantity": result.units["value"],
        "CUR.pixels": found.pixels,
        "CUR.spectra_read": found.measured,
        "CUR.dose": f"{result.fraction:.4g}",
        "CUR.confidence": result.confidence,
        "CUR.error_against": result.error_against,
    }
    for name, value in fields.items():
        if value is not None and (text := printable(str(value), limit=200)):
            yield f"{name}: {text}"
    yield "///"
    yield "The mean spectrum of a region, reconstructed from an adaptive scan. It is not normalised."
    if "mu_lower" in columns:
        yield "mu_lower and mu_upper are a two-sided band at each energy. Nearby errors are alike."
    else:
        yield "The scan has no bound, so there is no band."
    yield from (f"Warning: {printable(text, limit=600)}" for text in result.warnings)
    yield "----"
    yield "  ".join(columns)
