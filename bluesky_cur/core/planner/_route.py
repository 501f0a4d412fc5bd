"""The cheapest way to a goal, from the certificate's own terms. Errors are squared."""

from dataclasses import dataclass
from math import hypot

import numpy as np

from .._analysis import Part
from .._arrays import Floats, Ints
from .._report import Reason
from .._tuning import AIM, DOSE_WEIGHT
from ..certificate import Certificate
from ._options import LONGEST_RUN, residual_of, visit_gains
from ._situation import Situation

#: The most that one route is trusted to take off a bound, and the least that is worth any beam.
_FURTHEST, _LEAST = 0.75, 0.01


@dataclass(frozen=True, eq=False)
class Route:
    """More visits, a panel that is twice as large or not, and a run of images of one dwell."""

    visits: Ints
    more_probes: bool
    images: Ints
    dwell: float
    dose: float
    seconds: float
    #: The most that doubling the scan's cost would take off the bound.
    gain_of_doubling: float


def best_route(
    now: Situation, part: Part, certificate: Certificate, bound: float, limit: float, probe_dwell: float
) -> Route | None:
    """The cheapest route that is forecast to meet the limit, or else to go most of the way that any can.

    Returns None if no affordable route gains anything.
    """
    settings, prices, fit = now.settings, now.settings.prices, part.fit
    pixels, probes, visited = fit.model.pixels, fit.panel.columns.size, fit.panel.energies.size
    lines = np.unique(pixels // settings.shape[1]).size
    travel = fit.panel.weights.size * (
        prices.point_move if settings.unit == "pixel" else prices.line_turnaround
    )
    visit = prices.raster(probes * probe_dwell, 0, 1) + travel + probes * prices.dead_time

    # The axes are (visits, panel, dwell, images). Each begins with doing nothing.
    energies, closed = visit_gains(certificate, max(3, visited // 2))
    count, closed = (
        np.arange(energies.size + 1)[:, None, None, None],
        np.append(0, closed)[:, None, None, None],
    )
    doubled = np.arange(2)[:, None, None]
    dwells = np.unique(
        np.clip(np.geomspace(0.1, 4, 9) * fit.images.dwells.sum(), settings.shortest, settings.longest)
    )
    runs, won = _image_gains(now, part, certificate, dwells)
    images, dwells = np.arange(won.shape[1]), dwells[:, None]

    swept = count + doubled * (visited + count)
    dose = swept * probes * probe_dwell + images * dwells * pixels.size
    image = prices.raster(dwells * pixels.size, lines, 1) + pixels.size * prices.dead_time
    seconds = swept * visit + images * image + ((swept > 0) * 1.0 + (images > 0)) * prices.energy_move
    gains = bound - _forecast(certificate, bound, closed, doubled, won)
    # In a crowded panel, an image at a visited energy leaves the probes out.
    peak = count * probe_dwell + images * dwells * (not now.crowded(part))
    affordable = (dose <= now.dose_left) & (seconds <= now.seconds_left)
    affordable &= peak <= max(now.headroom[pixels[fit.panel.columns]].min(initial=np.inf), 0)
    affordable &= images * dwells + doubled * (visited + count) * probe_dwell <= np.median(
        now.headroom[pixels]
    )
    gains = np.where(affordable, gains, 0)
    if not gains.max() > _LEAST * bound:
        return None
    cost = (1 + seconds / (now.elapsed or 1.0)) ** (1 - DOSE_WEIGHT) * (
        1 + dose / now.ledger.dose
    ) ** DOSE_WEIGHT
    needed = min(bound - AIM * limit, _FURTHEST * bound, 0.85 * gains.max())
    best = np.unravel_index(np.where(gains >= max(needed, 1e-3 * bound), cost, np.inf).argmin(), gains.shape)
    return Route(
        energies[: best[0]],
        bool(best[1]),
        fit.panel.energies[runs[best[2], : best[3]]],
        float(dwells[best[2], 0]),
        float(dose[best]),
        float(seconds[best]),
        float(gains[cost <= 2].max()),
    )


def within_reach(now: Situation, part: Part, certificate: Certificate) -> tuple[float, Reason]:
    """The least error that all the dose which is left could buy, and what stands in the way of less."""
    settings, pixels = now.settings, part.fit.model.pixels
    room = max(min(now.dose_left / settings.pixels.size, float(np.median(now.headroom[pixels]))), 0.0)
    affordable = int(room / settings.shortest)
    # What is white in energy, and not in the images, goes only where an image is taken.
    white = certificate.goal.sensitivity(settings.energies.size) * part.fit.spline.white_variance
    white[part.fit.images.energies] = 0
    unvisited = np.delete(white, part.fit.panel.energies).sum()
    scale = (certificate.gaps - certificate.closable) / unvisited if unvisited else 0.0
    floor = scale * float(np.sort(white)[: max(white.size - affordable, 0)].sum())
    residual, count = residual_of(certificate, noise_only=True), min(affordable, LONGEST_RUN)
    noise = residual.error
    if count and noise:
        noise -= residual.image_runs(np.array([room / count]), count, np.ones(len(residual.noise), bool))[1][
            0, -1
        ]
    return floor + noise, Reason.NOISE_FLOOR if floor > noise else Reason.BUDGET


def _image_gains(now: Situation, part: Part, certificate: Certificate, dwells: Floats) -> tuple[Ints, Floats]:
    """Runs of images, and what each start of them takes off the error at the visited energies."""
    if now.settings.images:
        return np.zeros((dwells.size, 0), np.intp), np.zeros((dwells.size, 1))
    residual = residual_of(certificate)
    runs, won = residual.image_runs(dwells, LONGEST_RUN, np.ones(len(residual.noise), bool))
    won *= max((certificate.visited - certificate.of_fit.sum()) / (residual.error or 1.0), 1)
    return runs, np.column_stack([np.zeros(dwells.size), np.minimum(won, certificate.visited)])


def _forecast(certificate: Certificate, bound: float, closed: Floats, doubled: Ints, won: Floats) -> Floats:
    """The bound once a share of the gaps is closed, the panel is doubled or not, and images have won so much."""
    of_panel = certificate.of_fit.sum() + certificate.unlike
    spread = certificate.visited + certificate.probes.noise + certificate.gaps - certificate.closable
    sampling = certificate.sampling * (1 - won / (spread or 1.0)) / np.where(doubled, 1.5, 1)
    margin = np.hypot(sampling, certificate.gaps_margin * (1 - closed))
    less = won + closed * certificate.closable + doubled * of_panel / 2
    return bound - less - hypot(certificate.sampling, certificate.gaps_margin) + margin
