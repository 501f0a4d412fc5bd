"""From a stored outcome and the readings to the finished model."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._arrays import Bools, Floats, Ints
from ._corrections import Corrections
from ._images import filled, noise, patch
from ._layout import unpacked
from ._ledger import Ledger
from ._stored import Figures, Fit, Json, Region, SignalFit, Step, TargetFit, Visit

#: An uncertainty is stored in a byte, as ``largest / COARSE**code``, with 254 for zero and 255 for NaN.
COARSE = 2 ** (1 / 16)


def figures_from(stored: list[float | None]) -> Figures:
    return list(map(float, np.array(stored, float)))


def stacks(steps: list[Step], label: int) -> dict[int, list[Visit]]:
    """A region's images by energy. One that does not add to the earlier ones takes their place."""
    images: dict[int, list[Visit]] = {}
    for step in steps:
        regions = step.request["regions"]
        if step.request["kind"] == "image" and (label in regions or not regions.size):
            for energy, visit in step.visits.items():
                images[energy] = [*images.get(energy, ()), visit] if step.request.get("adds") else [visit]
    return images


def stored_fit(ledger: Ledger, outcome: Json) -> Fit:
    signals = []
    for signal in outcome["signals"]:
        by_energy = unpacked(signal["error_by_energy"])
        models = {label: unpacked(text).reshape(-1, by_energy.size) for label, text in signal["models"]}
        regions = {label: figures_from(each) for label, each in signal["regions"]}
        errors = figures_from(signal["figures"]), regions, _coarse(signal["uncertainty"]), by_energy
        signals.append((models, dict(signal.get("denoising", ())), errors))
    return finished_fit(ledger, outcome, signals)


def finished_fit(ledger: Ledger, outcome: Json, signals: list[Any]) -> Fit:
    """Each signal has its models and denoisings by region, and the last fields of its `SignalFit`.

    A model's rows are the offset, and the coefficients of each signal's images and of the prior's maps.
    """
    cube = _Cube(ledger, outcome["steps"], outcome.get("alignment", {}))
    fits = []
    for signal, (models, denoisings, errors) in enumerate(signals):
        regions = {
            label: cube.region(signal, label, models[label], denoisings.get(label)) for label in models
        }
        fits.append(SignalFit(regions, cube.entries(signal, regions), *errors))
    targets = {
        name: TargetFit(dict(each["specs"]), figures_from(each["figures"]), _coarse(each["half_widths"]))
        for name, each in outcome.get("maps", {}).items()
    }
    alignment = cube.registered, cube.drifts, cube.gains, cube.limits
    damage = outcome.get("damage", {})
    if damage.get("lower") is not None and damage["upper"] is None:
        damage = damage | {"upper": np.inf}
    return Fit(cube.steps, fits, targets, *alignment, damage)


def _coarse(stored: Json) -> Floats:
    levels = np.append(stored["largest"] / COARSE ** np.arange(254), [0, np.nan])
    return levels[unpacked(stored["codes"], "u1")].reshape(stored["shape"])


class _Cube(Corrections):
    """An entry that was read keeps its first reading, unless the scan was registered or chose its dwell."""

    def __init__(self, ledger: Ledger, steps: int, alignment: Json) -> None:
        super().__init__(ledger.layout, steps, alignment)
        self.ledger, self.keeps_readings = ledger, not (self.registered or ledger.layout.full)
        restored = [replace(step, visits={}) for step in ledger.steps]
        for visit in self.restored(ledger.visits()):
            restored[visit.step].visits[visit.energy] = visit
        labels = np.unique(self.layout.labels[self.layout.labels > 0]).tolist()
        self.stacks = {label: stacks(restored[:steps], label) for label in labels}
        images = {visit for each in self.stacks.values() for stack in each.values() for visit in stack}
        first = max((at for at in range(steps) if restored[at].request.get("replaces")), default=0)
        #: By energy, earliest first: the visits that nothing has replaced or rejected.
        self.standing = defaultdict(list)
        for at, step in enumerate(restored):
            for visit in step.visits.values():
                current = visit in images if step.request["kind"] == "image" else at >= first
                if (current or at >= steps) and at not in alignment.get("rejected", ()):
                    self.standing[visit.energy].append(visit)

    def known(self, signal: int, energy: int) -> Floats:
        """The first reading at each pixel of the sample, or NaN."""
        image = np.full(self.layout.size, np.nan)
        for visit in reversed(self.standing[energy]):
            pixels, use = self.placed(visit)
            image[pixels] = self.values(visit)[signal, use]
        return image

    def region(self, signal: int, label: int, model: Floats, denoising: Json | None) -> Region:
        pixels, imaged = np.flatnonzero(self.layout.labels == label), list(self.stacks[label])
        rows = [(source, energy) for source in range(self.limits.size) for energy in imaged]
        maps, valid = self._regressors(label, pixels, rows)
        own = signal * len(imaged) + np.arange(len(imaged))
        if denoising:
            maps[own] -= noise(maps[own], valid, pixels, self.layout.shape[1], denoising)
        if self.keeps_readings:
            for image, (source, energy) in zip(maps, rows, strict=False):
                known = self.known(source, energy)[pixels]
                np.copyto(image, known, where=abs(known) < self.limits[source])
        used = np.append(own, np.setdiff1d(np.flatnonzero(model[1:].any(axis=1)), own))
        images = np.where(valid, np.vstack([maps[used], np.ones(pixels.size)]), np.nan)
        return Region(pixels, images, model[np.append(used + 1, 0)].T)

    def entries(self, signal: int, regions: dict[int, Region]) -> tuple[Ints, Ints, Floats]:
        energies, pixels, values = [], [], []
        for energy in range(self.layout.weights.size):
            known = self.known(signal, energy)
            kept = np.isfinite(known) & ~self.ledger.excluded & self.keeps_readings
            for region in regions.values():
                here = kept[region.pixels]
                at, product = region.pixels[here], region.spectra[energy] @ region.images[:, here]
                kept[at] = ~np.isclose(product, known[at], rtol=1e-13, atol=0)
            at = np.flatnonzero(kept | np.isinf(known))
            energies.append(np.full(at.size, energy))
            pixels.append(at)
            values.append(np.where(kept[at], known[at], np.nan))
        return np.hstack(energies), np.hstack(pixels), np.hstack(values)

    def _regressors(self, label: int, pixels: Ints, rows: list[tuple[int, int]]) -> tuple[Floats, Bools]:
        """The images of these signals and energies, then the prior's maps; and which pixels have a model."""
        maps = []
        for signal, energy in rows:
            stack = self.stacks[label][energy]
            dwell = sum(visit.dwell for visit in stack)
            maps.append(sum(self.image(visit, signal)[pixels] * (visit.dwell / dwell) for visit in stack))
        for earlier in self.ledger.prior[0] if self.ledger.prior else ():
            maps.append(filled(earlier.reshape(self.layout.shape)).ravel()[pixels])
        table = np.array(maps).reshape(-1, pixels.size)
        images = table[: len(rows)]
        valid = ~(self.ledger.excluded[pixels] | np.isnan(images).any(axis=0) | np.isinf(images).all(axis=0))
        patch(images, valid)
        return np.where(valid, table, 0), valid
