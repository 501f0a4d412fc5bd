"""From a user's arguments to settings, reading the files that they name."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from textwrap import indent
from typing import Any, TypeVar

import numpy as np

from .core import _checks
from .core._arrays import Floats
from .core._settings import Settings

#: What a scan's errors are measured from: what a reading gives on average.
ERROR_AGAINST = "noiseless sample"
_Function = TypeVar("_Function", bound=Callable[..., Any])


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


def checked_settings(given: Mapping[str, Any], energies: Any, shape: Any, **more: Any) -> Settings:
    """The settings that a plan or `simulate` was given."""
    for name in given.keys() - Settings.names():
        like = "".join(f" Did you mean {each!r}?" for each in get_close_matches(name, Settings.names(), 1))
        raise TypeError(f"There is no keyword {name!r}.{like}")
    energies = _checks.energies(energies)
    read = {
        "references": _reference_array(given.get("references"), energies),
        "targets": with_references(given.get("targets"), energies),
    }
    return Settings.checked(energies, shape, **{**given, **read}, **more)


def takes_settings(function: _Function) -> _Function:
    """Spell out a function's ``**settings`` in its signature and its help, which servers read too."""
    own = inspect.signature(function)
    *parameters, rest = own.parameters.values()
    annotations, described = function.__annotations__, []
    del annotations[rest.name]
    for name in Settings.names():
        declared = Settings.__dataclass_fields__[name].metadata
        default, annotations[name] = declared["keyword_default"], declared["takes"]
        parameters.append(
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=annotations[name])
        )
        kind = inspect.formatannotation(annotations[name])
        described.append(
            f"{name} : {kind}, optional\n{indent(inspect.cleandoc(declared['about']), '    ')}\n"
        )
    vars(function)["__signature__"] = own.replace(parameters=parameters)
    function.__doc__ = (inspect.getdoc(function) or "").replace(f"**{rest.name}\n", "".join(described))
    return function
