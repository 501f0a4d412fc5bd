"""The cheapest way to a goal, from the certificate's own terms. Errors are squared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis import Part
from .._arrays import Bools, Floats, Ints
from .._report import Reason
from .._tuning import DOSE_WEIGHT, USUAL_STEPS
from ..certificate import Certificate
from ..model import Fit
from ._aims import Aim, dwells_for
from ._options import LONGEST_RUN, residual_of, visit_gains
from ._situation import Situation

#: The most that one route is trusted to take off a bound, and the least that is worth any beam.
_FURTHEST, _LEAST = 0.7, 0.01
#: The new probes that a route may draw, for each one that the panel has.
_MORE_PROBES = np.array([0, 1, 3])


@dataclass(frozen=True, eq=False)
class Route:
    """More visits, more probes, and a run of images of one dwell."""

    visits: Ints
    probes: int
    images: Ints
    dwell: float
    #: Which of "visits", "probes" and "images" gains most for its cost, and so comes first.
    first: str
    dose: float
    seconds: float
    #: The most that doubling the scan's cost would take off the bound.
    gain_of_doubling: float


def best_route(now: Situation, aim: Aim) -> Route | None:
    """The cheapest route that is forecast to meet the limit, or else to go most of the way that any can.

    Returns None if no affordable route gains anything.
    """
    settings, certificate, fit = now.settings, aim.certificate, aim.part.fit
    energies, closed = visit_gains(certificate, max(3, fit.panel.energies.size // 2))
    dwells = np.geomspace(0.1, 4, 9) * fit.images.dwells.sum()
    dwells = np.unique(np.clip(dwells, settings.shortest, settings.longest))
    runs, won, doubt = _image_gains(now, certificate, dwells)

    # The axes are the number of visits, the new probes, the dwell and the number of images.
    visits, more, which, images = np.ix_(
        np.arange(energies.size + 1), _MORE_PROBES, *map(np.arange, won.shape)
    )
    dose, seconds, affordable = _prices(now, aim, visits, more, dwells[which], images)
    gains = affordable * _gain(certificate, np.append(0, closed)[visits], more, won, doubt)
    if not gains.max() > _LEAST * aim.bound:
        return None
    costs = (1 - DOSE_WEIGHT) * np.log1p(seconds / (now.elapsed or 1.0))
    costs = costs + DOSE_WEIGHT * np.log1p(dose / now.ledger.dose)
    # A scan that takes many steps has been hoping for small gains that did not come, and must aim further.
    overdue = max(len(now.steps_since_break) / USUAL_STEPS - 1, 0)
    needed = max(aim.bound - aim.limit, overdue * aim.bound)
    needed = min(needed, _FURTHEST * aim.bound, _FURTHEST * gains.max())
    if aim.given is None and settings.max_time:  # Small steps would spend the time that there is on moves.
        needed = max(needed, min(aim.bound - certificate.noise_floor, gains.max()))
    best = np.unravel_index(np.where(gains >= needed, costs, np.inf).argmin(), gains.shape)
    alone: dict[str, Any] = {
        "visits": (best[0], 0, 0, 0),
        "probes": (0, best[1], 0, 0),
        "images": (0, 0, *best[2:]),
    }
    worth = {name: gains[index] / (costs[index] or np.inf) for name, index in alone.items()}
    return Route(
        visits=energies[: best[0]],
        probes=int(_MORE_PROBES[best[1]]) * fit.panel.weights.size,
        images=fit.panel.energies[runs[best[2], : best[3]]],
        dwell=float(dwells[best[2]]),
        first="probes" if overdue and best[1] else max(worth, key=worth.__getitem__),
        dose=float(dose[best]),
        seconds=float(seconds[best]),
        gain_of_doubling=float(gains[costs <= np.log(2)].max()),
    )


def _prices(
    now: Situation, aim: Aim, visits: Ints, more: Ints, dwell: Floats, images: Ints
) -> tuple[Floats, Floats, Bools]:
    """The dose and the seconds of routes, and whether the limits allow them."""
    settings, prices, fit = now.settings, now.settings.prices, aim.part.fit
    pixels, probes, visited = fit.model.pixels, fit.panel.columns.size, fit.panel.energies
    probe_dwell = float(dwells_for(now, [aim])[visited].mean())
    move = prices.point_move if settings.unit == "pixel" else prices.line_turnaround
    sweep = probes * (probe_dwell * prices.dwell + prices.dead_time) + fit.panel.weights.size * move
    image, visited_again = _image_seconds(now, pixels, dwell), np.sign(more) * (visited.size + visits)

    sweeps = visits + more * visited_again
    dose = sweeps * probes * probe_dwell + images * dwell * pixels.size
    # Each pass of the monochromator begins by taking up its backlash.
    moves = visits + visited_again + np.sign(visits) + np.sign(more) + np.sign(images)
    seconds = sweeps * sweep + images * image + moves * prices.energy_move
    # The images leave out a crowded panel.
    at_probes = visits * probe_dwell + images * dwell * (not now.crowded(aim.part))
    affordable = (dose <= now.dose_left) & (seconds <= now.seconds_left)
    affordable &= (more <= 1) | (2 * (1 + more) * probes <= pixels.size)
    # A visit may leave out fewer than half of the units.
    room = now.headroom[pixels[fit.panel.columns] if probes else pixels]
    affordable &= at_probes <= max(np.quantile(room, 0.5, method="lower"), 0)
    affordable &= images * dwell + visited_again * probe_dwell <= np.median(now.headroom[pixels])
    return dose, seconds, affordable


def within_reach(now: Situation, part: Part, certificate: Certificate) -> tuple[float, Reason]:
    """The least error that all the dose which is left could buy, and what stands in the way of less."""
    settings, pixels = now.settings, part.fit.model.pixels
    room = max(min(now.dose_left / settings.pixels.size, float(np.median(now.headroom[pixels]))), 0.0)
    affordable = int(room / settings.shortest)
    floor = float(np.sort(certificate.white)[: max(settings.energies.size - affordable, 0)].sum())
    floor *= _whiteness(part.fit)
    residual, count = residual_of(certificate, noise_only=True), min(affordable, LONGEST_RUN)
    noise = residual.error
    if count and noise:
        noise -= residual.image_runs(np.array([room / count]), count)[1][0, -1]
    return floor + noise, Reason.NOISE_FLOOR if floor > noise else Reason.BUDGET


def _whiteness(fit: Fit) -> float:
    """1 if the probes' residuals have no pattern, and near 0 if a few more images would explain them.

    The median of noise's squared singular values is at least two thirds of their mean (Marchenko and Pastur).
    """
    residuals = np.delete(fit.held_out, fit.imaged, axis=0) / np.sqrt(fit.sizes[fit.panel.columns])
    if not residuals.any():
        return 1.0
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    squares = np.linalg.svd(residuals, compute_uv=False) ** 2
    return min(1.5 * float(np.median(squares) / squares.mean()), 1.0)


def _image_seconds(now: Situation, pixels: Ints, dwell: Floats) -> Floats:
    prices, lines = now.settings.prices, np.unique(pixels // now.settings.shape[1]).size
    return prices.raster(0, lines, 1) + pixels.size * (dwell * prices.dwell + prices.dead_time)


def _image_gains(now: Situation, certificate: Certificate, dwells: Floats) -> tuple[Ints, Floats, float]:
    """Runs of images, and what each start of them takes off the error at the visited energies.

    Also returns the part of that error which nothing explains, and which may be the probes' own scatter.
    """
    if now.settings.images:
        return np.zeros((dwells.size, 0), np.intp), np.zeros((dwells.size, 1)), 0.0
    residual = residual_of(certificate)
    # An image where the monochromator stands needs no move, and one further on needs no backlash taken up.
    settings, fit = now.settings, certificate.fit
    moves = 1 - np.sign(settings.sweep_position[fit.panel.energies] - now.position).clip(-1, 0)
    moves[settings.sweep_position[fit.panel.energies] == now.position] = 0
    seconds = (
        _image_seconds(now, fit.model.pixels, dwells[:, None]) + (moves - 1) * settings.prices.energy_move
    )
    runs, won = residual.image_runs(dwells, LONGEST_RUN, (seconds + 1e-9) ** (DOSE_WEIGHT - 1))
    of_images = max(certificate.visited - certificate.of_panel, 0.0)
    doubt = min(max(of_images - residual.error, 0.0), certificate.sampling)
    won *= max((of_images - doubt) / (residual.error or 1.0), 1)
    return runs, np.column_stack([np.zeros(dwells.size), np.minimum(won, of_images)]), doubt


def _gain(certificate: Certificate, closed: Floats, more: Ints, won: Floats, doubt: float) -> Floats:
    """What the bound loses when a share of the gaps is closed, the panel has grown, and images have won."""
    spread = certificate.visited + certificate.probes.noise + certificate.gaps - certificate.closable or 1.0
    # The margin is the spread times expm1 of the probes' relative error.
    sampling = (spread - won) * np.expm1(np.log1p(certificate.sampling / spread) / np.sqrt(1 + more))
    of_doubt = np.hypot(certificate.drift_margin, certificate.change_margin)
    margin = np.hypot(np.hypot(sampling, certificate.gaps_margin * (1 - closed)), of_doubt)
    return (
        won
        + closed * certificate.closable
        + (certificate.of_panel + doubt / 2) * more / (1 + more)
        + certificate.unlike.sum() * np.sign(more)
        + certificate.margin
        - margin
    )
