"""A source that counts photons, and keeps a beamline's time apart from the scan's own account."""

import numpy as np

#: Seconds, all assumed.
NANOPROBE = {"dwell": 0.01, "point_move": 0.05, "line_turnaround": 0.3, "energy_move": 10.0}
STXM = {"dwell": 0.01, "point_move": 0.02, "line_turnaround": 0.2, "energy_move": 2.0}
MICROPROBE = {"dwell": 0.01, "point_move": 0.7, "line_turnaround": 5.5, "energy_move": 2.0}
DWELL = {"full": 0.01, "min": 1e-4, "max": 0.1}


class Beamline:
    """Each change of energy is a move, and so is one that only takes up backlash.

    Each stretch of neighbours along x is flown or stepped, whichever is quicker. A second exposure of a place
    needs no move.
    """

    def __init__(self, sample, costs, seed):
        self._source = sample.source(seed=seed, full_dwell=DWELL["full"])
        self._costs, self._energy, self._seconds = costs, None, 0.0
        self.shape = self._source.shape

    def read(self, energy, y, x, dwell=DWELL["full"]):
        self._seconds += self._costs["energy_move"] * (energy != self._energy) + dwell * y.size
        self._energy = energy
        dy, dx = np.diff(y, prepend=np.inf), np.diff(x, prepend=np.inf)
        moves = (dy != 0) | (dx != 0)
        begins = moves & ((dy != 0) | ~np.isclose(dx, 1))
        stepped = np.bincount(np.cumsum(begins), moves) * self._costs["point_move"]
        self._seconds += np.minimum(stepped, self._costs["line_turnaround"]).sum()
        return self._source.read(energy, y, x, dwell)

    def images(self, energies, dwell):
        """Whole images, (image, pixel), at ascending energies. The first is approached from below."""
        y, x = np.indices(self.shape[1:], float).reshape(2, -1)
        if energies[0] > 0:
            self.read(energies[0] - 1, y[:0], x[:0])
        return np.array([self.read(energy, y, x, dwell) for energy in energies])

    @property
    def spent(self):
        dose = self._source.dose
        return {"minutes": self._seconds / 60, "dose": dose.mean(), "peak": dose.max()}
