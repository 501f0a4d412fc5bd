"""Planning for the beam between readings, where `costs` tell how long that is and no fast shutter cuts it."""

import logging
from dataclasses import replace

from .._result import CURResult
from ..core._settings import Settings
from ..core.readings import stray_at
from .devices._shutter import Shutters

logger = logging.getLogger("bluesky_cur")

REMEDY = "Give shutter and fast_shutter, or fly the spectra with unit='line'."
#: Shares of `max_dose`: what the beam between readings had better not pass, and what leaves no room at all.
SHARE, _HOPELESS = 0.5, 0.9
#: The images that a scan usually needs.
_IMAGES = 6


def with_lines_if_needed(settings: Settings, shutters: Shutters, parent: CURResult | None) -> Settings:
    """Fly the spectra, if stepping to them would take most of `max_dose` and flying would not."""
    if not (_applies(settings, shutters) and settings.flown and settings.unit == "pixel"):
        return settings
    lines, limit = replace(settings, unit="line"), settings.max_dose or 0.0
    if parent is not None:
        theirs = parent._record.settings
        return lines if theirs.plans_stray and theirs.unit == "line" else settings
    if _peak(settings) <= SHARE * limit or _peak(lines) > min(_peak(settings) / 2, _HOPELESS * limit):
        return settings
    logger.warning(
        "With no fast shutter, stepping to the spectra would add %.2g of a full scan's dose to their pixels. "
        "To keep max_dose=%g they are flown, as with unit='line'.",
        *(_peak(settings), limit),
    )
    return lines


def with_room_for_stray(settings: Settings, shutters: Shutters) -> Settings:
    """Have the planner count it against `max_dose`. If it leaves no room for readings, say so at once."""
    if not _applies(settings, shutters):
        return settings
    assert settings.costs is not None and settings.dwell is not None
    # With no shutter at all, the beam waits out each energy move on the last pixel.
    waiting = settings.costs.energy_move / settings.dwell.full * (shutters.slow.device is None)
    peak, limit = _peak(settings), settings.max_dose or 0.0
    if peak > _HOPELESS * limit or waiting > (1 - _HOPELESS) * limit:
        logger.warning(
            "By the costs, the beam between readings will add up to %.2g of a full scan's dose to a pixel, "
            "and is likely to break max_dose=%g. Stop now if the sample cannot take it. %s",
            *(peak + waiting, limit, REMEDY),
        )
    return replace(settings, plans_stray=peak <= _HOPELESS * limit)


def _applies(settings: Settings, shutters: Shutters) -> bool:
    return bool(settings.max_dose and settings.costs and settings.dwell) and not shutters.spare_the_moves


def _peak(settings: Settings) -> float:
    """At a pixel whose spectrum is measured at every energy. It is a share of a full scan's dose."""
    image, spectrum = (
        float(stray_at(settings, settings.pixels, lines=lines).max())
        for lines in (True, settings.unit == "line")
    )
    return spectrum + _IMAGES * image / settings.energies.size
