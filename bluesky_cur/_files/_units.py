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

_ENERGY_NAME = re.compile(
    r"((photon|mono|incident|beam|x ray) ?)?([e\xe9]nerg\w*( .*)?|(e|en|hv)( (in )?k?ev)?|k?ev)"
)


def names_energy(name: str) -> bool:
    """Tell whether a column's name, such as 'Energy (eV)' or 'mono_energy', means photon energy."""
    return bool(_ENERGY_NAME.fullmatch(re.sub(r"[\W_]+", " ", name.lower()).strip()))


def names_angle(name: str) -> bool:
    """Tell whether a column's name means the monochromator's angle."""
    words = re.sub(r"[\W_]+", " ", name.lower())
    is_angle = re.search(r"\b(angle|theta|bragg|deg(rees?)?|rad(ians?)?)\b", words)
    return bool(is_angle) and not re.search(r"\bk?ev\b|energy(?! (deg|rad))", words)


def mentions_axis(name: str) -> bool:
    """Tell whether a column, such as 'ZapEnergy' or 'Angle(o)', may be what a scan sweeps."""
    return names_energy(name) or names_angle(name) or bool(re.search("energy|nrg", name, re.IGNORECASE))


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
