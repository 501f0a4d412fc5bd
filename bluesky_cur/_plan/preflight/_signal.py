"""Checks on the `signal` argument."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._documents import DWELL, Quantity, Signals
from ...core import _checks

_OPTIONS = [
    "key", "monitor", "monitor_min", "monitor_follows_dwell", "optical_density", "i0", "elements", "channels",
    "handlers",
]  # fmt: skip
_MOST_INDICES = 2**16


def signal_names(given: Any) -> tuple[str, ...]:
    """The names of a list of signals. One signal alone has the empty name."""
    if not isinstance(given, list | tuple):
        return ("",)
    names = [each.get("name", each.get("key")) if isinstance(each, Mapping) else each for each in given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            "Each of a list of signals must be a data key, or a dict with a 'name', and their names must "
            f"differ: {given!r:.80}. To sum several keys into one signal, give {{'key': [...]}}."
        )
    return _checks.signals(tuple(names))


def checked_signal(
    given: Any, candidates: Callable[[str | None], list[str]], n_energies: int, *, free_dwell: bool = False
) -> tuple[Signals, Mapping[str, Any]]:
    """Return the quantities, and the user's handlers for detector files."""
    listed = [given]
    if isinstance(given, list | tuple):
        listed = [
            {"key": name} | {key: value for key, value in each.items() if key != "name"}
            if isinstance(each, Mapping)
            else each
            for name, each in zip(signal_names(given), given, strict=True)
        ]
    quantities, handlers = zip(*(_quantity(each, candidates, n_energies) for each in listed), strict=True)
    monitored = [each for each in quantities if each.monitor]
    if len({(each.monitor, each.monitor_min, each.monitor_follows_dwell) for each in monitored}) > 1:
        raise ValueError(
            "The signals that have a 'monitor' must have the same, and the same 'monitor_min' and "
            "'monitor_follows_dwell'."
        )
    if free_dwell and monitored and monitored[0].monitor_follows_dwell is None:
        raise ValueError(
            f"With dwell, signal must say what the monitor {monitored[0].monitor!r} does. Add "
            "'monitor_follows_dwell': True if it counts for as long as the detectors do, or False if it "
            "keeps its own exposure or reads a rate."
        )
    return Signals(list(quantities)), {spec: handler for each in handlers for spec, handler in each.items()}


def _quantity(
    given: Any, candidates: Callable[[str | None], list[str]], n_energies: int
) -> tuple[Quantity, Mapping[str, Any]]:
    if not (given is None or isinstance(given, str | Mapping)):
        raise ValueError(
            f"signal must be a data key, a dict with keys from {_OPTIONS}, or a list of those, "
            f"not {given!r:.80}."
        )
    options: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"key": given}
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise ValueError(f"signal has the unknown key {unknown[0]!r}. Use keys from {_OPTIONS}.")
    monitor, floor = options.get("monitor"), options.get("monitor_min")
    if not (monitor is None or isinstance(monitor, str)):
        raise ValueError(
            f"signal['monitor'] must be a data key, or arithmetic on data keys, not {monitor!r:.80}."
        )
    if floor is not None and not (monitor and _checks.is_number(floor) and floor >= 0):
        raise ValueError("signal['monitor_min'] must be a number, zero or more, and needs a 'monitor'.")
    follows = options.get("monitor_follows_dwell")
    if follows is not None and not (monitor and isinstance(follows, bool | np.bool_)):
        raise ValueError("signal['monitor_follows_dwell'] must be True or False, and needs a 'monitor'.")
    density = options.get("optical_density", False)
    if not isinstance(density, bool | np.bool_):
        raise ValueError(f"signal['optical_density'] must be True or False, not {density!r:.80}.")
    if density and monitor is None and options.get("i0") is None:
        raise ValueError("Optical density needs I0. Add a 'monitor' data key or an 'i0' spectrum to signal.")
    handlers = options.get("handlers") or {}
    if not isinstance(handlers, Mapping):
        raise ValueError("signal['handlers'] must be a dict from a resource's spec to its handler class.")
    quantity = Quantity(
        keys=_keys(options.get("key"), candidates(monitor)),
        monitor=monitor,
        monitor_min=None if floor is None else float(floor),
        i0=_i0(options.get("i0"), n_energies),
        optical_density=bool(density),
        elements=_indices("elements", options.get("elements")),
        channels=_channels(options.get("channels")),
        monitor_follows_dwell=None if follows is None else bool(follows),
    )
    if monitor in quantity.keys:
        raise ValueError(f"signal divides {monitor!r} by itself. Name another 'key' or another 'monitor'.")
    return quantity, handlers


