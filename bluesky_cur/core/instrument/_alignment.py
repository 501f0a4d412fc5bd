"""What the microscope did, as a plain value, and the readings once that is undone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._arrays import Floats
from .._packing import pack, unpack
from ..measurements import Block, Ledger
from ._restoration import Restoration, doses_before
from ._spline import resampled

#: A block's step and energy.
Key = tuple[int, int]


def key(block: Block) -> Key:
    return block.step, block.energy


@dataclass(frozen=True, eq=False)
class Alignment:
    """A reading for which the stage was sent to a place saw the sample at that place plus the drift."""

    #: Whether the drift is corrected. If not, readings count where they were asked for.
    registered: bool = False
    #: Each block's drift: (dy, dx) in pixels, and for an image the change from its first line to its last.
    drifts: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each signal, what an image reads over what the spectra read there, where that is not 1.
    gains: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each signal, the magnitude from which a reading is kept out of the model and the norm.
    limits: tuple[float, ...] = ()
    #: The variance of each image's shift along one axis. No probe can see that error, since all share it.
    variances: Mapping[Key, float] = field(default_factory=dict)
    #: Checks that did not see the sample as it had been. Their readings stay out of the cube.
    rejected: tuple[int, ...] = ()
    #: By region and signal, the damage and the slow change that are taken out of the readings.
    restorations: Mapping[tuple[int, int], Restoration] = field(default_factory=dict)

    def drift(self, block: Block) -> Floats:
        return self.drifts.get(key(block), np.zeros(4))

    def motion(self, block: Block) -> Floats:
        """From a block's pixels to the places of the sample that they count for."""
        if not self.registered:
            return np.zeros(4)
        return self.drift(block) + np.array([*block.shift, 0.0, 0.0])

    def limit(self, signal: int) -> float:
        return self.limits[signal] if self.limits else np.inf

    def gain(self, block: Block, signal: int) -> float:
        return float(self.gains[key(block)][signal]) if key(block) in self.gains else 1.0

    def values(self, block: Block, signal: int) -> Floats:
        return block.values[signal] / self.gain(block, signal) if self.gains else block.values[signal]

    def restored(self, ledger: Ledger) -> Ledger:
        """A ledger whose readings are those of the sample as the scan began."""
        if not self.restorations:
            return ledger
        twin, blocks = ledger.copy(), {}
        for number, (block, before, each) in enumerate(doses_before(ledger)):
            blocks[key(block)] = new = block.copy()
            for passes, part in enumerate(filter(None, (new, new.again))):
                doses = before[block.locate(part.pixels)[0]] + each * (passes + 0.5)
                at = np.divmod(part.pixels, ledger.settings.shape[1]) + self.motion(block)[:2, None]
                places = np.ravel_multi_index(np.rint(at).astype(np.intp), ledger.settings.shape, "clip")
                for one in self.restorations.values():
                    part.values[one.signal] -= one.amount[places] * one.per_amount(
                        number, block.energy, doses
                    )
        steps = [
            replace(step, blocks={energy: blocks[index, energy] for energy in step.blocks})
            for index, step in enumerate(ledger.all_steps())
        ]
        twin.steps, twin.pending = steps[: len(ledger.steps)], ledger.pending and steps[-1]
        return twin

    def image(self, block: Block, signal: int, shape: tuple[int, int]) -> Floats:
        """An image on the sample's grid: NaN where it is unknown, and +inf where it cannot be modelled."""
        grid, values = np.full(shape[0] * shape[1], np.nan), self.values(block, signal)
        grid[block.pixels] = np.where(np.abs(block.values[signal]) >= self.limit(signal), np.inf, values)
        return resampled(grid.reshape(shape), self.motion(block))

    def to_json(self) -> dict[str, Any]:
        def table(rows: Mapping[Key, Floats]) -> str | None:
            return pack(np.array([[*at, *row] for at, row in rows.items()]), "<f8")

        return {
            "registered": self.registered,
            "drifts": table(self.drifts),
            "gains": table(self.gains),
            "limits": [limit if limit < np.inf else None for limit in self.limits],
            "variances": table({at: np.array([each]) for at, each in self.variances.items()}),
            "rejected": list(self.rejected),
            "restorations": [[label, each.to_json()] for (label, _), each in self.restorations.items()],
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Alignment":
        def table(text: str, width: int) -> dict[Key, Floats]:
            rows = np.array(unpack(text, "<f8", (-1,))).reshape(-1, 2 + width)
            return {(int(row[0]), int(row[1])): row[2:] for row in rows}

        limits = tuple(np.inf if limit is None else limit for limit in stored["limits"])
        drifts, gains = table(stored["drifts"], 4), table(stored["gains"], len(limits))
        restorations = {
            (label, each["signal"]): Restoration.from_json(each)
            for label, each in stored.get("restorations", ())
        }
        if "variances" in stored:
            variances = {at: float(each) for at, (each,) in table(stored["variances"], 1).items()}
        else:  # Format 2 has the part that all images share. Their own is as large.
            variances = dict.fromkeys(drifts, 2 * stored["variance"])
        return cls(
            stored["registered"], drifts, gains, limits, variances, tuple(stored["rejected"]), restorations
        )


def expected_drift(ledger: Ledger, drifts: Mapping[Key, Floats], before: int) -> Floats:
    """The first sweep's drift at each energy, and what had crept in by the latest image before a step."""
    energies = ledger.settings.energies
    latest = [block for block in current_images(ledger) if block.step < before or not block.step][-1:]
    if not latest or key(latest[0]) not in drifts:
        return np.zeros((energies.size, 2))
    first, last = next(current_steps(ledger, "sweep"), before), drifts[key(latest[0])][:2]
    visits = (
        [block for block in ledger.steps[first].blocks.values() if key(block) in drifts]
        if first < before
        else []
    )
    if not visits:
        return np.tile(last, (energies.size, 1))
    visits.sort(key=lambda block: energies[block.energy])
    means = uniform_filter1d(np.array([drifts[key(block)][:2] for block in visits]), 7, axis=0)
    near = np.transpose(
        [np.interp(energies, energies[[block.energy for block in visits]], each) for each in means.T]
    )
    return near + (last - near[latest[0].energy]) * (latest[0].step > first)


def current_images(ledger: Ledger, label: int | None = None) -> list[Block]:
    """The finished images of a region, or of any. One that was taken anew has given way to the new one."""
    return [block for blocks in stacked_images(ledger, label) for block in blocks]


def stacked_images(ledger: Ledger, label: int | None = None) -> list[list[Block]]:
    """The same, with those together that add to each other."""
    found: dict[Any, list[Block]] = {}
    for step in ledger.steps:
        regions = tuple(step.request.regions.tolist())
        if step.request.kind == "image" and (label is None or not regions or label in regions):
            for energy, block in step.blocks.items():
                at = energy, label or regions
                found[at] = [*(found.get(at, ()) if step.request.adds else ()), block]
    return list(found.values())


def current_steps(ledger: Ledger, kind: str) -> Iterator[int]:
    """The finished sweeps or checks, but for those before a sweep that replaces them."""
    first = max((index for index, step in enumerate(ledger.steps) if step.request.replaces), default=0)
    return (index for index in range(first, len(ledger.steps)) if ledger.steps[index].request.kind == kind)


def current_visits(ledger: Ledger, kind: str) -> list[Block]:
    return [block for index in current_steps(ledger, kind) for block in ledger.steps[index].blocks.values()]
