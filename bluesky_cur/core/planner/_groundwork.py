"""What a bound rests on, whatever it says: the first images and sweep, and no gap that could hide a peak."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import qr
from scipy.ndimage import median_filter

from .._arrays import Floats, Ints
from .._tuning import OPENING_DWELL, PANEL_LINES, PANEL_PIXELS, STANDS_OUT
from ..readings import Request, price
from ..targets import Spec, lacks_windows, windows_of
from . import _requests
from ._aims import Aim, draw_sizes, dwells_for, has_enough_images, neyman_dwells, parts_of
from ._gaps import beside_peaks, known_peaks, steepest, wide_gaps
from ._options import residual_of
from ._situation import Situation

#: The most imaged energies at which the first sweep reads the panel.
_CROSSINGS = 4
#: A probe that is displaced by this many pixels may have left the grain that it was drawn for.
_LEFT = 2.5


def opening(now: Situation) -> Request | None:
    """The images that were asked for, and one in each window of a map. Those make a map at once."""
    settings, imaged = now.settings, {block.energy for block in now.ledger.standing("image")}
    wanted, order, prior = list(settings.included), settings.ascending, now.ledger.prior
    if not imaged and not settings.images:
        for spec in settings.targets or ():
            if lacks_windows(spec):  # A list of energies is densest at the edge.
                wanted += order[[0, order.size // 2, -1]].tolist()
            else:
                wanted += [
                    _first_in(now, spec, each)
                    for each in windows_of(spec).values()
                    if not holds(now, each, wanted)
                ]
        if not settings.targets:  # Where a prior's spectra differ most, or else where any edge has risen.
            wanted += _pivots(prior.spectra, 2) if prior else [int(order[-1])]
        if settings.references is not None:  # A rare species must show in an image to be found.
            wanted += _pivots(settings.references, settings.references.shape[1])
    if not (wanted := sorted(set(wanted) - imaged)):
        return None
    # They leave most of the dose for what follows, or half of it if they are all the images there will be.
    most = min(settings.pixel_budget, settings.budget / settings.pixels.size) / len(wanted)
    dwell = min(1.0, most / 2) if settings.images else min(OPENING_DWELL, most / 10)
    return _glance(now, wanted, dwell) or _requests.first_images(now, wanted, dwell)


def _glance(now: Situation, wanted: list[int], dwell: float) -> Request | None:
    """A very short first exposure near the edge, which shows a sample that its first image ruins.

    It is compared with that image, or if there is to be none at its energy, with a second and longer glance.
    """
    settings, steps = now.settings, [step.request.kind for step in now.ledger.steps]
    if now.ledger.prior or settings.shortest > dwell / 4 or steps not in ([], ["glance"]):
        return None
    guesses = (_first_in(now, spec, each) for spec in settings.targets or () for each in _across(spec))
    energy = next(guesses, int(settings.ascending[settings.energies.size // 2]))
    if steps and energy in wanted:
        return None
    request = _requests.glance(now, energy, dwell if steps else max(dwell / 10, settings.shortest))
    return request if now.affords(request) and price(now.ledger, request)[1] < now.seconds_left / 10 else None


def _first_in(now: Situation, spec: Spec, window: list[float]) -> int:
    """A window's middle, or where references are steepest, since a change shows best there."""
    if "references" not in spec or window not in _across(spec):
        return _inside(now, window)
    order, axis = now.settings.ascending, now.settings.energies[now.settings.ascending]
    slopes = np.abs(np.gradient(np.mean(spec["references"], axis=1)[order], axis))
    return int(order[np.argmax(np.where((axis >= window[0]) & (axis <= window[1]), slopes, -1))])


def _across(spec: Spec) -> list[list[float]]:
    """A map's windows on the edge itself."""
    return [window for name, window in windows_of(spec).items() if name not in ("pre", "post")]


