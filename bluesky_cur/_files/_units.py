"""Energies in eV or keV."""

import re

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem, printable

EV_PER_UNIT = {"ev": 1.0, "kev": 1000.0}
_HC = 12398.419843  # eV angstrom

# Numbers between these two could be soft X-ray edges in eV, or the K edges of heavy elements in keV.
SURELY_KEV_BELOW = 40.0
SURELY_EV_FROM = 120.0


def names_rate(text: str) -> str:
    """Give 'Hz' or 'kHz' if a unit or a column's name, such as 'I0 (cps)', states a count rate."""
    found = re.search(r"(?<![a-z])(k?)(hz|cps|(counts?|cts|1) ?(/|per) ?s(ec(ond)?)?)(?![a-z])", text.lower())
    return f"{found[1]}Hz" if found else ""


def seconds_per(text: str) -> float | None:
    """Give the unit of time that a unit or a column's name, such as 'dwell (ms)', states."""
    found = re.search(r"(?<![^\W_])(m|milli|[u\xb5\u03bc]|micro|)s(ec(ond)?s?)?(?![^\W_])", text.lower())
    return {"": 1.0, "m": 1e-3, "milli": 1e-3}.get(found[1], 1e-6) if found else None


def bragg_energy(degrees: Floats, d_spacing: float) -> Floats:
    """Give the energy in eV that a crystal reflects, for a spacing in angstroms."""
    return _HC / (2 * d_spacing * np.sin(np.radians(degrees)))


def likely_unit(energies: Floats) -> str:
    """Guess the unit of energies that state none."""
    return "keV" if energies.min() > 0 and energies.max() < SURELY_KEV_BELOW else "eV"


def to_ev(energies: Floats, unit: str) -> Floats:
    """Convert from `unit`, in any letter case."""
    if unit.lower() not in EV_PER_UNIT:
        raise FileProblem(f"its energies are in '{printable(unit)}'; convert them to eV or keV.")
    factor = EV_PER_UNIT[unit.lower()]
    # Rounding makes 7.1123 keV the very same number as 7112.3 eV.
    return energies if factor == 1 else np.round(energies * factor, 9)
