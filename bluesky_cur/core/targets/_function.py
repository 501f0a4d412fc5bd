"""A user's own function of a spectrum."""

import inspect
from typing import Any

import numpy as np

from .._arrays import Floats
from ._measure import Measure


class Function(Measure):
    """``function(spectrum)`` or ``function(energies, spectrum)``, which returns one number."""

    options = ("function",)
    divides = False

    @classmethod
    def check(cls, spec: dict[str, Any], energies: Floats) -> None:
        if not callable(function := spec.get("function")):
            raise ValueError(
                f"A 'function' target needs a function of a spectrum as 'function', not {function!r:.80}. "
                "A stored run keeps only its name, so give it again."
            )
        edge = 1 + np.tanh((energies - np.median(energies)) / energies.std() * 4)
        try:
            with np.errstate(all="ignore"):
                float(_called(function, energies)(edge))
        except Exception as error:
            raise ValueError(
                f"A target's function must turn a spectrum into one number: {error!r}."
            ) from error

    def prepare(self) -> None:
        self.functionals = np.eye(self.energies.size)
        self._function = _called(self.spec["function"], self.energies)

    def combine(self, linear: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = [self._value(spectrum) for spectrum in linear.T.copy()]
        return np.array([values], float)

    def amount(self, linear: Floats) -> Floats:
        return linear.std(axis=0)

    def _value(self, spectrum: Floats) -> float:
        try:
            return float(self._function(spectrum))
        except (ArithmeticError, LookupError, ValueError, RuntimeError):  # an empty pixel must not end a scan
            return np.nan


def _called(function: Any, energies: Floats) -> Any:
    try:
        inspect.signature(function).bind(energies)
    except TypeError:
        return lambda spectrum: function(energies.copy(), spectrum)
    except ValueError:  # a built-in with no signature
        pass
    return function
