"""Where an image crosses a sweep, one entry has been read twice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from .._settings import Settings
from .._tuning import TUNING
from ..measurements import Block, Ledger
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
        # A few counts show their own spread poorly, and their noise is known only roughly.
        if abs(bias) > 1e-9:
            variance = max(variance, np.mean(np.add(*noises)) / norm) + (bias / 3) ** 2
        misfit = float(min(left @ left, difference @ difference)) / max(values.size - 1, 1)
        return cls(gain, variance, misfit, float(np.mean(difference**2)), norm / values.size)


@dataclass(frozen=True, eq=False)
class Crossing:
    """One image of one signal, against the sweeps' readings at its energy."""

    image: Block
    signal: int
    comparison: Comparison
    #: Whether they differ by more than a gain and noise.
    disagrees: bool


def crossings(ledger: Ledger, alignment: Alignment, noises: Sequence[Noise]) -> list[Crossing]:
    by_energy: dict[int, list[Block]] = {}
    for block in current_visits(ledger, "sweep"):
        by_energy.setdefault(block.energy, []).append(block)
    found = []
    for image in current_images(ledger):
        for signal, noise in enumerate(noises if image.energy in by_energy else ()):
            pairs = _pairs(ledger.settings, alignment, image, by_energy[image.energy], signal, noise)
            pairs[3:] *= np.sqrt(_noisier(ledger, image, signal, noise))
            if pairs.shape[1] >= 6:
                found.append(Crossing(image, signal, *_judged(pairs, alignment.registered, noise.known)))
    return found


def _noisier(ledger: Ledger, image: Block, signal: int, noise: Noise) -> float:
    """An image that was taken twice shows the noise of its own energy, which may exceed its neighbours'."""
    steps = [step for step in ledger.steps[: image.step] if step.request.kind == "image"]
    earlier = [step.blocks[image.energy] for step in steps if image.energy in step.blocks]
    if not earlier:
        return 1.0
    first, second = earlier[-1].at(image.pixels, signal), image.values[signal]
    expected = sum(noise.variance(second, image.energy, each.dwell) for each in (earlier[-1], image))
    with np.errstate(all="ignore"):
        ratios = (first - second) ** 2 / expected
    ratios = ratios[np.isfinite(ratios)]
    # The median of a squared Gaussian is 0.455. A far larger difference is the fault that it was retaken for.
    found = float(np.median(ratios)) / 0.455 if ratios.size else 1.0
    return found if 1 < found < 2 * TUNING.disagrees else 1.0


def _judged(pairs: Floats, registered: bool, noise_is_known: bool) -> tuple[Comparison, bool]:
    values, swept, slack, ours, theirs = pairs
    found = Comparison.of(values, swept, registered / 4, np.array([ours, theirs]) ** 2)
    by_noise = TUNING.disagrees * np.mean(ours**2 + theirs**2) if noise_is_known else np.inf
    floor = max(by_noise, TUNING.matters**2 * found.level, np.mean(slack**2))
    dark = abs(found.gain) > max(0.5, 4 * np.sqrt(found.variance)) and found.difference > by_noise
    return found, bool(found.misfit > floor or dark)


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
    settings: Settings, alignment: Alignment, image: Block, visits: list[Block], signal: int, noise: Noise
) -> Floats:
    """Rows of: the image's values, the visits', the difference that doubt about the place allows, and the
    noise of each. All are scaled so that visits of different dwells count by their photons.
    """
    whole, sizes = alignment.image(image, signal, settings.shape), [each.pixels.size for each in visits]
    pixels, swept = (
        np.concatenate(each) for each in zip(*((v.pixels, v.values[signal]) for v in visits), strict=True)
    )
    dwells, (y, x) = np.repeat([each.dwell for each in visits], sizes), np.divmod(pixels, settings.shape[1])
    if alignment.registered:
        moves = np.repeat([alignment.motion(each)[:2] for each in visits], sizes, axis=0)
        splines, (y, x) = Splines(whole[None]), np.array([y, x]) + moves.T
        values, *slopes = splines.at(y, x, slopes=True)[:, :, 0].T
        values = np.where(splines.covers(y, x), values, np.nan)
    else:
        values = image.at(pixels, signal)
        with np.errstate(invalid="ignore"):
            slopes = list(np.array(np.gradient(whole))[:, y, x])
    slack = np.hypot(*slopes) / 2 if alignment.registered else np.zeros(pixels.size)
    for part in np.split(np.arange(pixels.size), np.cumsum(sizes)[:-1]) if settings.drift != "ignore" else ():
        steep = np.nan_to_num(np.array(slopes)[:, part], posinf=0, neginf=0)
        slack[part] = np.fmax(slack[part], _by_shift(swept[part], values[part], steep))
    middle = (values * image.dwell + swept * dwells) / (image.dwell + dwells)
    noises = [
        np.sqrt(noise.against(read if settings.dwell else middle, middle, image.energy, dwell))
        for read, dwell in ((values, image.dwell), (swept, dwells))
    ]
    pairs = np.array([values, swept, slack, *noises]) / np.sqrt(1 / image.dwell + 1 / dwells)
    return pairs[
        :, np.isfinite(pairs).all(axis=0) & (np.abs([values, swept]) < alignment.limit(signal)).all(axis=0)
    ]
