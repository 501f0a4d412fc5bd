"""A simulated microscope that counts photons, for a scan that chooses its dwell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._lazy_cube import Floats, LazyCube
from ._noiseless import leading_components, photons_of
from ._phantom import Sample
from ._source import SimSource


class PhotonSource(SimSource):
    """A `SimSource` that counts fresh photons at each reading, for as long as it is asked to.

    Readings are on the cube's scale at any dwell: a rate, or an optical density.

    Parameters
    ----------
    sample : Sample or array (energy, y, x)
        A phantom, or a measured cube.
    energies : array, optional
        Those of a measured cube.
    photons : float, optional
        Counted in `full_dwell` where the cube is 1, or in transmission where it is 0. By default as many as
        give the sample's own noise.
    transmission : bool, optional
        Whether the cube is an optical density. A phantom knows; of an array, the default is that it is not.
    components : int or None
        This many leading components of a measured cube are the sample, and the rest is its noise.
        With None the cube has no noise, and `photons` is needed.
    monitor, **conditions
        Those of `SimSource`, among them `full_dwell` and `read_noise`.

    Attributes
    ----------
    clean : array (energy, y, x)
        The sample without noise, before any beam.
    energies, photons, transmission
        As given or found.
    """

    def __init__(
        self,
        sample: Sample | ArrayLike,
        energies: ArrayLike | None = None,
        *,
        photons: float | None = None,
        transmission: bool | None = None,
        components: int | None = 5,
        monitor: bool = False,
        **conditions: Any,
    ) -> None:
        if refused := [name for name in ("counts", "i0") if name in conditions]:
            raise ValueError(f"a PhotonSource takes photons and transmission, and no {refused[0]}")
        if photons is not None and not 0 < photons < np.inf:
            raise ValueError("photons must be finite and positive")
        if isinstance(sample, Sample):
            self.transmission = sample.transmission if transmission is None else transmission
            noisy, self.clean, kept = sample.cube, sample.clean, 0
            energies = sample.energies if energies is None else energies
        elif energies is None:
            raise ValueError("a cube needs its energies")
        else:
            self.transmission, kept = bool(transmission), components or 0
            noisy = self.clean = sample if isinstance(sample, LazyCube) else np.asarray(sample, float)
            if components is not None:
                self.clean = leading_components(np.asarray(noisy), components)
                self.clean = self.clean if self.transmission else np.maximum(self.clean, 0)
        self.energies = np.array(energies, float)
        self.photons = photons or photons_of(noisy, self.clean, self.transmission, kept)
        i0 = np.ones(self.clean.shape[:1]) if self.transmission else None
        super().__init__(self.clean, energies, i0=i0, monitor=monitor, counts=self.photons, **conditions)

    def read(self, energy_index: int, y: ArrayLike, x: ArrayLike, dwell: float | None = None) -> Any:
        """Move to an energy and expose each place `y`, `x` for `dwell` seconds, by default `full_dwell`."""
        self._replay.count_for(self._replay.conditions.full_dwell if dwell is None else dwell)
        return super().read(energy_index, y, x)

    def _normalised(self, counted: Floats, incident: Floats | float) -> Floats:
        if self.transmission:
            # Half a photon more keeps a reading of none finite, and cancels most of the logarithm's bias.
            counted = np.where(incident, np.maximum(counted, 0) + 0.5 / self.photons, np.nan)
        return super()._normalised(counted, incident)