def resolved(quantity: Quantity, known: Collection[str], *, free_dwell: bool) -> Quantity:
    """Return a quantity that knows the data keys in its arithmetic. A text that is a data key means that."""
    texts = [text for text in (*quantity.keys, quantity.monitor) if text is not None]
    if all(text in known or text.isidentifier() for text in texts):
        return quantity
    from ..._files._expression import Formula

    names = []
    for text in texts:
        try:
            formula = None if text in known else Formula(text, [*known, DWELL])
        except ValueError:  # A device may yet give such a key. If none can, it is refused as unknown.
            formula = None
        if formula is None or formula.names == [text]:
            names.append(text)
            continue
        if DWELL in formula.names and not (free_dwell and len(formula.names) > 1):
            raise ValueError(f"{text!r:.80} may use {DWELL} only beside a data key, in a scan with dwell.")
        if free_dwell and formula.is_ratio and text in quantity.keys:
            raise ValueError(
                f"With dwell, the signal's key must be counts, but {text!r:.80} is a ratio. Give the divisor "
                "as 'monitor', with 'monitor_follows_dwell'."
            )
        names += [name for name in formula.names if name != DWELL]
    return quantity if names == texts else replace(quantity, names=list(dict.fromkeys(names)))


def check_reading(signals: Signals, given: Any, key: str, described: Mapping[str, Any]) -> None:
    """Refuse a stepped data key whose type or shape does not suit the signals."""
    listed = given if isinstance(given, list | tuple) else [given]
    for quantity, each in zip(signals.quantities, listed, strict=True):
        _check_reading(quantity, key, described, may_sum=isinstance(each, Mapping))


def _check_reading(quantity: Quantity, key: str, described: Mapping[str, Any], *, may_sum: bool) -> None:
    shape = described.get("shape") or []
    if described.get("dtype") == "string" and not described.get("external"):
        raise ValueError(f"{key!r} is text, not a number. Choose another signal.")
    if key not in quantity.keys or not all(_checks.is_integer(size) and size > 0 for size in shape):
        return
    if not may_sum and np.prod(shape) > 1:
        raise ValueError(
            f"{key!r} is an array of shape {tuple(shape)}. Give signal={{'key': {key!r}}} to sum all of it, "
            "and add 'elements' or 'channels' to sum a part."
        )
    if not described.get("external"):
        quantity.select(key, np.empty((0, *shape)))


def _keys(given: Any, hinted: list[str]) -> list[str]:
    if given is None:
        if len(hinted) != 1:
            found = f"{len(hinted)} fields, {hinted}" if hinted else "no field"
            raise ValueError(f"signal is ambiguous: the detectors hint {found}. Name one with signal=.")
        return hinted
    keys = list(given) if isinstance(given, list | tuple) else [given]
    if not keys or not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
        raise ValueError(
            f"signal['key'] must be a data key's name, or a list of different ones: {given!r:.80}."
        )
    return keys


def _i0(given: Any, n_energies: int) -> list[float] | None:
    if given is None:
        return None
    i0 = _checks.numbers("signal['i0']", given)
    if i0.shape != (n_energies,):
        raise ValueError(
            f"signal['i0'] has shape {i0.shape}. Give one value for each of {n_energies} energies."
        )
    if not (np.isfinite(i0) & (i0 * i0[0] > 0)).all():
        raise ValueError("signal['i0'] must be finite, and above zero at every energy or below it at all.")
    return list(np.abs(i0).tolist())


def _indices(name: str, given: Any) -> list[int] | None:
    if given is None:
        return None
    _checks.not_too_many(f"signal[{name!r}]", given, _MOST_INDICES)
    indices = list(given) if isinstance(given, list | tuple | range | np.ndarray) else []
    valid = all(_checks.is_integer(index) and index >= 0 for index in indices)
    if not indices or not valid or len(set(indices)) < len(indices):
        raise ValueError(f"signal[{name!r}] must be a list of different indices from 0, not {given!r:.80}.")
    return [int(index) for index in indices]


def _channels(given: Any) -> list[int] | None:
    channels = _indices("channels", given)
    if channels is not None and (len(channels) != 2 or channels[0] > channels[1] or isinstance(given, range)):
        raise ValueError(f"signal['channels'] must be [first, last + 1], not {given!r:.80}.")
    return channels
