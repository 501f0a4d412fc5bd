"""preview: what each threshold or tolerance would cost on an earlier full scan."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from math import isfinite, sqrt

from tqdm import tqdm

from .._view._wording import counted, duration, percent
from ._comparison import matches, say_comparison, time_range
from ._counting_rivals import CountingRivals
from ._goals import Goal, Threshold, Tolerance
from ._noiseless import REPLAYED, Noiseless
from ._options import conditions, describe_conditions, scan_options
from ._parser import COSTS
from ._pictures import plot_path, save
from ._preview_plot import plot
from ._rivals import Rivals
from ._rough import beam_time, rough_preview
from ._source import read_source
from ._terminal import say, say_table
from ._trials import AFFORDABLE, Rehearsal, Trial, choose_limits, suggest, typical
from ._truth import squared_norms

#: If less of the norm than this varies with energy, the total error says little about the chemistry.
_LITTLE_CONTRAST = 1 / 3


def preview(args: Namespace) -> None:
    if (args.source is None) == (args.grid is None):
        raise ValueError("give either a full scan, or --grid with --energies and your beamline's costs.")
    if args.tolerances and not args.targets:
        raise ValueError("--tolerances are those of a map; name it with --target.")
    if args.max_time and not any(getattr(args, name) for name in COSTS):
        raise ValueError(
            "a preview has no clock, so --max-time needs the costs. Give --dwell and --energy-move."
        )
    if args.grid is not None:
        return rough_preview(args)
    if args.count_rate or args.transmission:
        raise ValueError("--count-rate and --transmission go with --grid. A full scan shows its own.")
    cube, name = read_source(args)
    options, settings = scan_options(args, cube.energies, cube.values.shape[1:], cube)
    path = plot_path(args.output, f"{name}-preview", args.overwrite)
    costs = settings.prices
    describe_conditions(args)

    goal: Goal = Threshold(args.metric)
    given = args.thresholds or args.tolerances
    if settings.targets and not args.thresholds:
        goal = Tolerance(settings.targets)
    noiseless = Noiseless.of_scan(cube, args.photons) if settings.dwell else None
    say(f"Note: {noiseless.note if noiseless else REPLAYED}")
    truth = noiseless.cube if noiseless else cube.values
    run = partial(
        Rehearsal(truth, cube.energies, options, conditions(args), noiseless).trial, goal, seeds=args.seeds
    )
    converged = run(None)
    limits = set(given or choose_limits(goal, converged))
    if settings.targets and not given and (own := settings.targets[0].get("tolerance")):
        limits.add(own)
    progress = tqdm(
        sorted(limits, reverse=True), "Simulating", unit=f" {goal.name}s", leave=False, disable=None
    )
    trials = [run(limit) for limit in progress]

    title = f"{name}: {goal.subject}, {args.unit} spectra, {counted(args.seeds, 'scan')} at each {goal.name}"
    say()
    say(title)
    _say_trials([*trials, converged], goal)
    say()
    suggested, noise_floor = suggest(trials), typical(converged.noise_floor)
    scoring = goal.scoring(truth, cube.energies)
    rivals = (
        CountingRivals(noiseless, settings.dwell, costs, **scoring)
        if noiseless and settings.dwell
        else Rivals(truth, cube.energies, costs, **scoring)
    )
    compared = suggested or converged
    others = matches(compared, rivals) if isfinite(typical(compared.error)) else None
    rows = [("Full scan's noise", goal.error(noise_floor))] if noise_floor > 0 else []
    rows += [("Suggested", _suggestion(suggested, goal)), *beam_time(settings)]
    if path is not None:
        save(plot(trials, goal, suggested, noise_floor, rivals, title), path, args.overwrite)
        rows.append(("Plot", str(path)))
    say_table(rows, "<<")
    if others:
        say()
        say_comparison(compared, goal, *others)
        if conditions(args):
            say("They were also given a still sample and a steady beam.")
    norms = squared_norms(cube.values)
    flat = norms["contrast"] < _LITTLE_CONTRAST**2 * norms["total"]
    if flat and isinstance(goal, Threshold) and args.metric == "total":
        share = sqrt(norms["contrast"] / norms["total"])
        say(f"Note: Only {share:.0%} of this cube's norm varies with energy. Consider --metric contrast.")


def _say_trials(trials: Sequence[Trial], goal: Goal) -> None:
    columns = "dose", "highest", "beam time", "range", "true error", "highest", "peak dose", "stop reason"
    rows = [[goal.name, *columns]]
    for trial in trials:
        rows.append(
            [
                "none" if trial.limit is None else goal.limit(trial.limit),
                percent(typical(trial.dose)),
                percent(trial.dose.max()),
                duration(typical(trial.seconds)),
                time_range(trial.seconds),
                goal.error(typical(trial.error)),
                goal.error(trial.error.max()),
                percent(typical(trial.peak)),
                trial.outcome,
            ]
        )
    say_table(rows, ">>>>>>>><")


def _suggestion(trial: Trial | None, goal: Goal) -> str:
    if trial is None or trial.limit is None:
        return f"none: no {goal.name} was met in every scan. Allow more beam, or try higher --{goal.name}s"
    rule = f"the lowest that every scan met, at up to {AFFORDABLE} times the least dose"
    return f"{goal.flag(trial.limit)}: {rule}"
