"""Where an image crosses a sweep, one entry has been read twice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .._tuning import TUNING
from ..measurements import Block, Ledger, Role
from ._alignment import Alignment, current_images, current_visits, key
from ._noise import Noise
from ._spline import Splines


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
    def of(cls, values: Floats, expected: Floats, shared: float = 0.0, noises: Any = (0, 0)) -> "Comparison":
        """`shared` is the part of the misfit that does not average out over the readings.

        `noises` are the variances of the two. If they differ, that would pass for a gain.
        """
        middle, difference = (values + expected) / 2, values - expected
        if not (norm := float(middle @ middle)) or values.size < 2:
            return cls(0.0, np.inf, 0.0, float(difference @ difference) / max(values.size, 1), 0.0)
        bias = np.sum(np.subtract(*noises) * np.ones(values.size)) / 2 / norm
        gain = float(difference @ middle / norm - bias)
        left = difference - gain * middle
        # The sandwich estimate, since bright readings are the noisy ones.
        kept = np.maximum(1 - middle**2 / norm, 1e-3)
        variance = float(np.sum((left * middle / kept) ** 2)) / norm**2 + shared * float(left @ left) / norm
        if (
            abs(bias) > 1e-9
        ):  # A few counts show their own spread poorly, and their noise is known only roughly.
            variance = max(variance, np.mean(np.add(*noises)) / norm) + (bias / 3) ** 2
        misfit = float(min(left @ left, difference @ difference)) / max(values.size - 1, 1)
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


def crossings(ledger: Ledger, alignment: Alignment, noises: Sequence[Noise]) -> list[Crossing]:
    by_energy: dict[int, list[Block]] = {}
    for block in current_visits(ledger, "sweep"):
        by_energy.setdefault(block.energy, []).append(block)
    found = []
    for image in current_images(ledger):
        for signal, noise in enumerate(noises if image.energy in by_energy else ()):
            pairs = np.hstack(
                [_pairs(ledger, alignment, image, visit, signal, noise) for visit in by_energy[image.energy]]
            )
            pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
            if pairs.shape[1] >= 6:
                found.append(Crossing(image, signal, *_judged(pairs, alignment.registered, noise.known)))
    return found


def _judged(pairs: Floats, registered: bool, noise_is_known: bool) -> tuple[Comparison, bool, bool]:
    values, swept, slack, ours, theirs, worn = pairs
    noises, used = np.array([ours, theirs]) ** 2, worn > 0
    whole = Comparison.of(values, swept, registered / 4, noises)
    by_noise = TUNING.disagrees * np.mean(ours**2 + theirs**2) if noise_is_known else np.inf
    floor = max(by_noise, TUNING.matters**2 * whole.level, np.mean(slack**2))
    damaged = False
    if min(used.sum(), (~used).sum()) >= 4:
        fresh = Comparison.of(values[~used], swept[~used], noises=noises[:, ~used])
        ratio = (2 + fresh.gain) / max(2 - fresh.gain, 1e-9)
        wear = np.mean((values - ratio * swept)[used] ** 2)
        limit = max(floor, np.mean(slack[used] ** 2), 2 * TUNING.disagrees * fresh.misfit)
        damaged = bool(wear > limit and fresh.misfit < floor and abs(fresh.gain) < 0.25)
    dark = abs(whole.gain) > max(0.5, 4 * np.sqrt(whole.variance)) and whole.difference > by_noise
    return whole, bool(damaged or whole.misfit > floor or dark), damaged


def with_gains(alignment: Alignment, found: list[Crossing], n_signals: int) -> Alignment:
    """Put each image on the scale of the spectra, where it is clearly on another."""
    gains: dict = {}
    for each in found:
        gain = each.comparison.gain
        if (
            not each.disagrees
            and max(4 * np.sqrt(each.comparison.variance), TUNING.matters / 3) < abs(gain) < 1
        ):
            gains.setdefault(key(each.image), np.ones(n_signals))[each.signal] = (2 + gain) / (2 - gain)
    return replace(alignment, gains=gains)


def _by_shift(swept: Floats, values: Floats, slopes: Floats) -> Floats:
    """If a shift of under a pixel explains half of a misfit, the probes can answer for it."""
    use = np.isfinite(swept) & np.isfinite(values)
    shift = np.linalg.lstsq(np.vstack([values, slopes]).T[use], swept[use], rcond=None)[0][1:]
    return np.abs(shift @ slopes) * min(np.sqrt(2), 1 / (np.hypot(*shift) or 1.0))


def _pairs(
    ledger: Ledger, alignment: Alignment, image: Block, visit: Block, signal: int, noise: Noise
) -> Floats:
    """Rows of: the image's values, the visit's, the difference that doubt about the place allows, the noise
    of each, and whether the place had had a whole spectrum before the image.

    All are scaled so that visits of different dwells count by their photons.
    """
    settings, whole = ledger.settings, alignment.image(image, signal, ledger.settings.shape)
    y, x = np.divmod(visit.pixels, settings.shape[1])
    if alignment.registered:
        splines, (y, x) = Splines(whole[None]), (y, x) + alignment.motion(visit)[:2, None]
        values, *slopes = splines.at(y, x, slopes=True)[:, :, 0].T
        values = np.where(splines.covers(y, x), values, np.nan)
    else:
        values = image.at(visit.pixels, signal)
        with np.errstate(invalid="ignore"):
            slopes = list(np.array(np.gradient(whole))[:, y, x])
    slack = _by_shift(visit.values[signal], values, np.nan_to_num(slopes, posinf=0, neginf=0))
    slack *= settings.drift != "ignore"
    slack = np.fmax(slack, np.hypot(*slopes) / 2) if alignment.registered else slack
    worn = ledger.steps[visit.step].roles(settings, visit.pixels) != Role.SCATTERED
    middle = np.average([values, visit.values[signal]], axis=0, weights=[image.dwell, visit.dwell])
    noises = [
        np.sqrt(noise.against(read if settings.dwell else middle, middle, image.energy, block.dwell))
        for read, block in ((values, image), (visit.values[signal], visit))
    ]
    pairs = np.array([values, visit.values[signal], slack, *noises, worn & (visit.step < image.step)])
    pairs[:, (np.abs(pairs[:2]) >= alignment.limit(signal)).any(axis=0)] = np.nan
    return pairs / np.sqrt(1 / image.dwell + 1 / visit.dwell)
