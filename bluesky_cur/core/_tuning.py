"""The numbers that move a bound or a decision, and cannot be derived.

`python -m tests.benchmarks.calibrate` tries each of them lower and higher. Errors are squares, and dwells are
shares of the full one. Widths along energy are in visited energies.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    # The bound
    #: Widens the sampling margin: errors have heavier tails than a sample shows, and each step looks again.
    margin: float = 1.35
    #: Widens each pixel's interval in a map.
    interval: float = 1.05
    #: The errors allowed for at an unlike pixel, for each unit of its distance beyond `unlike`.
    novelty: float = 5.0
    #: The distance from which a pixel is unlike those read, and the mean distance from which a line is.
    unlike: float = 8.0
    layer: float = 3.0
    #: How fast a pixel's expected error grows with its distance.
    leverage: float = 0.5
    #: The pixels along a line whose errors are taken to be alike.
    along: int = 8
    #: Multiplies the error that the images' shifts are expected to cause.
    registration: float = 1.2
    #: The variance of a shift that chemistry passes for, over that which an image's parts show.
    misled: float = 3.0
    #: Small shifts are believed if their effect is this many times that of their errors.
    real_shift: float = 3.0
    #: With fewer independent probes there is no bound, and with fewer images no stop.
    fewest_probes: int = 4
    fewest_images: int = 4

    # The fit
    #: The prior variance of an image's coefficient, and the power by which it falls with their number.
    coefficients: float = 0.5
    crowding: float = 2.0
    #: The prior size of a spectrum common to all pixels, over the images' level.
    background: float = 0.1
    #: The least variance of a coefficient's step to the next energy, over that of the coefficient.
    least_change: float = 0.7
    #: The widths over which variances are averaged, errors are, and scattered readings correct the fit.
    nearby: float = 4.0
    close: float = 0.8
    stretch: float = 6.0
    #: How many pixels of pure noise may be taken for grains, and left unsmoothed.
    sharp: float = 0.1

    # The noise
    #: Entries read twice: the fewest from which noise is learned, and the number asked for.
    fewest_pairs: int = 8
    pairs: int = 128
    #: A pair that differs by this many variances holds a spike.
    spike: float = 40.0
    #: The chi-square that other kinds of noise must gain over shot noise alone.
    other_noise: float = 15.0

    # Faults
    #: Readings disagree at this many times their expected error, if that is this share of the signal too.
    disagrees: float = 6.0
    matters: float = 0.03
    #: A smaller lag of points behind images, in pixels, is left to the probes.
    least_lag: float = 0.1
    #: A visit first finds a moving sample if its misplacement would otherwise take this share of the goal.
    placed: float = 0.5
    #: By how many pixels a check may miss a moving sample.
    slack: float = 0.2
    #: The significance at which a wandering beam is suspected, and at which it is taken as shown.
    suspect: float = 0.1
    false_alarm: float = 0.003
    #: A change enters the bound once it makes the readings this many times likelier.
    hint: float = 2.0
    #: The share by which a correction may be wrong, as when its law is.
    misjudged: float = 0.1
    #: The same for the size of a change that was not corrected.
    unmended: float = 0.4
    #: By lines, the evidence of damage is divided by this.
    by_lines: float = 10.0
    #: A scan gives up when a change takes this share of a goal, and looks closer at half of that.
    ruin: float = 0.6
    #: A whole spectrum takes no more than this share of a critical dose.
    tolerable: float = 0.5
    #: A scan ends when the mean dose is this many times that.
    burnt: float = 3.0
    #: A flash is at least this share of the top of its pixel's spectrum, and of the mean one.
    flash: float = 0.25
    #: A check's pixels; the energies of a short one; and those of one that looks into a suspect beam.
    check_pixels: int = 20
    short_check: int = 3
    long_check: int = 20
    #: After a break, a check reads this many times as many places again, all over the field.
    across: int = 3
    #: A suspect beam is looked into if it makes this share of a bound.
    beam_share: float = 0.05
    #: A moving sample is given up if doubling the cost would cover less than this share of the way.
    lock: float = 0.5

    # The opening
    #: The scout's dwell, and the most that it or a check may take of any limit.
    scout: float = 0.1
    opening: float = 0.05
    #: A visit's pixels or lines, over the root of their number in the field; and its fewest pixels.
    pixels: float = 0.62
    lines: float = 0.34
    fewest_pixels: int = 26
    #: The share of the first sweep that is scattered: if it visits all energies, and if it skips some.
    scattered: float = 0.38
    skip_scattered: float = 0.55
    #: The first sweep's size if a prior has mapped the field.
    with_prior: float = 0.65
    #: With a free dwell: the first sweep's dose, over that of usual visits as quiet as the goal; and its
    #: pixels, over the usual number.
    pilot: float = 0.45
    shallow: float = 4.0
    #: The threshold that the opening assumes where there is none.
    nominal: float = 0.03
    #: The peak dose that whole spectra may take where the mean is low.
    spare: float = 0.15
    #: A scattered probe's chance to fall on an earlier whole spectrum, over that for a fresh pixel as large.
    used: float = 0.3

    # Skipping energies
    #: The first pass's energies, over the root of their number; and its time exposing, over that moving.
    coarse: float = 1.5
    beside_moves: float = 0.25
    #: The second pass: its size over the first's, its probes' noise over the goal, the most that it takes
    #: of the time left, and the share of the goal that it leaves to the gaps.
    second: float = 1.5
    second_noise: float = 0.4
    second_time: float = 0.55
    gaps: float = 0.3
    #: The energies that a later pass draws by chance, and more for each that it visits for certain.
    drawn: int = 12
    more_drawn: float = 0.25
    #: The power by which a gap's error grows with its widths, and the relative variance among gaps.
    narrow: float = 1.5
    uneven: float = 2.0
    #: The narrowest peak near an edge, in eV, over the root of the edge's energy.
    core_hole: float = 0.0155
    #: By how many of those widths such a peak may lie below the edge's foot.
    pre_edge: float = 12.0
    #: The share of a map's error that the energies of its sweeps must hold.
    needed: float = 0.95

    # The forecast
    #: The strength of species that no spectrum has shown, and the least share of the error left to them.
    unseen: float = 0.02
    doubt: float = 0.25
    #: The share of each energy's error that may be of a species which differs only thereabouts.
    anywhere: float = 0.1
    #: How well an image of a moving sample shows that an error is not for want of it, as a variance.
    cured: float = 0.1
    #: How much of a narrow peak's error an image beside it leaves.
    beside: float = 0.01
    #: The share of an image's noise that denoising is expected to leave.
    smooth: float = 0.5
    #: The share of a goal that the estimate will take up at the end.
    aim: float = 0.75
    #: The power by which the fit's error grows with the number of images.
    dilution: float = 0.5
    #: The share of the allowance for unlike pixels that measuring them leaves.
    picked: float = 0.02
    #: With no goal, how much the bound's width counts beside the error.
    unaimed: float = 0.2

    # The choice
    #: With a free dwell and costs, how much dose counts beside time.
    dose_weight: float = 0.25
    #: Each image adds this share to a route's cost, and a sweep as much as so many images.
    step: float = 0.02
    sweep_steps: float = 5.0
    #: A route must be forecast to beat the goals by this share.
    hope: float = 0.03
    #: A sweep goes first if this share of its gain for the cost beats the best image's...
    sweep_first: float = 0.2
    #: ...or if it is the second, and no more than so many of the fewest images are still to come.
    teach: int = 2
    #: The most dose of a sweep that goes before images, over the dose so far.
    stake: float = 1.0
    #: On a moving sample, a sweep is due after so many images in a row.
    patience: int = 4
    #: An image's least and greatest dwell, over that of all the images so far.
    least_image: float = 0.15
    growth: float = 4.0
    #: With no goal in reach, doubling the cost must cover this share of the way; and the error is low
    #: enough at this factor above the noise.
    pays: float = 0.3
    near_floor: float = 1.2
    #: Unlike pixels are measured, and glitches reported, if they make this share of a bound; and pixels also
    #: if they exceed this many errors.
    worth: float = 0.03
    strange: float = 50.0


TUNING = Tuning()
