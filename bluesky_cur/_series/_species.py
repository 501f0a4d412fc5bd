"""Whether a scan's measured spectra hold a species that those of earlier scans lack.

Mixtures of known species lie in the span of the earlier spectra, whatever their proportions. What the new
spectra leave outside it is then noise, whose largest singular value has a known distribution (Johnstone,
Ann. Statist. 29, 295). Only measured spectra are used: a model cannot show what it has not learnt.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan, sqrt

import numpy as np
from scipy.special import gammaincc

from ..core._analysis import Part
from ..core._arrays import Bools, Floats, Ints
from ..core._record import Record

_FEWEST_ENERGIES, _FEWEST_SPECTRA = 10, 6
#: The least share of the energies, or of the spectra, that is kept to make the table of readings whole.
_SHARED = 0.75
#: Bounds on the work: the spectra that are kept of one scan, and of all the earlier ones.
_MOST_SPECTRA, _MOST_EARLIER = 256, 1024
#: A residual counts for at most this many standard deviations, so that one wild reading is no species.
_CLIP = 4.0
#: Noise is taken to be at least this share of the signal, for rounding is not random.
_LEAST_NOISE = 1e-4
#: A component of the earlier spectra is taken as known unless noise would give it this often.
_KNOWN = 0.2
#: How wrong the model's correction for a moving sample may be, as a share of it.
_MISPLACED = 0.25


@dataclass(frozen=True, eq=False)
class Spectra:
    """One signal's readings of the panel, in one scan."""

    #: (energy, spectrum), in the scan's order of energies. NaN where there is no reading.
    values: Floats
    pixels: Ints
    #: The relative standard deviation of the beam's strength, which all spectra of a visit share.
    wander: Floats
    #: The root mean square of the cube at the visited energies, and the bound on its error there, in each
    #: spectrum's region.
    levels: Floats
    errors: Floats
    #: The root mean square of what was added to each spectrum because the sample moved.
    corrections: Floats


@dataclass(frozen=True)
class Novelty:
    """The strongest component that the earlier spectra lack. All is unknown if there were too few spectra."""

    #: How often noise and known species alone would give one as strong.
    p_value: float = nan
    #: Its share of the spectrum in which it is strongest, or of a typical one if that is brighter.
    size: float = nan
    #: How well that spectrum, this cube and the last are known. Less may have been there all along.
    floor: float = nan
    #: That spectrum's pixel, and the energy of the component's peak.
    pixel: int = -1
    energy: int = -1

    def is_species(self, risk: float) -> bool:
        return self.p_value < risk and self.size > self.floor


def panel_spectra(record: Record, signal: int) -> Spectra:
    none = Spectra(np.empty((record.settings.energies.size, 0)), np.empty(0, np.intp), *np.empty((4, 0)))
    found = [none, *(_of_region(part) for part in record.analysis.of(signal) if part.probed)]
    keep = _evenly(sum(each.pixels.size for each in found), _MOST_SPECTRA)
    return Spectra(*(np.hstack([getattr(each, name) for each in found])[..., keep] for name in vars(none)))


def _of_region(part: Part) -> Spectra:
    fit, model, panel, settings = part.fit, part.fit.model, part.fit.panel, part.settings
    pixels, read = model.pixels[panel.columns], panel.dwells > 0
    # A moving sample is read at another place at each energy. The model brings the readings to one.
    added = read * (fit.regression.coefficients @ model.images[:, panel.columns] - fit.regression.fitted)
    values = np.full((settings.energies.size, pixels.size), nan)
    values[panel.energies] = np.where(read, panel.values + added, nan)
    # Where the panel has no readings of its own at an image's energy, the image has them.
    lacking = ~read[fit.imaged].any(axis=1)
    values[fit.images.energies[lacking]] = fit.images.values[np.ix_(lacking, panel.columns)]

    level = sqrt(model.squared_norms()[panel.energies].mean() / model.pixels.size)
    bound, entries = part.certificate(), settings.energies.size * model.pixels.size
    error = sqrt((bound.visited + bound.unlike.sum() + bound.sampling) * bound.goal.size / entries)
    return Spectra(
        values,
        pixels,
        np.full(pixels.size, sqrt(part.change.wander)),
        np.full(pixels.size, level),
        np.full(pixels.size, error),
        np.sqrt(np.sum(added**2, axis=0) / read.sum(axis=0)),
    )


