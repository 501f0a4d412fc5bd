"""The samples: two measured cubes, and mixtures of measured standards. All come from BLUESKY_CUR_DATA."""

import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from bluesky_cur import read_cube
from bluesky_cur._cli._noiseless import Noiseless

FILES = {"DS4": "DS4.hdf5", "ALS": "als_71214078.hdf5"}
#: What a mixture's thickest pixel counts above the edge at the full dwell, and the background's share.
COUNTS, BACKGROUND = 3000, 0.03
MIXTURE_SHAPE = (50, 50)


def data_file(name):
    folder = os.environ.get("BLUESKY_CUR_DATA")
    if not (folder and Path(folder, name).exists()):
        raise SystemExit(f"Set BLUESKY_CUR_DATA to a folder that holds {name}.")
    return Path(folder, name)


@cache
def recorded(name):
    """A cube as it was measured. ALS is optical density."""
    return read_cube(data_file(FILES[name]))


@cache
def noiseless(name):
    """The leading components of a cube, and the photons that give its noise."""
    return Noiseless.of_scan(recorded(name))


def standards(element):
    """The energies, and three species' normalised spectra as (energy, species)."""
    table = np.loadtxt(data_file(f"standards/{element}.csv"), delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:]


def mixture(energies, spectra):
    """Particles that cover 60% of the field, with domains of each species a few pixels wide."""
    rng = np.random.default_rng(0)

    def field(width):
        smooth = ndimage.gaussian_filter(rng.standard_normal(MIXTURE_SHAPE), width)
        return smooth / smooth.std()

    height = field(3)
    thickness = np.sqrt(np.maximum(height - np.quantile(height, 0.4), 0))
    abundances = np.exp([2 * field(2) for _ in spectra.T])
    amounts = abundances / abundances.sum(axis=0) * thickness / thickness.max()
    cube = np.maximum(BACKGROUND + np.tensordot(spectra, amounts, 1), 0)
    return Noiseless(cube, energies, COUNTS, transmission=False)
