"""The goals of a scan as the planner sees them. Errors are squared."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from .._analysis import CUBE, Part, limits_of
from .._arrays import Floats
from .._tuning import FEWEST_IMAGES, OPENING_DWELL, PANEL_DOSE, PROBE_NOISE, UNUSUAL_SHARE
from ..certificate import Certificate, pixel_errors
from ..model import straight_lines
from ..targets import Spec, lacks_windows, windows_of
from ._situation import Situation

#: With no limit and no noise, a scan is done at this many times the rounding error.
_EXACT = 1e6
#: Past this share of a squared tolerance, it would take many times the beam to make up for the references.
_MOST_FOR_REFERENCES = 0.8


@dataclass(frozen=True, eq=False)
class Aim:
    """One goal of one part."""

    part: Part
    name: str
    #: None if the scan only works to lessen the error.
    given: float | None
    checked: bool

    @cached_property
    def certificate(self) -> Certificate:
        """The part of the error that steps are planned for."""
        return self.whole.without_references

    @cached_property
    def whole(self) -> Certificate:
        """Until the check has been made, a change that nothing has shown is left to it."""
        certificate = self.part.certificate(self.name)
        if self.checked or self.part.change.shows:
            return certificate
        return replace(certificate, change=0.0, change_margin=0.0)

    @property
    def bound(self) -> float:
        return self.certificate.upper

    @property
    def limit(self) -> float:
        """With none given, it is a full scan's error, or thrice what only more images would remove."""
        certificate, settings = self.certificate, self.part.settings
        # A user's own images may be unable to meet a limit. The spectra then only bound their error.
        if self.given is not None and not (
            settings.images and certificate.visited - certificate.of_panel > self.given**2
        ):
            return self.given**2 - (0 if self.is_barred else self.whole.upper - self.bound)
        least = max(certificate.noise_floor, 3 * certificate.white.sum(), _EXACT * certificate.rounding)
        if settings.images:  # The spectra need add little more than these images' own error.
            return max(least, 3 * certificate.visited)
        if settings.max_time:  # Each step is planned as if to halve the error.
            return max(least, certificate.visited / 2)
        return least

    @property
    def is_barred(self) -> bool:
        """Whether a map's references all but use up its tolerance. The scan then keeps the rest to it."""
        whole = self.whole
        return whole.references + whole.references_margin > _MOST_FOR_REFERENCES * (self.given or inf) ** 2

    @property
    def met(self) -> bool:
        return self.bound <= self.limit

    @property
    def spec(self) -> Spec | None:
        """The target as it was given."""
        return next((each for each in self.part.settings.targets or () if each["name"] == self.name), None)

    @property
    def survey(self) -> list[list[float]]:
        """Where spectra must show every peak, to set a map up."""
        return [] if self.name == CUBE else self.part.measures[self.name].survey()

    @property
    def windows(self) -> list[list[float]]:
        if self.name == CUBE:
            return []
        return [*windows_of(self.part.measures[self.name].spec).values(), *self.survey]


def aims_of(now: Situation, *, checked: bool = False) -> list[Aim]:
    limits = [limits_of(now.settings, signal) for signal in range(len(now.settings.signals))]
    return [Aim(part, *each, checked) for part in now.analysis.parts for each in limits[part.signal].items()]


def parts_of(aims: Iterable[Aim]) -> list[Part]:
    return list(dict.fromkeys(aim.part for aim in aims))


def has_enough_images(now: Situation, aim: Aim) -> bool:
    """A prior's maps stand for one."""
    fit, prior = aim.part.fit, now.ledger.prior
    has_maps = prior is not None and prior.maps is not None
    return fit.imaged.size + has_maps >= min(FEWEST_IMAGES, fit.panel.energies.size)


def neyman_dwells(now: Situation, aim: Aim, more: Iterable[int] = ()) -> tuple[Floats, float]:
    """The dwell at each energy, were `more` visited too, such that a probe's noise is a share of the limit.

    Their sum is cut to `PANEL_DOSE` of a full scan's, and to leave a pixel room for the images. Also
    returns the share of the wanted dwell that is left after that cut.
    """
    settings, certificate = now.settings, aim.certificate
    visited = settings.ascending[np.isin(settings.ascending, [*aim.part.fit.panel.energies, *more])]
    through = certificate.goal.through(straight_lines(settings.energies, visited).interpolation)
    shares = np.sqrt(np.sum(through**2, axis=0) * certificate.reading_noise[visited])
    shares = np.maximum(shares, 0.3 * shares.mean())
    # A probe has one residual in a map, but many in the cube, whose noise averages out.
    wanted = (
        shares * shares.sum() / (PROBE_NOISE * (aim.limit or 1.0) * (1 if certificate.goal.is_map else 8))
    )
    most = min(PANEL_DOSE * settings.energies.size, settings.pixel_budget / 3.5)
    if not aim.part.probed and aim.spec is not None and lacks_windows(aim.spec):
        wanted = np.minimum(wanted, OPENING_DWELL)  # This sweep only finds the windows.
    dwells, cut = np.zeros(settings.energies.size), min(most / (wanted.sum() or most), 1)
    dwells[visited] = wanted * cut
    return np.clip(dwells, settings.shortest, settings.longest), cut


def dwells_for(now: Situation, aims: Sequence[Aim], more: Iterable[int] = ()) -> Floats:
    """The panel's dwell at each energy: the longest that any of these goals needs."""
    return np.max([neyman_dwells(now, aim, more)[0] for aim in aims], axis=0)


def draw_sizes(aims: Sequence[Aim]) -> Floats:
    """For one part's pixels: by expected error, and by leverage, so that those unlike the rest are drawn."""
    part, fit = aims[0].part, aims[0].part.fit
    weights = (
        np.sum([_shares(aim.certificate.goal.weights) for aim in aims], axis=0) + 0.02 / fit.weights.size
    )
    if part.probed:
        sizes = [weights * fit.sizes, *(pixel_errors(aim.certificate) for aim in aims)]
    else:
        brightness = np.abs(fit.model.images[: fit.imaged.size]).mean(axis=0)
        noise = fit.noise.variance(brightness, fit.images.energies[0])
        sizes = [weights * (_shares(noise if noise.any() else brightness) + 0.2 / weights.size)]
    by_error = np.mean([_shares(each) for each in sizes], axis=0)
    return (1 - UNUSUAL_SHARE) * by_error + UNUSUAL_SHARE * _shares(weights * fit.model.leverage(weights))


def _shares(sizes: Floats) -> Floats:
    return sizes / (sizes.sum() or 1.0)