def novelty(new: Spectra, earlier: Sequence[Spectra]) -> Novelty:
    """Test the spectra of a scan against those of the scans before it, which are in order."""
    energies, ours, theirs = _comparable(new, earlier)
    if energies.size < _FEWEST_ENERGIES or min(ours.size, theirs.shape[1]) < _FEWEST_SPECTRA:
        return Novelty()
    spectra = new.values[np.ix_(energies, ours)]
    both = np.hstack([theirs, spectra])
    by_energy, by_spectrum = _noise(both)
    old, now = np.hsplit(both / by_energy[:, None] / by_spectrum, [theirs.shape[1]])

    left, strengths, _ = np.linalg.svd(old, full_matrices=False)
    rank = _rank(strengths, old.shape, _KNOWN)
    span, amounts = left[:, :rank], left[:, :rank].T @ now
    residuals = now - span @ amounts
    # The span has noise of its own, and a visit's beam is common to its spectra. Both correlate them.
    of_beam = new.wander[ours] * np.sqrt(np.mean(now**2, axis=0))
    shared = np.column_stack([amounts.T / strengths[:rank], of_beam])
    variances, vectors = np.linalg.eigh(np.eye(ours.size) + shared @ shared.T)
    white = residuals @ (vectors / np.sqrt(variances)) @ vectors.T
    white = np.clip(white, -_CLIP, _CLIP)

    directions, found, _ = np.linalg.svd(white, full_matrices=False)
    direction, shape = directions[:, 0], (energies.size - rank, ours.size)
    rest = np.sum(found[1:] ** 2) / ((shape[0] - 1) * (shape[1] - 1))
    peak = direction * by_energy
    scales = np.fmax(np.sqrt(np.mean(spectra**2, axis=0)), new.levels[ours])
    sizes = np.abs(direction @ residuals) * by_spectrum[-ours.size :] * sqrt(np.mean(peak**2)) / scales
    errors = np.concatenate([each.errors / each.levels for each in (new, earlier[-1])])
    floors = np.nan_to_num(errors).max() + _MISPLACED * new.corrections[ours] / scales
    strongest = int(np.argmax(sizes - floors))
    return Novelty(
        _chance(found[0] ** 2 / max(rest, 1.0), *shape),
        float(sizes[strongest]),
        float(floors[strongest]),
        int(new.pixels[ours[strongest]]),
        int(energies[np.argmax(np.abs(peak))]),
    )


def _comparable(new: Spectra, earlier: Sequence[Spectra]) -> tuple[Ints, Ints, Floats]:
    """The energies to compare at, the new spectra that have them all, and the earlier ones' values.

    Each scan visits its own energies. An older one is left out if it lacks too many of those that the
    latest share.
    """
    common, kept, fewest = _visited(new.values), list[Floats](), _FEWEST_ENERGIES
    for each in reversed(earlier):
        shared = common & _visited(each.values)
        if shared.sum() >= fewest:
            fewest = fewest if kept else max(fewest, int(_SHARED * shared.sum()))
            common = shared
            kept.append(each.values)
    theirs = np.hstack([np.empty((common.size, 0)), *kept])[common]
    theirs = theirs[:, _usable(theirs)]
    return (
        np.flatnonzero(common),
        _usable(new.values[common]),
        theirs[:, _evenly(theirs.shape[1], _MOST_EARLIER)],
    )


def _visited(values: Floats) -> Bools:
    """The energies that most spectra have. Those at the border of a moving field lack some."""
    return np.isfinite(values).sum(axis=1) > _SHARED * values.shape[1]


def _usable(values: Floats) -> Ints:
    return np.flatnonzero(np.isfinite(values).all(axis=0) & values.any(axis=0))


def _evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def _noise(spectra: Floats) -> tuple[Floats, Floats]:
    """The standard deviation of each entry, as a factor for its energy times one for its spectrum.

    With these divided out, the singular values of noise are as if it were the same everywhere.
    """
    least = _LEAST_NOISE * sqrt(np.mean(spectra**2))
    by_energy, by_spectrum = np.ones(len(spectra)), np.full(spectra.shape[1], least)
    for _ in range(4):
        left, strengths, right = np.linalg.svd(
            spectra / by_energy[:, None] / by_spectrum, full_matrices=False
        )
        rank = _rank(strengths, spectra.shape, 0.001)
        squares = ((left[:, rank:] * strengths[rank:]) @ right[rank:] * by_energy[:, None] * by_spectrum) ** 2
        # The fit takes up more of an entry's noise, the greater its leverage.
        free = np.outer(1 - np.sum(left[:, :rank] ** 2, axis=1), 1 - np.sum(right[:rank] ** 2, axis=0)).clip(
            0.01
        )
        squares = squares + least**2 * free
        by_spectrum = np.sqrt((squares / by_energy[:, None] ** 2).sum(axis=0) / free.sum(axis=0))
        by_energy = np.sqrt((squares / by_spectrum**2).sum(axis=1) / free.sum(axis=1))
    return by_energy, by_spectrum


def _rank(strengths: Floats, shape: tuple[int, ...], risk: float) -> int:
    """How many singular values stand out of the smaller ones. Half are always left to show the noise."""
    most = strengths.size // 2
    for rank in range(most):
        rows, columns = shape[0] - rank, shape[1] - rank
        noise = np.sum(strengths[rank + 1 :] ** 2) / ((rows - 1) * (columns - 1))
        if (
            strengths[rank] <= 1e-9 * strengths[0]
            or _chance(strengths[rank] ** 2 / (noise or 1e-300), rows, columns) > risk
        ):
            return max(rank, 1)
    return most


def _chance(square: float, rows: int, columns: int) -> float:
    """How often the largest singular value of a standard normal matrix has a square above this.

    The Tracy-Widom law is taken as a shifted gamma law (Chiani, J. Multivariate Anal. 129, 69).
    """
    a, b = sqrt(rows - 0.5), sqrt(columns - 0.5)
    scaled = (square - (a + b) ** 2) / ((a + b) * (1 / a + 1 / b) ** (1 / 3))
    return float(gammaincc(46.446, max(scaled + 9.84801, 0) / 0.186054))
