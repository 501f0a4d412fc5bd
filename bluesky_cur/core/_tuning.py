"""The numbers that move a bound or a decision, and that no formula gives. Errors here are squared."""

# The model

#: The denoiser's finer Gaussian width, in pixels: the least that averages a pixel with its neighbours.
SMOOTHING = 0.7
#: The prior size of an image's coefficient. A spectrum is mostly a mixture of its neighbours in energy.
RIDGE = 0.5
#: The spline's roughness is pooled over a Gaussian of this many visited energies. One alone shows it poorly.
ROUGHNESS_WIDTH = 1.5
#: The share of the mean roughness that is added wherever there is signal: a stretch may only look flat.
ROUGHNESS_FLOOR = 0.05
#: The share of the probes' noise that the spline smooths over. A fitted value has less noise than they do.
SPLINE_SMOOTHING = 0.2

# The bound

#: Multiplies the probes' standard error. Errors have heavier tails than a sample shows, and the scan stops
#: at the first bound that is low enough.
MARGIN = 1.3
#: The relative variance of the spline's own variances, which rest on a few energies each.
SPLINE_VARIANCE = 0.2
#: The estimate is at least this share of what the images' noise and the fit are known to cause.
LEAST_ESTIMATE = 0.7
#: The share of the probes, and of a map's intervals, that goes by leverage. Smoothing and the ridge pull
#: unusual pixels toward the rest.
UNUSUAL_SHARE = 0.3
#: A pixel's leverage, or an energy's squared surprise, stands out at this many times that of the others.
STANDS_OUT = 8.0
#: The same for a pixel's difference from its surroundings. It only widens intervals, so it can be lower.
GRAIN_STANDS_OUT = 5.0

# Drift and change

#: The prior probability of each kind of drift. Together they stay under the usual risk, so a field too small
#: to show any shift is trusted.
DRIFT_PRIOR = 0.003
#: The same for each kind of change. With less, one that the readings only hint at would count for too little.
CHANGE_PRIOR = 0.3
#: How much damage, and a change with time, are taken to differ from place to place, as shares of themselves.
UNEVEN_DAMAGE, UNEVEN_REACTION = 0.35, 0.9
#: How often a test may name a fault that is not there.
FALSE_ALARM = 0.003
#: A reading under this share of what is expected is dark, as when the beam is lost.
DARK = 0.15
#: Two visits conflict if they differ by more than noise and this share of the signal, beyond a gain.
CONFLICT = 0.1

# The planner

#: The first images' dwell, as a share of the full one: enough for a first map, and for a goal that is loose.
OPENING_DWELL = 0.2
#: A new species can pass for a mixture in fewer images.
FEWEST_IMAGES = 3
#: The first panel's least size. With fewer units the margin is wide, and rare pixels are missed.
PANEL_PIXELS, PANEL_LINES = 64, 8
#: A probe's noise in a map, over the goal. More widens the margin, and less is dose spent for nothing.
PROBE_NOISE = 0.12
#: A probe's dose, as a share of a full scan's, for which one sweep plans at most.
PANEL_DOSE = 0.18
#: The widest gap near the edge, in widths of the core hole. A peak in its middle shows a fifth at its ends.
WIDEST_GAP = 2.0
#: The widest gap further above the edge, in inverse angstroms. The first shells' wiggles take 0.8 or more.
WIDEST_STEP_IN_K = 0.7
#: A route's cost is dose**w * seconds**(1 - w). Beam time is what is scarcest.
DOSE_WEIGHT = 0.3
#: Most scans end within this many steps. One that has not is stalling, and its routes must gain more.
USUAL_STEPS = 14
#: With no goal, the scan ends when doubling its cost would take less than this share off the bound.
LEAST_GAIN = 0.3
