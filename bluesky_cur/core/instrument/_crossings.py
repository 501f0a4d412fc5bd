"""Where an image crosses a sweep, one entry has been read twice."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from ..measurements import Block, Ledger, Role
from ._alignment import Alignment, current_images, current_visits, key
from ._spline import Splines

#: Two sets of readings disagree when they differ by this many times the variance that noise explains,
DISAGREES = 6.0
#: and by this share of a typical reading. A gain is corrected from a third of it.
MATTERS = 0.03


@dataclass(frozen=True)
class Comparison:
    """Readings against what they should be."""

    #: The ratio of the two less one, and its variance.
    gain: float
    variance: float
    #: Mean squares: of what the gain leaves, of the whole difference, and of the readings.
    misfit: float
    difference: float
    level: float

    @classmethod
    def of(cls, values: Floats, expected: Floats, shared: float = 0.0) -> "Comparison":
        """`shared` is the part of the misfit that does not average out over the readings."""
        middle, difference = (values + expected) / 2, values - expected
        if not (norm := float(middle @ middle)):
            return cls(0.0, np.inf, 0.0, float(np.mean(difference**2)), 0.0)
        gain = float(difference @ middle) / norm
        left = difference - gain * middle
        # The sandwich estimate, since bright readings are the noisy ones.
        kept = np.maximum(1 - middle**2 / norm, 1e-3)
        variance = float(np.sum((left * middle / kept) ** 2)) / norm**2 + shared * float(left @ left) / norm
        misfit = float(left @ left) / max(values.size - 1, 1)
        return cls(gain, variance, misfit, float(np.mean(difference**2)), norm / values.size)


@dataclass(frozen=True, eq=False)
class Crossing:
    """One image of one signal, against the sweeps' readings at its energy."""

    image: Block
    signal: int
    comparison: Comparison
    #: Whether they differ by more than a gain and noise, and whether only where whole spectra were taken.
    disagrees: bool
    damaged: bool
    #: The squared noise of one reading over its squared value; zero if the readings are replayed.
    noise: float


def crossings(ledger: Ledger, alignment: Alignment) -> list[Crossing]:
    settings, by_energy = ledger.settings, {}  # type: ignore[var-annotated]
    for block in current_visits(ledger, "sweep"):
        by_energy.setdefault(block.energy, []).append(block)
    found = []
    for image in current_images(ledger):
        for signal in range(len(settings.signals) if image.energy in by_energy else 0):
            visits = by_energy[image.energy]
            pairs = np.hstack([_pairs(ledger, alignment, image, visit, signal) for visit in visits])
            values, swept, worn, slack = pairs[:, np.isfinite(pairs).all(axis=0)]
            if values.size < 6:
                continue
            whole = Comparison.of(values, swept, shared=alignment.registered / 4)
            noise = _roughness(ledger, visits[0], signal)
            floor = max(2 * DISAGREES * noise, MATTERS**2 * whole.level, np.mean(slack**2))
            damaged = False
            if min(np.count_nonzero(worn), np.count_nonzero(worn == 0)) >= 4:
                fresh = Comparison.of(values[worn == 0], swept[worn == 0])
                ratio = (2 + fresh.gain) / max(2 - fresh.gain, 1e-9)
                wear = np.mean((values - ratio * swept)[worn > 0] ** 2)
                damaged = bool(
                    wear > max(floor, np.mean(slack[worn > 0] ** 2), 2 * DISAGREES * fresh.misfit)
                    and fresh.misfit < floor
                )
                damaged &= abs(fresh.gain) < 0.25
            dark = (
                abs(whole.gain) > max(0.5, 4 * np.sqrt(whole.variance))
                and whole.difference > 2 * DISAGREES * noise
            )
            share = whole.misfit / 2 / whole.level if whole.level else 0.0
            found.append(
                Crossing(image, signal, whole, damaged or whole.misfit > floor or dark, damaged, share)
            )
    return found


def with_gains(alignment: Alignment, found: list[Crossing], n_signals: int) -> Alignment:
    """Put each image on the scale of the spectra, where it is clearly on another."""
    gains: dict = {}
    for each in found:
        gain = each.comparison.gain
        if not each.disagrees and max(4 * np.sqrt(each.comparison.variance), MATTERS / 3) < abs(gain) < 1:
            gains.setdefault(key(each.image), np.ones(n_signals))[each.signal] = (2 + gain) / (2 - gain)
    return replace(alignment, gains=gains)


def _pairs(ledger: Ledger, alignment: Alignment, image: Block, visit: Block, signal: int) -> Floats:
    """Rows of: the image's values, the visit's, whether the place had had a whole spectrum before the image,
    and the difference that half a pixel of doubt about the place would make.
    """
    settings, slack = ledger.settings, np.zeros(visit.pixels.size)
    if alignment.registered:
        y, x = np.divmod(visit.pixels, settings.shape[1]) + alignment.motion(visit)[:2, None]
        splines = Splines(alignment.image(image, signal, settings.shape)[None])
        values, *slopes = splines.at(y, x, slopes=True)[:, :, 0].T
        values, slack = np.where(splines.covers(y, x), values, np.nan), np.hypot(*slopes) / 2
    else:
        columns, present = image.locate(visit.pixels)
        values = np.where(present, image.values[signal, columns], np.nan)
    worn = ledger.steps[visit.step].roles(settings, visit.pixels) != Role.SCATTERED
    pairs = np.array([values, visit.values[signal], worn & (visit.step < image.step), slack])
    pairs[:, (np.abs(pairs[:2]) >= alignment.limit(signal)).any(axis=0)] = np.nan
    return pairs


def _roughness(ledger: Ledger, visit: Block, signal: int) -> float:
    """The squared noise of the whole spectra near one visit, or more, since curvature counts too."""
    step = ledger.steps[visit.step]
    blocks = list(step.blocks.values())
    row = blocks.index(visit)
    pixels = ledger.settings.pixels_of(step.request.whole)
    near = [
        (block, *block.locate(pixels)) for block in blocks[max(row - 4, 0) : row + 5] if block.pixels.size
    ]
    values = np.array(
        [np.where(present, block.values[signal, columns], np.nan) for block, columns, present in near]
    )
    values = values[:, np.isfinite(values).all(axis=0)]
    if len(values) < 3 or not values.size:
        return np.inf
    return float(np.median(np.mean(np.diff(values, 2, axis=0) ** 2, axis=1))) / 6
