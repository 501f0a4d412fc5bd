"""Signs that the beam was not there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._arrays import Bools, Floats, locate
from .._tuning import CONFLICT, FALSE_ALARM
from ..model import Fit
from ..readings import Block, Ledger
from ._crossings import LOST_BEAM

#: A reading under this share of what is expected is dark.
_DARK = 0.3
#: The standard errors that noise never reaches, in all the stretches of a scan.
_SIGMAS = 6.0


def has_signal(fit: Fit) -> bool:
    """Whether the model foretells readings better than one level does. A shut shutter gives no more."""
    panel = fit.panel
    if not panel.dwells.any():
        return bool(np.ptp(fit.model.images[: fit.imaged.size]) > 0)
    apart = panel.values - np.average(panel.values, weights=panel.dwells)
    if np.abs(apart).max(where=panel.dwells > 0, initial=0) <= 1e-9 * np.abs(panel.values).max():
        return False
    products, squares = panel.dwells * apart * (apart - fit.held_out), panel.dwells * apart**2
    # An image foretells its own energy even if it is only noise, when a replay gives that noise again.
    if len(products) > fit.imaged.size:
        products[fit.imaged] = squares[fit.imaged] = 0
    # A few readings cannot be significant, but can be all but exact.
    return bool(
        products.sum() > min(-ndtri(FALSE_ALARM / 10) * np.linalg.norm(products), 0.9 * squares.sum())
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    """A visit's readings in the order taken, beside what the other visits foretell of them."""

    block: Block
    values: Floats
    expected: Floats
    #: Whether another visit to this energy read as little there.
    confirmed: Bools | bool = False

    def lost_beam(self, fit: Fit) -> bool:
        """Whether a stretch of the readings is all but dark, and should not be."""
        gains = np.nan_to_num(self.expected * (_DARK * self.expected - self.values))
        totals = np.append(0, np.cumsum(gains))
        end = int(np.argmax(totals - np.minimum.accumulate(totals)))
        stretch = slice(int(totals[: end + 1].argmin()), end)
        expected, squares = np.nan_to_num(self.expected[stretch]), np.nansum(self.expected**2)
        noise = fit.noise.variance(expected, self.block.energy, self.block.dwell).sum()
        matters = totals[end] - totals[stretch.start] > _DARK * squares * max(1.5 / gains.size, 1e-3)
        confirmed = np.broadcast_to(self.confirmed, gains.shape)[stretch].any()
        return bool(matters and expected.sum() ** 2 > _SIGMAS**2 * noise and not confirmed)

    def flashes(self, fit: Fit) -> int:
        """How many readings are far above what is expected of them, when most are not."""
        excess = np.nan_to_num(self.values - self.expected, posinf=0)
        least = max(2 * _SIGMAS * np.quantile(np.abs(excess), 0.8), np.abs(fit.model.mean_spectrum).max() / 2)
        return int(np.sum(excess > least))


def comparisons(ledger: Ledger, fit: Fit, label: int, signal: int) -> Iterator[Comparison]:
    """A visit is foretold by the fit that left it out, an image by the others, and a check by the model."""
    images, panel, pixels = fit.images, fit.panel, fit.model.pixels
    for block, row, dwells in panel.visits:
        for part in block.passes:
            values = part.at(pixels[panel.columns], signal)
            use = (dwells > 0) & np.isfinite(values)
            if use.any():
                yield Comparison(block, values[use], fit.regression.held_out[row, use])
    gram = images.values @ images.values.T
    precision = np.linalg.inv(gram + (1e-9 * np.trace(gram) + 1e-300) * np.eye(len(gram)))
    for block in ledger.standing("image", label):
        row = int(np.argmax(images.energies == block.energy))
        values = images.values[row]
        expected = values - precision[row] / precision[row, row] @ images.values
        confirmed, visited = np.zeros(pixels.size, bool), fit.imaged[row]
        dark = np.abs(LOST_BEAM * panel.values[visited]) < np.abs(expected[panel.columns])
        confirmed[panel.columns] = dark & (panel.dwells[visited] > 0)
        yield Comparison(block, values, expected, confirmed)
    for block in ledger.standing("glance") + ledger.standing("repeat", label):
        columns, inside = locate(pixels, block.pixels)
        if inside.any():
            yield Comparison(block, block.values[signal, inside], fit.expected(block, columns[inside]))


def without_beam(ledger: Ledger, fit: Fit, label: int, signal: int) -> list[Block]:
    """The visits that may have lost the beam: for a stretch, or throughout. A real feature reads the same again."""
    found = [each.block for each in comparisons(ledger, fit, label, signal) if each.lost_beam(fit)]
    levels = np.abs(fit.model.mean_spectrum[fit.panel.energies])
    around = np.pad(levels, 1, mode="reflect")
    # A spectrum may rise from nothing. It seldom dips deeply at one energy, and never falls to nothing.
    least = np.maximum(np.minimum(around[:-2], around[2:]) / LOST_BEAM, _DARK**2 / 2 * np.maximum.accumulate(levels))
    noise = np.sum(fit.variances, axis=1) / np.maximum(np.sum(fit.panel.dwells > 0, axis=1), 1) ** 2
    dark = fit.panel.energies[1:][(least - levels > _SIGMAS * np.sqrt(noise))[1:]]
    sweeps = ledger.standing("sweep", label)
    found += [block for block in sweeps if block.energy in dark and block.energy not in fit.images.energies]

    # The beam may have been away just before and after a visit that a retake proved wrong.
    blocks, latest = list(ledger.blocks()), {block.energy: block for block in sweeps}
    for index, block in enumerate(blocks):
        request = ledger.steps[block.step].request
        replaced = request.kind == "sweep" and request.covers(label) and block not in sweeps
        if replaced and _differ(fit, block, latest[block.energy], signal):
            found += [each for each in blocks[max(index - 1, 0) : index + 2] if each in sweeps]
    return found


def _differ(fit: Fit, first: Block, second: Block, signal: int) -> bool:
    values = np.array([first.values[signal], second.at(first.pixels, signal)])
    old, new = values[:, np.isfinite(values).all(axis=0)]
    noise = sum(fit.noise.variance(new, first.energy, each.dwell).sum() for each in (first, second))
    return bool(np.sum(new - old) ** 2 > _SIGMAS**2 * noise + (CONFLICT * new.sum()) ** 2)
