"""The finished outcome, as the nest of values and arrays that the stream ``cur_model`` holds."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..core._outcome import Figures, MapOutcome, Outcome, SignalOutcome
from ..core.change import Damage
from ..core.instrument import Alignment
from ..core.model import Model

Stored = Mapping[str, Any]


def stored_outcome(outcome: Outcome) -> dict[str, Any]:
    alignment = outcome.alignment
    return {
        "steps": outcome.steps,
        "signals": [_stored_signal(each) for each in outcome.signals],
        "maps": {
            name: _fields(each) | {"figures": asdict(each.figures)} for name, each in outcome.maps.items()
        },
        "alignment": {
            "registered": alignment.registered,
            "visits": np.array(list(alignment.drifts), np.intp).reshape(-1, 2),
            "drifts": np.array(list(alignment.drifts.values()), float).reshape(-1, 4),
            "limits": alignment.limits,
        },
        "damage": outcome.damage.to_json(),
    }


def outcome_from(stored: Stored) -> Outcome:
    alignment = stored["alignment"]
    visits = [(step, energy) for step, energy in alignment["visits"].tolist()]
    drifts = dict(zip(visits, alignment["drifts"], strict=True))
    return Outcome(
        stored["steps"],
        Alignment(alignment["registered"], drifts, tuple(alignment["limits"])),
        tuple(_signal_from(each) for each in stored["signals"]),
        {
            name: MapOutcome(**each | {"figures": Figures(**each["figures"])})
            for name, each in stored["maps"].items()
        },
        Damage.from_json(stored["damage"]),
    )


def _stored_signal(signal: SignalOutcome) -> dict[str, Any]:
    return _fields(signal) | {
        "models": {int(label): _fields(model) for label, model in signal.models.items()},
        "figures": asdict(signal.figures),
        "regions": {int(label): asdict(figures) for label, figures in signal.regions.items()},
    }


def _signal_from(stored: Stored) -> SignalOutcome:
    nested: dict[str, Any] = {
        "models": {int(label): Model(**model) for label, model in stored["models"].items()},
        "figures": Figures(**stored["figures"]),
        "regions": {int(label): Figures(**figures) for label, figures in stored["regions"].items()},
    }
    return SignalOutcome(**{**stored, **nested})


def _fields(value: Any) -> dict[str, Any]:
    """Unlike `asdict`, this copies no array."""
    return {item.name: getattr(value, item.name) for item in fields(value)}
