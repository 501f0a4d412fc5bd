"""What the functions of `bluesky_cur` give back. Use their attributes; their classes are not exported."""

from bluesky_cur._blind_error import BlindError
from bluesky_cur._files import Cube
from bluesky_cur._plan.commissioning._flight_report import FlightReport
from bluesky_cur._series._course import Course
from bluesky_cur.core._chemistry import ChemicalMap, RegionSpectrum
from bluesky_cur.core._outcome import Figures
from bluesky_cur.core.change import Damage
from bluesky_cur.core.targets import Calibration

__all__ = [
    "BlindError",
    "Calibration",
    "ChemicalMap",
    "Course",
    "Cube",
    "Damage",
    "Figures",
    "FlightReport",
    "RegionSpectrum",
]
