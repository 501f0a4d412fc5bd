"""Signs that the beam was not there."""

import numpy as np
from scipy.special import ndtri

from .._tuning import CONFLICT, FALSE_ALARM
from ..instrument import key
from ..model import Fit
from ..readings import Block, Ledger
from ._crossings import BEYOND_NOISE, LOST_BEAM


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


def suspect_visits(ledger: Ledger, fit: Fit, label: int, signal: int) -> list[int]:
    """The energies at which the panel may have lost the beam, and has not been read again.

    They are far below both neighbours, or fit far worse, or were read just before or after a visit that
    proved wrong. A real feature reads the same again.
    """
    panel, weights = (
        fit.panel,
        (fit.panel.dwells > 0) / np.maximum((fit.panel.dwells > 0).sum(axis=1), 1)[:, None],
    )
    levels = np.abs(fit.model.mean_spectrum[panel.energies])
    misfits, noise, squares = (
        np.sum(each * weights, axis=1) for each in (fit.held_out**2, fit.variances, panel.values**2)
    )
    around = np.pad(levels, 1, mode="reflect")
    bright = np.minimum(around[:-2], around[2:])
    dark = (LOST_BEAM * levels < bright) & ((bright - levels) ** 2 > noise)
    dark[0] = False  # A spectrum may well rise from its first energy.
    usual = np.median(misfits / (squares + noise + 1e-300)) * squares
    patchy = misfits > BEYOND_NOISE * (noise + BEYOND_NOISE * usual) + CONFLICT**2 * np.maximum(
        squares, squares.mean()
    )
    found = {*panel.energies[dark | patchy].tolist(), *_beside_wrong_visits(ledger, fit, label, signal)}
    found -= {
        block.energy for block in ledger.standing("sweep", label) if ledger.steps[block.step].request.replaces
    }
    return sorted(found - set(fit.images.energies.tolist()))


def _beside_wrong_visits(ledger: Ledger, fit: Fit, label: int, signal: int) -> list[int]:
    standing = {key(block): block for block in ledger.standing("sweep", label)}
    latest, found = {block.energy: block for block in standing.values()}, []
    for step in ledger.steps:
        blocks = (
            list(step.blocks.values()) if step.request.kind == "sweep" and step.request.covers(label) else []
        )
        for index, block in enumerate(blocks):
            if key(block) not in standing and _differ(fit, block, latest[block.energy], signal):
                found += [each.energy for each in blocks[max(index - 1, 0) : index + 2]]
    return found


def _differ(fit: Fit, first: Block, second: Block, signal: int) -> bool:
    values = np.array([first.values[signal], second.at(first.pixels, signal)])
    old, new = values[:, np.isfinite(values).all(axis=0)]
    noise = sum(fit.noise.variance(new, first.energy, each.dwell).sum() for each in (first, second))
    return bool(np.sum((old - new) ** 2) > BEYOND_NOISE * noise + CONFLICT**2 * (new @ new))
