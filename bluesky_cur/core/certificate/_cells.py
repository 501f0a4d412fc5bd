"""The readings, gathered so that those taken at other times or after other doses can be compared.

A change is taken to be in proportion to a pixel's amount of the element, so a visit comes down to a few
numbers: one *cell* for its fresh pixels, and one for those of each earlier or present sweep's whole spectra.
The images changed too. Their cells have no residual, and the model passes their change on to all others.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .._arrays import Floats, Ints
from .._tuning import TUNING
from ..instrument import Alignment, doses_before, key
from ..measurements import Ledger, Role
from ..model import Fit, shares

#: The most kinds of pixel that are told apart, and the groups of each that show how alike its errors are.
_MOST_KINDS, _GROUPS = 16, 12


class Cells:
    """`block`, `energy` and `dose` are for the visits' cells, and then the images'."""

    def __init__(self, ledger: Ledger, alignment: Alignment, fit: Fit) -> None:
        self.fit, self._alignment = fit, alignment
        survey, readings, maps = fit.survey, fit.survey.readings, fit.survey.maps
        shape = fit.mean_spectrum - fit.mean_spectrum.mean()
        #: Each pixel's amount, with mean 1; and the number of the sweep that took its whole spectrum, or 0.
        self.amount = fit.predicted(slice(None), shape[None] / (shape @ shape or 1.0))[0] * maps.valid
        self._count = min(len(readings.sweeps) + 1, _MOST_KINDS)
        kinds = np.zeros(survey.settings.n_pixels, np.int8)
        first = readings.columns[0]
        kinds[readings.pixel[first]] = np.minimum(
            1 + readings.visit_sweep[readings.visit[first]], self._count - 1
        )
        self.kinds: Ints = kinds[maps.pixels]

        # Pixels that were picked for being unusual are no yardstick.
        picked = np.isin(readings.pixel, readings.pixel[readings.role == Role.SKELETON])
        # A check that ended a run may have failed for want of beam, and the next run begins with another.
        ended = np.array([block.step + 1 in ledger.breaks for block in readings.blocks])
        #: The readings that say how the sample changed.
        self.telling = readings.good[fit.signal] & ~(ended & (readings.visit_sweep < 0))[readings.visit]
        self._use: Ints = np.flatnonzero(self.telling & (~picked | picked.all()))
        visit, pixel, place = (each[self._use] for each in (readings.visit, readings.pixel, readings.place))
        numbers, self._cell = np.unique(visit * self._count + kinds[pixel], return_inverse=True)
        self._visit, self._kind = np.divmod(numbers, self._count)
        self._energy = readings.visit_energy[self._visit]
        noise = fit.visit_noise(fit.mean_noise)
        level = fit.levels[readings.visit_energy]
        variances = level + noise if survey.settings.dwell else np.maximum(level, 2 * noise)
        self._own = self.amount[place]
        self._weights = self._own / fit.sizes[place] / variances[visit]
        self._precision = np.maximum(np.bincount(self._cell, self._weights * self._own), 1e-300)
        #: Of each visit's cell, for each unit of amount: the residual, and the model's value.
        self.residual = self._mean(fit.seen[self._use])
        self.level = self._mean((readings.values[fit.signal] - fit.seen)[self._use])
        self._refit()
        self.shared = self._shared(pixel)
        self._precision /= max(float(np.mean(self._precision * np.sum(self.shared**2, axis=1))), 1.0)
        self._history(ledger, visit, pixel)
        del self._use, self._cell, self._own, self._weights  # These are as long as the readings.

    def _mean(self, values: Floats) -> Floats:
        return np.bincount(self._cell, self._weights * values) / self._precision

    def _refit(self) -> None:
        """A fit takes up part of any change. Work out how much, were each energy fitted alone."""
        fit, count = self.fit, self._kind.size
        x, position = fit.regressors(self._use), np.argsort(fit.survey.settings.ascending)[self._energy]
        weights = fit.precisions[self._use]
        pulls, missed = (
            np.einsum(
                "cij,jc->ci", fit.covariances[position], [np.bincount(self._cell, row * each) for row in x]
            )
            for each in (weights * self._own, weights * fit.seen[self._use])
        )
        sums = np.transpose(
            [fit.summed_regressors(self.amount * (self.kinds == each)) for each in range(self._count)]
        )
        places = (
            np.transpose([self._mean(row) for row in x]),
            (sums / np.maximum(self.by_kind(1.0), 1e-300)).T,
        )
        by_energy = csr_matrix((np.ones(count), (self._energy, np.arange(count))), (len(fit.curves), count))
        rows, columns = (by_energy.T @ by_energy).nonzero()
        free = ~np.isin(self._energy[rows], fit.survey.maps.energies)
        entries = np.sum(places[0][rows] * pulls[columns], axis=1) * free
        #: From the cells' residuals to what is fitted of them: at the cells, and in the cube for each kind.
        self._taken = csr_matrix((entries, (rows, columns)), (count, count))
        self._into_cube = [by_energy.multiply(pulls @ each).tocsr() for each in places[1]]
        #: What such a fit would take of the present residuals.
        missed = by_energy @ missed
        self.residual -= np.sum(places[0] * missed[self._energy], axis=1) * (1 - self.imaged)
        self._missed = places[1] @ missed.T

    def _shared(self, pixel: Ints) -> Floats:
        """Factors of the cells' covariance. A pixel's error at one energy comes back at the next."""
        lines = self.fit.survey.settings.unit == "line"
        clusters = np.unique(pixel // (TUNING.along if lines else 1), return_inverse=True)[1]
        kind = self._kind[self._cell]
        group = np.zeros_like(clusters)
        for each in range(self._count):
            group[kind == each] = np.unique(clusters[kind == each], return_inverse=True)[1] % _GROUPS
        unseen, size = self.fit.unseen[self._use], (self._kind.max(initial=0) + 1) * _GROUPS
        apart = self._weights * (unseen - self._own * self._mean(unseen)[self._cell])
        sums = np.bincount(self._cell * size + kind * _GROUPS + group, apart, self._kind.size * size)
        return sums.reshape(-1, size) / self._precision[:, None]

    def _history(self, ledger: Ledger, visit: Ints, pixel: Ints) -> None:
        readings, maps = self.fit.survey.readings, self.fit.survey.maps
        images = [(row, *each) for row, stack in enumerate(maps.stacks) for each in shares(stack)]
        visits = {key(block): index for index, block in enumerate(readings.blocks)}
        imaged = {key(block): index for index, (_, block, _) in enumerate(images)}
        ends, doses = np.searchsorted(visit, np.arange(len(visits) + 1)), np.zeros(visit.size)
        blocks, of_images = np.zeros(len(visits) + len(images), np.intp), np.zeros((len(images), self._count))
        for number, (block, before, each) in enumerate(doses_before(ledger)):
            if (at := visits.get(key(block))) is not None:
                part, blocks[at] = slice(ends[at], ends[at + 1]), number
                doses[part] = before[block.pixels.searchsorted(pixel[part])]
                doses[part] += each * readings.visit_passes[at] / 2
            elif (at := imaged.get(key(block))) is not None:
                blocks[len(visits) + at] = number
                sums = np.bincount(
                    self.kinds, before[block.locate(maps.pixels)[0]] * self.amount**2, self._count
                )
                of_images[at] = sums / np.maximum(self.by_kind(1.0), 1e-300) + each / 2
        rows, parts = (np.repeat([each[column] for each in images], self._count) for column in (0, 2))
        #: The numbers, among the ledger's blocks, of each visit and of the latest block of each image.
        self.of_visits: Ints = blocks[: len(visits)]
        self.of_images: Ints = blocks[len(visits) - 1 + np.cumsum([len(stack) for stack in maps.stacks])]
        self.block: Ints = np.concatenate(
            [blocks[self._visit], np.repeat(blocks[len(visits) :], self._count)]
        )
        self.energy: Ints = np.concatenate([self._energy, maps.energies[rows]])
        self.dose: Floats = np.concatenate([self._mean(doses * self._own), of_images.ravel()])
        #: (kind, energy, image's cell): how a change in an image comes into the cube.
        ours = np.arange(rows.size) % self._count == np.arange(self._count)[:, None, None]
        self._passed = self.fit.curves[:, rows] * parts * ours
        if denoising := self.fit.survey.denoised[self.fit.signal][0]:
            # Smoothing trades some of a used pixel's change for that of its fresh neighbours.
            lost = denoising.smoothed_away(line=ledger.settings.unit == "line")
            self._passed -= (self.fit.curves[:, : len(lost)] @ lost)[:, rows] * parts * (1.0 * ours - ours[0])
        #: The residuals against the images as they were read, before any was scaled.
        gains = [self._alignment.gain(block, self.fit.signal) for _, block, _ in images]
        scaled = np.bincount(
            maps.energies[rows], parts * (np.repeat(gains, self._count) - 1), len(self.fit.curves)
        )
        self.observed = self.residual - scaled[self._energy] / self._count * self.level

    def by_kind(self, counts: Floats | float) -> Floats:
        """The sum of the squared amounts of each kind of pixel."""
        return 1.0 * np.bincount(self.kinds, counts * self.amount**2, self._count)

    @cached_property
    def imaged(self) -> Floats:
        """Whether each visit's cell is at the energy of an image."""
        return 1.0 * np.isin(self._energy, self.fit.survey.maps.energies)

    @property
    def doses(self) -> tuple[Floats, Floats]:
        """The doses of the visits' cells, and their weights."""
        return self.dose[: self._kind.size], self._precision

    @property
    def variances(self) -> Floats:
        """Of the mean spectrum at each energy, or zero where it was not read."""
        precisions = np.bincount(self._energy, self._precision, len(self.fit.curves))
        return 1 / np.where(precisions > 0, precisions, np.inf)

    def seen(self, changes: Floats) -> Floats:
        """The residuals that changes of all cells, (cell, change), would leave."""
        unfitted = self._unfitted(changes)
        return unfitted - self._taken @ unfitted

    def _unfitted(self, changes: Floats) -> Floats:
        count = self._kind.size
        return changes[:count] - self._passed[self._kind, self._energy] @ changes[count:]

    def contrasts(self, values: Floats, wanders: Iterable[float]) -> Iterator[tuple[Floats, float]]:
        """For each variance of the beam's strength from visit to visit, yield what (visit's cell, column)
        values say beyond each energy's own level, with unit noise; and the log determinant of that noise.
        """
        _, first, visit = np.unique(self._visit, return_index=True, return_inverse=True)
        precision = np.bincount(visit, self._precision)
        means = _averaging(visit, self._precision) @ values
        within = ((values - means[visit]) * np.sqrt(self._precision)[:, None])[np.bincount(visit)[visit] > 1]
        # An image is one more visit to its energy, with no residual and no noise.
        _, once, energy = np.unique(self._energy[first], return_index=True, return_inverse=True)
        once = once[self.imaged[first[once]] > 0]
        energy, levels = (
            np.concatenate([energy, energy[once]]),
            self.level[np.concatenate([first, first[once]])],
        )
        noise = 1 / np.concatenate([precision, 1e3 * precision[once]])
        means = np.vstack([means, np.zeros((once.size, values.shape[1]))])
        use = np.bincount(energy)[energy] > 1
        means, noise, levels = means[use], noise[use], levels[use]
        energy = np.unique(energy[use], return_inverse=True)[1]
        for wander in wanders:
            weights = 1 / (noise + wander * levels**2)
            between = (means - (_averaging(energy, weights) @ means)[energy]) * np.sqrt(weights)[:, None]
            yield (
                np.vstack([within, between]),
                np.log(np.bincount(energy, weights)).sum() - np.log(weights).sum(),
            )

    def effect(self, changes: Floats, *, beside_fit: bool = False) -> Floats:
        """What changes, (cell, change), did to the cube for each unit of amount: (kind, energy, change).

        With `beside_fit`, that which the model has not followed is left out.
        """
        survey, energies, unfitted = self.fit.survey, np.unique(self._energy), self._unfitted(changes)
        found = self._passed @ changes[self._kind.size :] + [each @ unfitted for each in self._into_cube]
        found -= self._missed[..., None] * beside_fit
        axis, order = survey.settings.energies, np.argsort(survey.settings.energies[energies])
        if energies.size < axis.size:
            place = np.interp(axis, axis[energies[order]], np.arange(energies.size))
            below, above = (
                energies[order[np.floor(place).astype(int)]],
                energies[order[np.ceil(place).astype(int)]],
            )
            found = found[:, below] + (place % 1)[:, None] * (found[:, above] - found[:, below])
        if survey.keeps_readings:
            kept = np.flatnonzero((self._kind > 0) & (survey.readings.visit_sweep[self._visit] >= 0))
            found[self._kind[kept], self._energy[kept]] = changes[kept]
        return found


def _averaging(groups: Ints, weights: Floats) -> csr_matrix:
    """The matrix that takes each group's weighted mean."""
    entries = weights / np.bincount(groups, weights)[groups]
    return csr_matrix((entries, (groups, np.arange(groups.size))), (groups.max(initial=-1) + 1, groups.size))
