"""The tuned numbers. `python -m tests.benchmarks.calibrate` finds them again; docs/method.md lists them."""

from dataclasses import dataclass


@dataclass
class Tuning:
    #: Widens the standard error of the cube's estimate, for residuals with heavier tails than a sample shows.
    cube_margin: float = 1.45
    #: The same for a chemical map.
    map_margin: float = 1.15
    #: The probes' worth of evidence that choosing one energy uses up, where they have a say in it.
    selection: float = 4.0
    #: How much more a pixel that is unlike all probes may differ at other energies than in the images.
    novelty: float = 5.0
    #: The bound on the squared error from misplaced images, over what their standard errors imply.
    registration: float = 2.0
    #: Pixels in each visit of a sweep, over the root of the number of pixels.
    pixels: float = 0.62
    #: Lines in each visit of a sweep, over the root of the number of lines.
    lines: float = 0.34
    #: The share of a visit that is drawn afresh at each energy.
    scattered: float = 0.38
    #: The least change expected of a coefficient between neighbouring energies, over its variance.
    least_change: float = 2.0
    #: The energies on either side (a standard deviation) whose scattered readings correct a fit.
    stretch: float = 4.0
    #: The weight of species that the spectra may have missed, in the choice of energies.
    unseen: float = 0.02


TUNING = Tuning()
