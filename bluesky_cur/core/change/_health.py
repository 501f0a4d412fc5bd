"""Signs that the beam was not there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._arrays import Floats, locate
from .._tuning import DARK, FALSE_ALARM
from ..model import Fit
from ..readings import Block, Ledger
from ._crossings import LOST_BEAM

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
    """A visit's readings in the order taken, beside the least and the most that the other visits suggest."""

    block: Block
    values: Floats
    least: Floats
    most: Floats

    def lost_beam(self, fit: Fit) -> bool:
        """Whether a stretch of several readings is all but dark, beyond noise, and matters."""
        least = np.nan_to_num(self.least)
        totals = np.append(0, np.cumsum(least * np.nan_to_num(DARK * least - self.values, neginf=0)))
        end = int(np.argmax(totals - np.minimum.accumulate(totals)))
        missing = least[int(totals[: end + 1].argmin()) : end]
        noise = fit.noise.variance(missing, self.block.energy, self.block.dwell).sum()
        beyond_noise = missing.sum() ** 2 > _SIGMAS**2 * noise + 2.5 * missing @ missing
        return bool(beyond_noise and missing @ missing > max(2 / least.size, 1e-3) * np.nansum(self.most**2))

    def has_flash(self, fit: Fit) -> bool:
        """Whether a few readings are far above what their pixels give at any energy nearby."""
        most = np.maximum(self.most, np.abs(fit.model.mean_spectrum).max())
        noise = np.sqrt(fit.noise.variance(most, self.block.energy, self.block.dwell))
        excess = np.nan_to_num(self.values - self.most, posinf=0)
        flashes = excess > most / 2 + _SIGMAS * noise
        # A real peak raises many pixels, if less.
        return bool(flashes.any() and np.sum(excess > most / 4 + _SIGMAS * noise) <= 2 + excess.size / 50)


def comparisons(ledger: Ledger, fit: Fit, label: int, signal: int) -> Iterator[Comparison]:
    """A visit is foretold by the fit that left it out, an image by the others, and a check by the model."""
    images, panel, pixels = fit.images, fit.panel, fit.model.pixels
    foretold = fit.regression.held_out
    least, most = _range(np.where(panel.dwells > 0, panel.values, foretold), foretold)
    for block, row, dwells in panel.visits:
        for values in (part.at(pixels[panel.columns], signal) for part in block.passes):
            if (use := (dwells > 0) & np.isfinite(values)).any():
                yield Comparison(block, values[use], least[row, use], most[row, use])

    order = np.argsort(ledger.settings.energies[images.energies])
    values, rows = images.values[order].astype(np.float32), fit.imaged[order]
    gram = (images.values @ images.values.T)[np.ix_(order, order)]
    precision = np.linalg.inv(gram + (1e-9 * np.trace(gram) + 1e-300) * np.eye(len(gram)))
    least, most = _range(
        values, values - (precision / np.diag(precision)[:, None]).astype(np.float32) @ values
    )
    for block in ledger.standing("image", label) if len(values) > 1 else ():
        row = int(np.argmax(images.energies[order] == block.energy))
        # A stretch is real if the panel, which was there at another time, read as little in it.
        agrees = (panel.dwells[rows[row]] > 0) & (
            LOST_BEAM * panel.values[rows[row]] < least[row, panel.columns]
        )
        if not (agrees & (values[row, panel.columns] < DARK * least[row, panel.columns])).any():
            yield Comparison(block, values[row], least[row], most[row])

    for block in ledger.standing("glance") + ledger.standing("repeat", label):
        columns, inside = locate(pixels, block.pixels)
        if inside.any():
            expected = fit.expected(block, columns[inside])
            yield Comparison(
                block, block.values[signal, inside], expected.clip(None, np.nanmedian(expected)), expected
            )


def _range(spectra: Floats, foretold: Floats) -> tuple[Floats, Floats]:
    """For spectra, (energy, pixel), the least and the most that each entry is expected to be.

    A spectrum may rise from nothing, but hardly falls far below what it has reached on both sides.
    """
    around = np.pad(spectra, [(1, 1), (0, 0)], mode="reflect")
    before, after = around[:-2].copy(), around[2:].copy()
    np.maximum.accumulate(before[1:], out=before[1:])
    np.maximum.accumulate(after[-2::-1], out=after[-2::-1])
    return np.minimum(foretold, np.minimum(before, after)).clip(0), np.maximum(
        foretold, np.maximum(around[:-2], around[2:])
    )


def without_beam(ledger: Ledger, fit: Fit, label: int, signal: int) -> list[Block]:
    """The visits that may have lost the beam, for a stretch or throughout."""
    found = [each.block for each in comparisons(ledger, fit, label, signal) if each.lost_beam(fit)]
    levels = np.abs(fit.model.mean_spectrum[fit.panel.energies])
    around = np.pad(levels, 1, mode="reflect")
    # A spectrum may rise from nothing. It seldom dips deeply at one energy, and never falls to nothing.
    least = np.maximum(
        np.minimum(around[:-2], around[2:]) / LOST_BEAM, DARK / 3 * np.maximum.accumulate(levels)
    )
    noise = np.sum(fit.variances, axis=1) / np.maximum(np.sum(fit.panel.dwells > 0, axis=1), 1) ** 2
    dark = fit.panel.energies[1:][(least - levels > _SIGMAS * np.sqrt(noise))[1:]]
    sweeps = ledger.standing("sweep", label)
    found += [block for block in sweeps if block.energy in dark and block.energy not in fit.images.energies]

    # If a retake shows that a visit began or ended in the dark, the one before or after it was dark too.
    blocks, latest = list(ledger.blocks()), {block.energy: block for block in sweeps}
    for before, block, after in zip(blocks, blocks[1:], [*blocks[2:], None], strict=False):
        request = ledger.steps[block.step].request
        if request.kind == "sweep" and request.covers(label) and block not in sweeps:
            both = np.array([block.values[signal], latest[block.energy].at(block.pixels, signal)])
            ends = np.array_split(both[:, np.isfinite(both).all(axis=0)], 8, axis=1)[::7]
            for beside, (old, new) in zip((before, after), ends, strict=True):
                noise = fit.noise.variance(new, block.energy, block.dwell).sum()
                if beside in sweeps and new.sum() - 1.3 * old.sum() > 3 * noise**0.5:
                    found.append(beside)
    return found
