"""The final fit, in a form from which the cube can be rebuilt without this package."""

from collections.abc import Iterator
from typing import Any

from ..core._record import Record
from ..core.instrument import stacked_images
from ._streams import MODEL, MODEL_EXTRA, pack_values

#: The energy index of the offset, and the source of a prior's map.
OFFSET = FROM_PRIOR = -1


def model_rows(record: Record) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the stream and the columns of each event of the model."""
    outcome, settings, fitted = record.outcome, record.settings, record.ledger.copy(closed=True)
    fitted.steps = fitted.steps[: outcome.steps]
    streams: dict[str, list[dict[str, Any]]] = {MODEL: [], MODEL_EXTRA: []}
    for signal, each in enumerate(outcome.signals):
        for label, model in each.models.items():
            energies = [blocks[0].energy for blocks in stacked_images(fitted, label)]
            maps = [(source, energy) for source in range(len(settings.signals)) for energy in energies]
            maps += [(FROM_PRIOR, index) for index in range(len(model.coefficients) - len(maps))]
            rows = zip([(signal, OFFSET), *maps], [model.offset, *model.coefficients], strict=True)
            for (source, index), values in rows:
                own = signal == source == 0 and label == min(each.models)
                streams[MODEL if own else MODEL_EXTRA].append({
                    "cur_signal": signal,
                    "cur_region": label,
                    "cur_source": source,
                    "cur_energy_index": index,
                    "cur_packed": pack_values(values),
                })  # fmt: skip
    for stream, found in streams.items():
        for row in found:
            yield stream, {"cur_step": outcome.steps - 1, "cur_rows": len(found), **row}
