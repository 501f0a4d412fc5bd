"""A detector that gives every element at each exposure."""

from typing import Any

from ._fields import data_key, reading
from ._ophyd_devices import Detector


class FluorescenceDetector(Detector):
    """Reads each of the beamline's signals, under that signal's own name."""

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": list(self._replay.signals)}

    def read(self) -> dict[str, Any]:
        return {name: reading(self._replay, name) for name in self._replay.signals}

    def describe(self) -> dict[str, Any]:
        return {name: data_key(name) for name in self._replay.signals}
