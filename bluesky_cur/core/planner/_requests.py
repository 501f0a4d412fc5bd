"""The steps that a planner can ask for: images, sweeps of the panel, and the check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._analysis import Part
from .._arrays import Floats, Ints, on_grid
from ..readings import GOLDEN, Request, draw, inclusion_probabilities, visit_times
from ._situation import CROWDED, Situation

#: The share of a sweep's units that are read twice, and the readings of the first images that are.
_TWICE, _FIRST_PAIRS = 0.25, 96
#: The most units of `spectra_at` that are measured, and the fresh and the used units of a check.
_CHOSEN = {"pixel": 24, "line": 2}
_CHECKED = {"pixel": (64, 64), "line": (1, 1)}


def regions_of(now: Situation, parts: Sequence[Part]) -> Ints:
    """The labels to which a step is confined. None stands for all."""
    labels = np.unique([part.label for part in parts]).astype(np.intp)
    return labels[:0] if labels.size == len(now.settings.regions) else labels


def panel_units(now: Situation, parts: Sequence[Part]) -> Ints:
    pixels = [part.fit.model.pixels[part.fit.panel.columns] for part in parts]
    return np.unique(np.concatenate(pixels) // now.settings.unit_width)


def all_visited(now: Situation, parts: Sequence[Part]) -> Ints:
    """The energies at which new units must be read, to join the panel."""
    energies = np.concatenate([part.fit.panel.energies for part in parts])
    return np.setdiff1d(energies, parts[0].fit.images.energies) if any(map(now.crowded, parts)) else energies


def glance(now: Situation, energy: int, dwell: float) -> Request:
    """An even sample of units, and the same each time."""
    settings = now.settings
    units = np.unique(settings.pixels // settings.unit_width)
    count = min(_CHECKED[settings.unit][1], units.size // 4 + 1)
    chosen = units[(GOLDEN * (1 + np.arange(count)) % 1 * units.size).astype(np.intp)]
    return Request("glance", np.array([energy]), repeats=np.unique(chosen), dwells=np.array([dwell]))


def first_images(now: Situation, energies: list[int], dwell: float) -> Request:
    """Some lines are read twice, which shows the noise before any spectrum is planned."""
    settings = now.settings
    lines = np.unique(settings.pixels // settings.shape[1]).size
    share = min(max(_FIRST_PAIRS / len(energies) / settings.pixels.size, 1 / lines), 0.25)
    glanced = [each.energy for each in now.ledger.standing("glance")]
    order = np.array(sorted(now.in_order(energies), key=lambda energy: energy not in glanced))
    return Request("image", order, dwells=np.full(len(energies), dwell), again=max(share, 1 / lines))


def images(now: Situation, parts: Sequence[Part], energies: Ints | list[int], dwell: float) -> Request:
    """Where the panel is near its limit, images leave out the units that it read at their energies.

    Those readings must have been taken where the image will be.
    """
    energies, alignment = now.in_order(energies), now.analysis.alignment
    request = Request("image", energies, regions=regions_of(now, parts), dwells=np.full(energies.size, dwell))
    if not any(map(now.crowded, parts)):
        return request
    places, width = now.ledger.places(request), now.settings.unit_width
    read = {energy: np.zeros(places.size, bool) for energy in energies}
    for block in (each for each in now.ledger.standing("sweep") if each.energy in energies):
        ahead = (
            alignment.motion.ahead[block.energy] if alignment.motion and now.settings.drift != "follow" else 0
        )
        if np.hypot(*alignment.shift(block)[:2] - ahead) < 0.5:
            read[block.energy] |= np.isin(places, block.pixels[block.read])
    spared = np.setdiff1d(places // width, places[~np.all([*read.values()], axis=0)] // width)
    request = replace(request, spared=spared[now.room_of_units[spared] < CROWDED * now.settings.shortest])
    # Such a panel has read nothing twice, so a line must show the noise at these energies.
    paired = replace(request, again=1 / np.unique(places // now.settings.shape[1]).size)
    return paired if not parts[0].fit.noise.absent and now.affords(paired) else request


def visits(now: Situation, parts: Sequence[Part], energies: Ints | list[int], dwells: Floats) -> Request:
    """Read the panel at more energies, but for units with no room. `dwells` has one for every energy."""
    energies, units = now.in_order(energies), panel_units(now, parts)
    room = now.room_of_units[units] >= now.settings.shortest * energies.size
    units = units[room] if 2 * room.sum() > units.size else units
    chosen = np.isin(units, np.concatenate([step.request.skeleton for step in now.ledger.steps]))
    request = Request("sweep", energies, units[chosen], units[~chosen], regions=regions_of(now, parts))
    return _with_pairs(now, parts, replace(request, dwells=dwells[energies]))


def _with_pairs(now: Situation, parts: Sequence[Part], request: Request) -> Request:
    """Read some units twice, if there is noise to learn and they have the room."""
    exposures = max(CROWDED, CROWDED / 2 + (1 + _TWICE) * request.energies.size)
    roomy = now.room_of_units[request.units].min(initial=np.inf) >= exposures * now.settings.shortest
    return replace(
        request, again=_TWICE if roomy and not all(part.fit.noise.absent for part in parts) else 0.0
    )


def new_probes(
    now: Situation,
    sizes: dict[Part, Floats],
    counts: dict[Part, int],
    energies: Ints | list[int],
    dwells: Floats,
) -> Request:
    """Draw more units, in proportion to sizes that are given for the pixels of each part, and read them.

    With no unit left to draw, the panel is read once more.
    """
    settings, parts = now.settings, list(sizes)
    used, chances = panel_units(now, parts), np.zeros(settings.n_pixels // settings.unit_width)
    # Lines of the first images were read twice, whatever they held. Those may have no room for a spectrum.
    doses = now.ledger.doses().reshape(-1, settings.unit_width).max(axis=1)
    fresh = doses <= np.median(doses[doses > 0])
    for part, own in sizes.items():
        by_unit = np.bincount(
            part.fit.model.pixels // settings.unit_width, _weighted(now, part, own), chances.size
        )
        by_unit[used] = by_unit[now.room_of_units < len(energies) * settings.shortest] = 0
        if now.crowded(part) and np.count_nonzero(by_unit * fresh) >= counts[part]:
            by_unit *= fresh
        if by_unit.any():  # A line that crosses several regions serves them all.
            chances = np.maximum(chances, inclusion_probabilities(1.0 * by_unit, counts[part]))
    request, rng = visits(now, parts, energies, dwells), now.rng()
    if not chances.any():
        return request
    # Line by line, to spread the draw over the field; and region by region, so that each has its share.
    units = np.flatnonzero(chances)
    labels = (
        settings.labels.ravel()[units]
        if settings.labels is not None and settings.unit == "pixel"
        else 0 * units
    )
    rows = units * settings.unit_width // settings.shape[1]
    probes = draw(chances, rng, units[np.argsort(labels * settings.shape[0] + rows + rng.random(units.size))])
    return _with_pairs(
        now, parts, replace(request, skeleton=probes[:0], probes=probes, probabilities=chances[probes])
    )


def chosen_units(now: Situation) -> Ints:
    """The units of `spectra_at`, or an even sample of them, that the panel lacks."""
    settings = now.settings
    if settings.spectra_at is None:
        return np.empty(0, np.intp)
    units = np.unique(np.flatnonzero(settings.spectra_at.ravel() & settings.region) // settings.unit_width)
    count = _CHOSEN[settings.unit]
    units = units[np.unique(((np.arange(count) + 0.5) * units.size / count).astype(np.intp))]
    return np.setdiff1d(units, asked_units(now))


def asked_units(now: Situation) -> Ints:
    """Those of the panel, and the chosen ones that gave no spectrum."""
    chosen = np.concatenate([step.request.skeleton for step in now.ledger.steps])
    return np.union1d(panel_units(now, now.analysis.parts), chosen)


def check(now: Situation, parts: Sequence[Part], dwells: Floats) -> Request:
    """Read used and fresh units again, at the imaged energy where a change of the edge would show best.

    That is where the spectrum is steep, was first read long ago, and not lately. If an energy that has no
    image would show it much better, they are read there too.
    """
    settings, part = now.settings, parts[0]
    imaged, visited, mean = part.fit.images.energies, part.fit.panel.energies, part.fit.model.mean_spectrum
    times, first, last = visit_times(now.ledger), np.zeros(mean.size), np.full(mean.size, np.inf)
    for block in now.ledger.standing("sweep") + now.ledger.standing("image"):
        # Only a reading from before a pause can vouch for it.
        age = 1.1 - times[block][1] + (block.step < now.since)
        first[block.energy], last[block.energy] = max(first[block.energy], age), min(last[block.energy], age)
    noise = part.fit.noise.variance(mean, np.arange(mean.size)) + (1e-3 * np.abs(mean).max()) ** 2
    shows = (part.change.slope * first) ** 2 * np.minimum(first, last) / (noise + 1e-300)
    chosen, steepest = [imaged[shows[imaged].argmax()]], visited[shows[visited].argmax()]
    # An earlier release may have read nothing twice.
    again = 0.0 if all(each.fit.noise.known for each in parts) else 1.0
    used, rng, units = panel_units(now, parts), now.rng(1), [np.empty(0, np.intp)]
    reads = now.room_of_units / (settings.shortest * (1 + again))
    if not (reads[used] >= 1).any():  # Fresh units vouch only for the time since their image.
        chosen = [now.ledger.standing("image")[0].energy]
    elif (reads[used] >= 2).any() and shows[steepest] > 3 * shows[chosen[0]]:
        chosen.append(steepest)
    room, energies = reads >= len(chosen), now.in_order(chosen)
    for each in {each.label: each for each in parts}.values():
        model = each.fit.model
        sizes = np.bincount(model.pixels // settings.unit_width, model.amount**2 + 0.1, room.size) * room
        fresh = sizes.copy()
        fresh[used] = 0
        for group, count in zip((fresh, sizes - fresh), _CHECKED[settings.unit], strict=True):
            if group.any():
                units.append(
                    draw(
                        inclusion_probabilities(1.0 * group, count),
                        rng,
                        np.flatnonzero(group),
                    )
                )
    return Request(
        "repeat", energies, repeats=np.unique(np.concatenate(units)), dwells=dwells[energies], again=again
    )


def _weighted(now: Situation, part: Part, sizes: Floats) -> Floats:
    """`probe_weights` replace most of the sizes, and a prior's used pixels are spared. All keep a chance."""
    pixels, sizes, prior = part.fit.model.pixels, sizes / sizes.sum(), now.ledger.prior
    if now.analysis.alignment.moved:  # A probe is worth what it will see, as the sample moves under it.
        grid, alignment = np.nan_to_num(on_grid(sizes, pixels, now.settings.shape)), now.analysis.alignment
        shifts = np.unique(
            [alignment.shift(each)[:2].round() for each in now.ledger.standing("sweep")] or [np.zeros(2)],
            axis=0,
        )
        sizes = np.mean([ndimage.shift(grid, -each, order=0).flat[pixels] for each in shifts], axis=0)
    if now.settings.probe_weights is not None:
        given = now.settings.probe_weights.ravel()[pixels]
        sizes = 0.1 * sizes + 0.9 * given / (given.sum() or 1.0)
    if prior is not None:
        sizes = np.where(np.isin(pixels, prior.burnt), 0.1 * sizes, sizes)
    return sizes + 1e-3 / sizes.size
