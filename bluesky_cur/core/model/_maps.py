"""The maps of which a region's cube is a combination. Stored runs depend on this: do not change the sums."""

import numpy as np

from .._arrays import Bools, Floats, Ints
from ..instrument import Alignment, filled, stacked_images
from ..measurements import Block, Ledger

_CHUNK = 65536


def shares(blocks: list[Block]) -> list[tuple[Block, float]]:
    """Images of one energy count by their dwell."""
    return [(block, block.dwell / sum(each.dwell for each in blocks)) for block in blocks]


class Maps:
    """Each signal's corrected images, signal by signal, then a prior's maps. Columns are `pixels`."""

    def __init__(self, ledger: Ledger, alignment: Alignment, label: int) -> None:
        settings, self.stacks = ledger.settings, stacked_images(ledger, label)
        self.label, self.pixels, self.shape = label, settings.regions[label], settings.shape
        self.energies: Ints = np.array([blocks[0].energy for blocks in self.stacks], np.intp)
        self.n_images = len(self.stacks) * len(settings.signals)
        earlier = ledger.prior.maps if ledger.prior is not None and ledger.prior.maps is not None else ()
        self.values: Floats = np.empty((self.n_images + len(earlier), self.pixels.size))
        for row in range(self.n_images):
            signal, blocks = row // len(self.stacks), self.stacks[row % len(self.stacks)]
            self.values[row] = sum(
                alignment.image(block, signal, self.shape).ravel()[self.pixels] * share
                for block, share in shares(blocks)
            )
        for row, one in enumerate(earlier, self.n_images):
            self.values[row] = filled(one.reshape(settings.shape)).ravel()[self.pixels]

        #: The pixels that have a value in the cube.
        self.valid: Bools = ~ledger.excluded[self.pixels] & ~np.isnan(self.values).any(axis=0)
        images = self.values[: self.n_images]
        #: Those of them that saturated, or were outsize, in some image. The other images fill that in.
        self.patched: Bools = self.valid & np.isinf(images).any(axis=0)
        #: Whether some did so in every image, and have no value.
        self.blinded = bool(self.patched.any() and np.isinf(images[:, self.patched]).all(axis=0).any())
        if self.patched.any():
            self.valid &= ~np.isinf(images).all(axis=0)
            self.patched &= self.valid
            self._patch(images)
        self.values[:, ~self.valid] = 0

    @property
    def independent(self) -> int:
        """How many maps one signal has: its images, and a prior's."""
        return self.energies.size + len(self.values) - self.n_images

    def rows(self, signal: int) -> slice:
        return slice(signal * self.energies.size, (signal + 1) * self.energies.size)

    def regressors(self, signal: int) -> Ints:
        """The rows on which one signal's cube is fitted."""
        return np.r_[self.rows(signal), self.n_images : len(self.values)]

    def gram(self, weights: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The weighted second moments of these maps and a constant 1."""
        gram = np.zeros((len(self.values[rows, :0]) + 1,) * 2)
        for start in range(0, self.pixels.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            values = np.vstack([self.values[rows, part], np.ones(weights[part].size)])
            gram += (values * weights[part]) @ values.T
        return gram

    def _patch(self, images: Floats) -> None:
        whole = images[:, self.valid & ~self.patched]
        gram, columns = whole @ whole.T, np.flatnonzero(self.patched)
        patterns, which = np.unique(np.isinf(images[:, columns]), axis=1, return_inverse=True)
        for index, lost in enumerate(patterns.T):
            part = columns[which.ravel() == index]
            weights = gram[np.ix_(lost, ~lost)] @ np.linalg.pinv(gram[np.ix_(~lost, ~lost)], 1e-10)
            images[np.ix_(lost, part)] = weights @ images[np.ix_(~lost, part)]
