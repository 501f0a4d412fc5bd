"""What a column's name says of the sweep: the beam's energy, a crystal's angle, or another device."""

import re
from enum import IntEnum
from functools import lru_cache


class Claim(IntEnum):
    """How surely a name means the beam's energy, surest first."""

    BEAM = 1  # energy, E (keV), dcm_energy_readback, energy_energy
    DEVICE = 2  # ZapEnergy: the energy of something that we do not know
    PART = 3  # energy_c2_x: perhaps one of the real axes behind a pseudo-positioner
    ANGLE = 4  # theta, energy_bragg


_PLAIN = re.compile(
    r"((photon|mono|incident|beam|x ray) ?)?([e\xe9]nerg\w*( .*)?|(e|en|hv)( mono)?( (in )?k?ev)?|k?ev)"
)
_ENERGY = r"[e\xe9]nerg[a-z]*|nrg"
_ANGLE = r"angle|theta|bragg"
_READ_BACK = r"achieved|actual|measured|read ?back|rbv|fbk|feedback|enc(oder)?|o$"
_ASKED_FOR = r"request(ed)?|set ?point|set|sp|target|demand|nominal|c$"
_OF_THE_BEAM = r"photon|mono(chromator)?|incident|beam(line)?|x ?ray|dcm|[hv]dcm|dmm|ccm|[ps]gm|bragg|user"
_OTHER_DEVICE = r"und(ulator)?|id|ivu|epu|cpmu|wiggler|insertion|u(?= energy)|gap|harmonic|ring"


def names_energy(name: str) -> bool:
    """Tell whether a name, such as 'Energy (eV)' or 'mono_energy', begins as an energy's does."""
    return bool(_PLAIN.fullmatch(re.sub(r"[\W_]+", " ", name.lower()).strip()))


def mentions_axis(name: str) -> bool:
    """Tell whether a column, such as 'ZapEnergy' or 'Angle(o)', may be what a scan sweeps."""
    return names_energy(name) or _has(f"{_ENERGY}|{_ANGLE}|deg(rees?)?|rad(ians?)?", name)


def names_other_device(name: str) -> bool:
    """Tell whether a name, such as 'undulator_energy' or 'ivu_gap', is of a device that follows the sweep."""
    return _has(_OTHER_DEVICE, name)


def names_readback(name: str) -> bool:
    return _has(_READ_BACK, name)


def names_request(name: str) -> bool:
    return _has(_ASKED_FOR, name)


def claim_of(name: str) -> Claim | None:
    """Judge a name by its last noun: 'bragg_energy' is an energy, and 'energy_bragg' an angle."""
    if not mentions_axis(name) or names_other_device(name):
        return None
    in_ev = _has("k?ev", name)
    filler = rf"\b({_READ_BACK}|{_ASKED_FOR}|k?ev|in|user|value|pos(ition)?)\b"
    words = re.sub(filler, "", _words(name)).split()
    nouns = [word for word in words if re.fullmatch(f"{_ENERGY}|{_ANGLE}|deg(rees?)?|rad(ians?)?", word)]
    if nouns and not re.fullmatch(_ENERGY, nouns[-1]) and not in_ev:
        return Claim.ANGLE
    if re.fullmatch(rf"(({_OF_THE_BEAM}|{_ENERGY}|e|en|hv)( |$))*", " ".join(words)):
        # In a PV such as 'ID:Energy', the 'ID' may be the undulator or only the beamline.
        return Claim.DEVICE if names_other_device(re.sub("[:|]", " ", name)) else Claim.BEAM
    return Claim.DEVICE if re.fullmatch(_ENERGY, words[-1]) or in_ev else Claim.PART


def _has(pattern: str, name: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", _words(name)))


@lru_cache(maxsize=4096)
def _words(name: str) -> str:
    """Part 'eBraggEnergy_2 (keV) 20id:mono' into 'e bragg energy kev'. A beamline's number is no device."""
    name = re.sub(r"(?i)\|\|.*|\s\S+:\S.*|^\S+:(?=\S)", " ", name)
    name = re.sub(r"(?i)\d-?id|id-?\d\d", " station ", name)
    name = re.sub(r"(?i)k?ev(?![a-z])|energy|nrg", lambda word: f" {word[0].lower()} ", name)
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
