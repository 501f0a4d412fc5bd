"""From a user's arguments to settings, reading the files that they name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .core import _checks
from .core._arrays import Floats
from .core._settings import Settings


def with_references(target: Any, energies: Floats) -> Any:
    """Read the references of a target, or of each of a list, where they are given as files."""
    if isinstance(target, list | tuple):
        return [with_references(each, energies) for each in target]
    if isinstance(target, Mapping) and target.get("references") is not None:
        return {**target, "references": _reference_array(target["references"], energies)}
    return target


def _reference_array(references: Any, energies: Floats) -> Any:
    if references is None or isinstance(references, np.ndarray):
        return references
    from ._files import reference_array

    return reference_array(references, energies)


def error_against(settings: Settings) -> str:
    """What a scan's errors are measured from. A fit to short dwells can be truer than a noisy full scan."""
    return "noiseless sample" if settings.dwell else "full scan"


def checked_settings(arguments: Mapping[str, Any], shape: Any, **more: Any) -> Settings:
    """The settings among the arguments of the plan or of `simulate`."""
    energies = _checks.energies(arguments["energies"])
    given = {name: arguments[name] for name in Settings.names()}
    given["references"] = _reference_array(given["references"], energies)
    given["targets"] = with_references(given["targets"], energies)
    return Settings.checked(energies, shape, **given, **more)
