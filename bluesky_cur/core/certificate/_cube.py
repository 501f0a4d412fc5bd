"""The blind estimate of a cube's error, from probes that the fit did not see, and its bounds."""

from functools import cached_property
from math import inf, nan, sqrt

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from .._arrays import Bools, Floats
from .._tuning import TUNING
from ..measurements import Role
from ..model import Fit, Survey
from ..targets import centred
from ._bound import bound_factor
from ._estimator import squared_error
from ._noise import plateau
from ._paper_intervals import bootstrap_interval, gaussian_interval

#: A pixel is unlike the probes from this distance on, in units of its size.
_UNLIKE = 8.0
#: A line is, from this mean distance on.
_LAYER = 3.0
#: Neighbours along a line share their errors over about this many pixels.
STRETCH = 8
#: Errors this small are rounding.
ROUNDING = 1e-6


def certifiable(survey: Survey) -> bool:
    """Whether every energy and place had a chance of being probed."""
    readings = survey.readings
    groups = np.unique(readings.group[readings.role == Role.SCATTERED]).size
    unvisited = np.setdiff1d(np.flatnonzero(~readings.swept), survey.maps.energies).size
    return groups >= 4 and (not unvisited or int(np.sum(readings.energy_probabilities < 1)) >= 2)


class CubeError:
    """One signal in one region. Squared errors are absolute; `relative` makes the figure that users see."""

    def __init__(self, survey: Survey, fit: Fit, signal: int, risk: float) -> None:
        self.survey, self.fit, self.signal, self.risk = survey, fit, signal, risk
        readings = survey.readings
        self.sizes: Floats = survey.sizes[signal]
        #: What each reading's squared residual counts for. It is zero but for scattered probes.
        self.weights = self._weights()
        terms = self.weights * fit.unseen**2
        self.squared = float(terms.sum())
        #: The part of it that more readings at each energy would take away.
        self.from_few_readings = max(float(self.weights @ (fit.unseen**2 - fit.seen**2)) / 2, 0.0)

        drawn = readings.energy_probabilities < 1
        scattered = (readings.role == Role.SCATTERED) & ~drawn[readings.energy]
        groups = np.bincount(readings.group, terms)[np.unique(readings.group[scattered])]
        order = survey.settings.ascending
        by_energy = np.bincount(readings.energy, terms, drawn.size)[order[drawn[order]]]
        #: The estimate's variance, from the draw of places and from that of energies. Both draws are
        #: systematic, so it is the differences between neighbours that tell.
        self.variances = np.array(
            [
                np.sum(np.diff(groups) ** 2) / 2,
                np.mean(np.diff(by_energy) ** 2) / 2 * np.sum(1 - readings.energy_probabilities[drawn])
                if drawn.sum() > 1
                else 0.0,
            ]
        )
        counts = np.maximum([groups.size - 1, drawn.sum() - 1], 1)
        shares = self.variances / (self.variances.sum() or 1.0)
        freedom = 1 / max(np.sum(shares**2 / counts), 1e-9)
        spread = TUNING.cube_margin * sqrt(self.variances.sum()) / (self.squared or 1.0)
        self.factor = bound_factor(spread, freedom, risk)
        #: What would come off the bound if as many skipped energies were visited again.
        self.from_skipping = 0.0
        if drawn.any():
            excess = by_energy.sum()
            rest = self.squared - by_energy.sum()
            usual = (
                rest
                * np.sum(1 / readings.energy_probabilities[drawn])
                / max(np.sum(readings.swept & ~drawn), 1)
            )
            visited = drawn.sum() / max(int(np.sum(~readings.swept)), int(drawn.sum()))
            margin = self.squared * (self.factor - 1) * shares[1]
            self.from_skipping = visited * (max(excess - usual, 0) + margin)
        self.norms = {name: self._norm(name) + self.squared for name in ("total", "contrast")}

    def _weights(self) -> Floats:
        survey, readings = self.survey, self.survey.readings
        use = (readings.role == Role.SCATTERED) & readings.good[self.signal]
        # Sweeps that visit one energy share it by their numbers of probes.
        drawn = {
            (id(request), energy): max(request.scattered_counts.mean(), 1e-9)
            for request in readings.sweeps
            if request.scattered.size
            for energy in request.energies.tolist()
        }
        totals = np.bincount([energy for _, energy in drawn], list(drawn.values()), readings.swept.size)
        shares = np.zeros(len(readings.blocks))
        for index, (block, request) in enumerate(zip(readings.blocks, readings.requests, strict=True)):
            if (id(request), block.energy) in drawn:
                shares[index] = drawn[id(request), block.energy] / totals[block.energy]
        weights = use * shares[readings.visit] / readings.probability
        weights /= readings.energy_probabilities[readings.energy]
        if survey.registered:
            # A probe between pixels shows an error of interpolation that the cube, on the grid, does not
            # have. So of neighbouring energies, the visits that fell near the grid count for more.
            certain = (
                np.bincount(
                    readings.visit, use * (readings.energy_probabilities[readings.energy] == 1), shares.size
                )
                > 0
            )
            near = np.exp(-2.5 * readings.off_grid[certain])
            emphasis = np.ones(shares.size)
            emphasis[certain] = near / gaussian_filter1d(near, 3.0) if near.size else near
            weights *= emphasis[readings.visit]
            # Probes that fell outside the field are made up for. Each visit's shift took up two readings.
            sampled = weights @ self.sizes[readings.place]
            weights *= self.sizes.sum(where=survey.predicted) * readings.swept.size / (sampled or 1.0)
            counts = np.bincount(readings.visit)[readings.visit]
            return weights * counts / np.maximum(counts - 2, 1)
        # What has been read is not in error.
        unread = 1 - readings.probability * readings.energy_probabilities[readings.energy]
        skipped = readings.energy_probabilities[readings.energy] < 1
        predicted = (survey.predicted[readings.place] | skipped) & ~np.isin(
            readings.energy, survey.maps.energies
        )
        return weights * unread * predicted

    def _norm(self, metric: str) -> float:
        """The model's squared norm, without forming the cube."""
        model = self.fit.model
        curves = centred(np.vstack([model.coefficients, model.offset]).T, metric)
        return max(float(np.sum((curves @ self.gram) * curves)), 0.0)

    @cached_property
    def gram(self) -> Floats:
        return self.survey.maps.gram(self.survey.maps.valid.astype(float))

    @cached_property
    def mean_spectrum(self) -> Floats:
        model = self.fit.model
        return self.gram[-1, :-1] @ model.coefficients / self.gram[-1, -1] + model.offset

    @property
    def has_evidence(self) -> bool:
        """Whether the cube varies by more than its error. A shut shutter gives a level and noise."""
        count = self.gram[-1, -1] * self.mean_spectrum.size
        variation = self.norms["total"] - self.squared - count * self.mean_spectrum.mean() ** 2
        return bool(variation > max(0.5 * self.squared, ROUNDING**2 * self.norms["total"]))

    @property
    def norm(self) -> float:
        return self.norms[self.survey.settings.metric]

    def relative(self, squared: float, metric: str | None = None) -> float:
        norm = self.norms[metric] if metric else self.norm
        return sqrt(squared / norm) if norm > 0 else (0.0 if squared == 0 else inf)

    @property
    def rate(self) -> float:
        """The squared residual of a spectrum, for each unit of size."""
        squared = max(self.squared, ROUNDING**2 * self.norms["total"])
        return squared / (self.sizes.sum(where=self.survey.predicted) or 1.0)

    @cached_property
    def distances(self) -> Floats:
        """How far each pixel is from the readings, in the images. It is about 1 for an ordinary one."""
        return self.fit.distances(self.survey.maps.values) / self.sizes

    @cached_property
    def allowances(self) -> Floats:
        """The squared error allowed for at each pixel that is unlike the probes.

        Random probes seldom meet a rare species at the energies where it differs. But every pixel is in
        every image, so one that no visit has the like of is found without beam.
        """
        return self.rate * self.sizes * self.excess

    @cached_property
    def layered(self) -> Bools:
        """The pixels of lines that are unusual from end to end, where lines are what is drawn."""
        survey = self.survey
        lines, valid = survey.maps.pixels // survey.settings.shape[1], survey.maps.valid
        counts = np.bincount(lines, valid)
        unusual = np.bincount(lines, np.minimum(self.distances, _UNLIKE) * valid) > _LAYER * counts
        return (unusual & (counts >= STRETCH))[lines] & (survey.settings.unit == "line")

    @cached_property
    def excess(self) -> Floats:
        """Each pixel's allowance over an ordinary pixel's squared error."""
        survey = self.survey
        # One reading of its own kind at each energy would bring a pixel within `redundancy`.
        excess = self.distances - max(_UNLIKE, self.fit.redundancy)
        if survey.settings.unit == "line":  # Lines meet a layer seldom, and its pixels are unlike together.
            along = uniform_filter1d(np.minimum(self.distances, _UNLIKE), 2 * STRETCH, mode="nearest")
            excess = np.maximum(excess, np.minimum(along, self.distances) - _UNLIKE / 2)
            excess = np.maximum(excess, 2 * self.layered * (self.distances - 1))
        return TUNING.novelty * np.maximum(excess, 0) * (survey.maps.valid & ~survey.sampled)

    @cached_property
    def hot_spots(self) -> tuple[Floats, float]:
        """The squared error that probes found far beyond the usual: at each pixel, and in all."""
        readings = self.survey.readings
        squares = np.bincount(readings.group, self.fit.unseen**2 * (self.weights > 0))
        sizes = np.bincount(readings.group, self.sizes[readings.place])
        usual = np.median((squares / sizes)[squares > 0]) if squares.any() else 0.0
        hot = squares > _UNLIKE * max(usual, self.rate / self.levels.size) * sizes
        terms = self.weights * self.fit.unseen**2 * hot[readings.group]
        return np.bincount(readings.place, terms, self.sizes.size).astype(float), float(terms.sum())

    def unlike(self, error: float) -> Bools:
        """The pixels whose allowance makes them four times worse than this relative error allows a pixel."""
        alone = self.distances > max(_UNLIKE, 3 * self.fit.redundancy)
        # Where there is no noise to go by, distances only tell what differs, and not by how much.
        return (self.layered & (self.excess > 0)) | alone & (
            (self.allowances > 16 * error**2 * self.norm / self.gram[-1, -1]) | (self.excess > 1e4)
        )

    def misregistered(self, functionals: Floats | None = None) -> Floats:
        """The squared error at each pixel, of its spectrum or of functionals of it, from misplaced images."""
        survey, found = self.survey, np.zeros(self.sizes.size)
        rows = survey.maps.rows(self.signal)
        coefficients = self.fit.model.coefficients[rows]
        weights = np.sum((coefficients if functionals is None else coefficients @ functionals.T) ** 2, axis=1)
        if functionals is None and weights.any():
            # Where large coefficients cancel, probes see the harm. They miss only a displaced image.
            levels = np.diag(self.gram)[rows]
            weights *= min(self._norm("total") / (weights @ levels or 1.0), 1.0)
        for image, weight in zip(
            survey.maps.values[rows], weights if survey.shift_variance else (), strict=False
        ):
            found += survey.shift_variance * weight * survey.steepness(image)
        return found

    @cached_property
    def from_registration(self) -> float:
        return float(self.misregistered().sum())

    @property
    def upper_squared(self) -> float:
        allowed = self.allowances.sum() + TUNING.registration * self.from_registration
        return self.squared * self.factor + allowed + ROUNDING**2 * self.norms["total"]

    @cached_property
    def uncertainty(self) -> Floats:
        """The expected root-mean-square error of each pixel's spectrum."""
        survey = self.survey
        shares = self.sizes * (1 + np.minimum(self.distances, _UNLIKE) / 2) * survey.predicted
        squared = self.squared * shares / (shares.sum() or 1.0) + self.allowances
        return np.where(survey.maps.valid, np.sqrt(squared / self.mean_spectrum.size), nan)

    @cached_property
    def levels(self) -> Floats:
        """The squared residual at each energy, for each unit of size, as if the energy were not imaged."""
        survey, readings, order = self.survey, self.survey.readings, self.survey.settings.ascending
        use = readings.good[self.signal] & (readings.role != Role.REPEAT)
        use &= ~np.isin(readings.energy, survey.maps.energies)
        # Spectra that were picked for being unusual do not stand for the rest.
        picked = (readings.role == Role.SKELETON) & (readings.visit >= readings.sweeps[0].energies.size)
        use &= ~picked | np.isin(readings.pixel // survey.settings.unit_width, readings.sweeps[0].skeleton)
        squares = use * self.fit.unseen**2 / self.sizes[readings.place]
        sums, counts = (np.bincount(readings.energy, each, order.size)[order] for each in (squares, use))
        if not counts.any():
            return np.zeros(order.size)
        rows = np.flatnonzero(counts)
        pooled = gaussian_filter1d(sums[rows], 0.8) / gaussian_filter1d(counts[rows], 0.8)
        return np.interp(np.arange(order.size), rows, pooled)[np.argsort(order)]

    @cached_property
    def by_energy(self) -> tuple[Floats, Floats]:
        """Each image's expected squared error, and its squared norm."""
        survey, model = self.survey, self.fit.model
        squared = self.levels.copy()
        squared[survey.maps.energies] *= survey.registered
        squared *= self.squared / (squared.sum() or 1.0)
        curves = np.vstack([model.coefficients, model.offset]).T
        return squared, np.sum((curves @ self.gram) * curves, axis=1) + squared

    def noise(self, repeated: float) -> float:
        """The squared error of a perfect model against a noisy full scan.

        `repeated` is the squared noise of a reading over its square, where entries were read twice.
        """
        survey, readings = self.survey, self.survey.readings
        if repeated > 0 and not survey.registered:  # Off the grid, interpolation would pass for noise.
            return min(repeated * self.norms["total"], self.squared)
        values = np.where(readings.good[self.signal], readings.values[self.signal], nan)
        spectra = readings.spectra(values / np.sqrt(self.sizes[readings.place]))[survey.settings.ascending]
        spectra = spectra[readings.swept[survey.settings.ascending]]
        noise = plateau(spectra[:, np.isfinite(spectra).all(axis=0)])
        return float(
            np.minimum(noise * self.sizes.sum(where=survey.maps.valid) * readings.swept.size, self.squared)
        )

    def paper(self, confidence: float, rng: np.random.Generator) -> dict[str, float]:
        """The paper's estimate and intervals, absolute and squared.

        They come from the whole probes, which are its extra columns. With fewer than four, they come from
        the scattered ones: the estimator holds for each row of the matrix, and so for their sum.
        """
        squares, probabilities = self.whole_probes()
        if probabilities.size < 4:
            readings, use = self.survey.readings, self.weights > 0
            groups, first, group = np.unique(readings.group[use], return_index=True, return_inverse=True)
            probabilities = readings.probability[use][first]
            terms = self.weights * self.fit.unseen**2 / np.maximum(1 - readings.probability, 1e-9)
            squares = np.bincount(group, terms[use], groups.size) * probabilities
        gaussian = gaussian_interval(squares, probabilities, confidence)
        bootstrap = bootstrap_interval(squares, probabilities, confidence, rng)
        names = "gaussian_lower", "gaussian_upper", "bootstrap_lower", "bootstrap_upper"
        figures = {name: end**2 for name, end in zip(names, (*gaussian, *bootstrap), strict=True)}
        return figures | {"paper_estimate": squared_error(squares, probabilities)}

    def whole_probes(self) -> tuple[Floats, Floats]:
        """The squared residual and the probability of each whole probe of the largest draw."""
        survey, readings = self.survey, self.survey.readings
        request = max(readings.sweeps, key=lambda request: request.probes.size)
        units = readings.pixel // survey.settings.unit_width
        use = (readings.role == Role.PROBE) & np.isin(units, request.probes)
        squares = self.fit.unseen**2 / readings.energy_probabilities[readings.energy]
        squares *= survey.registered | ~np.isin(readings.energy, survey.maps.energies)
        _, first, probe = np.unique(units[use], return_index=True, return_inverse=True)
        return np.bincount(probe, squares[use]).astype(float), readings.probability[use][first]
