"""The sample in a simulated microscope: a full scan, or one that is made up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sim_devices import PhotonSource, SimSource, phantom

from .._files import Cube
from .._view._wording import significant
from ..core._arrays import Floats
from ..core._settings import Settings
from ._align import straightened

_COMPONENTS = 5
#: A made-up sample's photons in the full dwell, and its species, where they are not given.
PHOTONS, SPECIES = 10_000, 3
#: A phantom's edge, and the least span that shows its features, in eV.
_EDGE, _SPAN = 7120.0, 120.0
#: What a phantom's spectra have below their edge, in edge steps.
_BACKGROUND = 0.03


@dataclass(frozen=True, eq=False)
class Noiseless:
    """What a reading gives on average.

    `photons` are those of the full dwell: where `cube` is 1, or in transmission in the open beam. With none,
    `cube` is replayed.
    """

    cube: Any
    energies: Floats
    photons: float | None = None
    transmission: bool = False

    @classmethod
    def of_scan(cls, scan: Cube, photons: float | None = None) -> "Noiseless":
        """Its leading components. Small shifts would fill those, and taking them out smooths the noise.

        So the sample comes from the straightened stack, and the photons from the stack as it is.
        """
        cube, energies, transmission = scan.values, scan.energies, scan.quantity == "optical density"
        options: dict[str, Any] = {"transmission": transmission, "components": _COMPONENTS}
        try:
            photons = photons or PhotonSource(cube, energies, **options).photons
        except ValueError:
            raise ValueError(
                "this cube shows no noise to tell its photons from. Give --count-rate."
            ) from None
        clean = PhotonSource(straightened(cube), energies, photons=photons, **options).clean
        return cls(clean, energies, photons, transmission)

    @classmethod
    def made_up(cls, settings: Settings, photons: float | None, transmission: bool) -> "Noiseless":
        """A film on this grid, whose energies ascend. It is mixed from the references, or else iron-like."""
        target = settings.targets[0] if settings.targets else {"kind": "edge"}
        references = target.get("references", settings.references)
        if references is None and target["kind"] != "edge":
            raise ValueError("only an edge can be planned without spectra. Name some with --references.")
        sample = phantom(
            (settings.energies.size, *settings.shape),
            energies=_about_the_edge(settings.energies, target.get("edge")),
            species=SPECIES if references is None else len(references[0]),
            counts=None,
            lazy=True,
            transmission=transmission,
        )
        if references is not None:
            sample = replace(sample, references=_normalised(np.array(references)))
        return cls(sample.clean, settings.energies, photons or PHOTONS, transmission)

    def source(self, **conditions: Any) -> SimSource:
        if self.photons is None:
            return SimSource(self.cube, self.energies, **conditions)
        counting: dict[str, Any] = {"photons": self.photons, "transmission": self.transmission}
        return PhotonSource(self.cube, self.energies, components=None, **counting, **conditions)

    def variance(self, values: Floats) -> Floats:
        """That of readings of these values, at the full dwell."""
        return (np.exp(values) if self.transmission else values.clip(0)) / (self.photons or np.inf)

    @property
    def note(self) -> str:
        if self.photons is None:
            return (
                "A replayed entry reads the same each time, so errors are against this cube, its noise "
                "included. At a beamline, and with --free-dwell, they are against the sample without noise."
            )
        where = "in the open beam" if self.transmission else "per unit of signal"
        return (
            f"Every reading counts fresh photons, {significant(self.photons)} {where} at the full dwell. "
            "Errors are against the sample without noise."
        )


def _about_the_edge(energies: Floats, window: Any) -> Floats:
    """Move a list to a phantom's edge. That is put in `window`, or else where the list is finest."""
    steps = np.diff(energies)
    fine = energies[:-1][steps <= 1.5 * np.quantile(steps, 0.2)]
    edge = np.quantile(fine, 1 / 3) if window is None else np.mean(window)
    return _EDGE + (energies - edge) * max(_SPAN / float(np.ptp(energies)), 1.0)


def _normalised(spectra: Floats) -> Floats:
    """With an edge step of 1, from the first tenth of the energies to the last."""
    pre, *_, post = (part.mean(axis=0) for part in np.array_split(spectra, min(10, len(spectra))))
    if not (post > pre).all():
        raise ValueError("a reference does not rise across its edge, so no sample can be made of it.")
    return np.maximum((spectra - pre) / (post - pre) + _BACKGROUND, 0)