def first_sweep(now: Situation, aims: Sequence[Aim]) -> Request:
    """Draw the panel, and read it at both ends, at some images' energies, and at a comb for each goal."""
    order, parts = now.settings.ascending, parts_of(aims)
    imaged = set(parts[0].fit.images.energies.tolist())
    comb = {int(order[0]), int(order[-1])}
    for aim in aims:
        comb |= set(_first_comb(now, aim, comb | imaged))
    # A few crossings tie the panel to the images. A long list of images needs no more.
    crossed = now.in_order(list(imaged))[:: -(-len(imaged) // _CROSSINGS)].tolist()
    if any(map(now.crowded, parts)) and comb - imaged:
        crossed = []
    return _draw(now, aims, sorted({*(comb - imaged), *crossed}))


def _draw(now: Situation, aims: Sequence[Aim], energies: list[int]) -> Request:
    sizes, counts = {}, {}
    for part in parts_of(aims):
        own = [aim for aim in aims if aim.part is part]
        sizes[part] = draw_sizes(own)
        counts[part] = max(_panel_size(now, aim, neyman_dwells(now, aim, energies)[1]) for aim in own)
    return _requests.new_probes(now, sizes, counts, energies, dwells_for(now, aims, energies))


def groundwork(now: Situation, aims: Sequence[Aim]) -> Request | None:
    """The spectra asked for, enough probes, no wide gap near the edge, and an image in each window."""
    parts = parts_of(aims)
    units = np.unique(np.concatenate([_requests.chosen_units(now), *(_layers(now, aim) for aim in aims)]))
    if parts and units.size:
        request = _requests.visits(
            now, now.analysis.parts, _requests.all_visited(now, parts), dwells_for(now, aims)
        )
        return replace(request, skeleton=units, probes=units[:0])
    # A smaller mask, or an earlier release, may have left too few probes for the margin to hold.
    if thin := [aim for aim in aims if _is_thin(now, aim)]:
        request = _draw(now, thin, _requests.all_visited(now, parts_of(thin)).tolist())
        if request.probabilities.size and now.fitted(request) is not None:
            return request
    wanted = {aim: wide_gaps(now, aim, steepest(now, aim), aim.part.fit.panel.energies) for aim in aims}
    wanted = {
        aim: energies + beside_peaks(now, aim) + known_peaks(now, aim) + _too_noisy(now, aim, energies)
        for aim, energies in wanted.items()
    }
    if lacking := [aim for aim in aims if wanted[aim]]:
        energies = [energy for each in wanted.values() for energy in each]
        return _requests.visits(now, parts_of(lacking), energies, dwells_for(now, lacking, energies))
    for aim in () if now.settings.images else aims:
        images = aim.part.fit.images
        empty = [each for each in aim.windows if not holds(now, each, images.energies)]
        if empty or (aim.met and not has_enough_images(now, aim)):
            dwell = float(np.median(images.dwells / images.exposures))
            energies = [_best_image(now, aim, each, dwell) for each in empty or [[-np.inf, np.inf]]]
            return _requests.images(now, parts, energies, dwell)
    return None


def holds(now: Situation, window: list[float], energies: Iterable[int]) -> bool:
    return any(window[0] <= now.settings.energies[each] <= window[1] for each in energies)


def _pivots(spectra: Floats, count: int) -> list[int]:
    """The energies that tell these spectra, (energy, spectrum), apart best."""
    return qr(spectra.T, mode="r", pivoting=True)[1][:count].tolist()


def _inside(now: Situation, window: list[float], share: float = 0.5) -> int:
    """The energy that lies this far through a window."""
    order, energies = now.settings.ascending, now.settings.energies[now.settings.ascending]
    inside = order[(energies >= window[0]) & (energies <= window[1])]
    return int(inside[min(int(share * inside.size), inside.size - 1)])


def _first_comb(now: Situation, aim: Aim, visited: set[int]) -> list[int]:
    """An even comb, unless a map's windows say where the edge is."""
    order, rng = now.settings.ascending, now.rng(3)
    if (spec := aim.spec) is None or lacks_windows(spec):
        count = max(int(np.sqrt(order.size)), min(order.size, 5))
        places = (np.arange(1, count - 1) + rng.uniform(-0.25, 0.25, max(count - 2, 0))) / (count - 1)
        return order[np.rint(places * (order.size - 1)).astype(np.intp)].tolist()
    if "references" in spec:  # Where they differ most against shot noise, which is where images will go.
        references = np.array(spec["references"]) / np.ptp(spec["references"], axis=0)
        comb = _pivots(
            references / np.sqrt(np.abs(references).mean(axis=1) + 0.05)[:, None], references.shape[1]
        )
    else:  # Nothing is known beyond a window, so its ends hold the spline down.
        ranks, comb = np.argsort(order), []
        for first, last in ([_inside(now, window, share) for share in (0, 1)] for window in aim.windows):
            near = (ranks[last] - ranks[first]) // 10
            comb += [end for end in (first, last) if np.abs(ranks[list(visited)] - ranks[end]).min() > near]
    return comb + wide_gaps(now, aim, float(np.mean(_across(spec))), {*visited, *comb})


def _panel_size(now: Situation, aim: Aim, cut: float = 1.0) -> int:
    """In all, the panel's moves take about as long as three images. Probes whose dwell was `cut` are more."""
    settings, prices, pixels = now.settings, now.settings.prices, aim.part.fit.model.pixels
    lines = np.unique(pixels // settings.shape[1]).size
    if settings.unit == "pixel":
        least, units, move = PANEL_PIXELS, pixels.size, prices.point_move
    else:
        least, units, move = PANEL_LINES, lines, 2 * prices.line_turnaround
    # A goal takes more visits, the more energies it leans on.
    sensitivity = aim.certificate.goal.sensitivity(settings.energies.size)
    visits = np.sqrt(sensitivity.sum() ** 2 / (sensitivity @ sensitivity or 1.0))
    count = min(prices.raster(0.3 * pixels.size, lines, 1) / (visits * move or 1e-9), units / 16)
    count = np.clip(max(count, least) / np.sqrt(min(2 * cut, 1)), least, 4 * least)
    # On a small grid, a sweep of every energy must leave most of the budget for images.
    affordable = units * settings.max_fraction / settings.shortest / 3
    # Its visits take at most half of the time that is left, unless the energy's moves take most of that.
    seconds = max(
        now.seconds_left / 2 / min(3 * visits or 1.0, settings.energies.size) - prices.energy_move,
        prices.energy_move / 3,
    )
    return int(max(min(count, affordable, seconds / (move or 1e-9), units // 2), min(3, units - 1), 2))


def _is_thin(now: Situation, aim: Aim) -> bool:
    """Whether the panel is short of a first draw, or was drawn before the sample was known to move."""
    least = min(_panel_size(now, aim), PANEL_PIXELS if now.settings.unit == "pixel" else PANEL_LINES)
    panel, alignment = aim.part.fit.panel, now.analysis.alignment
    left = any(np.abs(alignment.shift(block)).max() > _LEFT for block, _, _ in panel.visits)
    return 0 < panel.weights.size < 0.9 * least or (
        left and np.unique(panel.draws[panel.draws >= 0]).size == 1
    )


def _layers(now: Situation, aim: Aim) -> Ints:
    """The lines that the images show to be unlike both the probes and their own neighbours.

    The draw is spread over the field, so it meets a thick layer. A thin one may lie between its lines.
    """
    fit, weights = aim.part.fit, aim.certificate.goal.weights
    if now.settings.unit != "line" or not weights.any() or not has_enough_images(now, aim):
        return np.empty(0, np.intp)
    lines, of_pixels = np.unique(fit.model.pixels // now.settings.unit_width, return_inverse=True)
    shares = np.bincount(of_pixels, weights) + 0.02 * weights.sum() / lines.size
    remoteness = np.bincount(of_pixels, weights * fit.remoteness) / shares
    excess = (remoteness - median_filter(remoteness, 5, mode="mirror")) * shares / shares.mean()
    stands_out = excess > STANDS_OUT * max(1.48 * np.median(np.abs(excess)), 0.06)
    stands_out &= now.room_of_units[lines] >= fit.panel.energies.size * now.settings.shortest
    return np.setdiff1d(lines[stands_out], _requests.asked_units(now))


def _too_noisy(now: Situation, aim: Aim, more: list[int]) -> list[int]:
    """The visited energies whose readings alone give a probe more noise than the limit, and need not."""
    fit, certificate = aim.part.fit, aim.certificate
    had, energies = fit.panel.dwells @ fit.probe_weights, fit.panel.energies
    noise = np.diag(certificate.form) * certificate.reading_noise[energies]
    starved = (had > 0) & (noise > aim.limit * had) & (neyman_dwells(now, aim, more)[0][energies] > 3 * had)
    return energies[starved].tolist()


def _best_image(now: Situation, aim: Aim, window: list[float], dwell: float) -> int:
    """The visited energy in a window at which a first image would help most."""
    fit = aim.part.fit
    allowed = np.array([holds(now, window, [each]) for each in fit.panel.energies])
    allowed[fit.imaged] = False
    if not allowed.any():
        return _inside(now, window)
    (row,) = residual_of(aim.certificate).image_runs(np.array([dwell]), 1, allowed)[0][0]
    return int(fit.panel.energies[row if allowed[row] else np.flatnonzero(allowed)[allowed.sum() // 2]])
