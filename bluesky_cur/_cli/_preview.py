"""preview: what each threshold would cost on an earlier full scan."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from math import sqrt

from tqdm import tqdm

from .._files import Cube
from .._view._wording import counted, duration, percent, round_percent
from ..core._costs import Costs
from ._pictures import picture_path, save
from ._preview_plot import plot
from ._source import read_source, scan_options
from ._terminal import say, say_table
from ._trials import AFFORDABLE, HIGHEST, Trial, choose_thresholds, suggest, typical
from ._truth import squared_norms

_EXAMPLE_COSTS = Costs(dwell=0.01, point_move=0.05, line_turnaround=0.2, energy_move=1.0)
#: If less of the norm than this varies with energy, the total error says little about the chemistry.
_LITTLE_CONTRAST = 1 / 3


def preview(args: Namespace) -> None:
    cube, name = read_source(args)
    options = scan_options(args, cube)
    try:
        path = picture_path(args.output, f"{name}-preview", args.overwrite)
    except ModuleNotFoundError as error:
        if args.output is not None:
            raise
        say(f"Note: There will be no plot, because {error}")
        path = None
    costs = Costs(**options["costs"]) if options["costs"] else _EXAMPLE_COSTS

    run = partial(Trial.run, cube, seeds=args.seeds, options=options, costs=costs)
    converged = run(None)
    thresholds = sorted(set(args.thresholds or choose_thresholds(run(HIGHEST), converged)), reverse=True)
    trials = [
        run(each) for each in tqdm(thresholds, "Simulating", unit=" thresholds", leave=False, disable=None)
    ]

    title = (
        f"{name}: {args.metric} error, {args.unit} spectra, {counted(args.seeds, 'scan')} at each threshold"
    )
    say()
    say(title)
    _say_trials([*trials, converged])
    say()
    suggested, noise_floor = suggest(trials), typical(converged.noise_floor)
    rows = [
        ("Noise floor", percent(noise_floor, unknown="unknown")),
        ("Suggested", _suggestion(suggested)),
        *_beam_time(cube, costs),
    ]
    if path is not None:
        save(plot(trials, suggested, noise_floor, title), path, args.overwrite)
        rows.append(("Plot", str(path)))
    say_table(rows, "<<")
    norms = squared_norms(cube.values)
    if args.metric == "total" and norms["contrast"] < _LITTLE_CONTRAST**2 * norms["total"]:
        share = sqrt(norms["contrast"] / norms["total"])
        say(f"Note: Only {share:.0%} of this cube's norm varies with energy. Consider --metric contrast.")


def _say_trials(trials: Sequence[Trial]) -> None:
    rows = [["threshold", "dose", "highest", "beam time", "true error", "highest", "stop reason"]]
    for trial in trials:
        rows.append(
            [
                "none" if trial.threshold is None else round_percent(trial.threshold),
                percent(typical(trial.dose)),
                percent(trial.dose.max()),
                duration(typical(trial.seconds)),
                percent(typical(trial.error)),
                percent(trial.error.max()),
                trial.outcome,
            ]
        )
    say_table(rows, ">>>>>><")


def _suggestion(trial: Trial | None) -> str:
    if trial is None:
        return "none: no threshold was met in every scan. Raise --max-fraction, or try higher --thresholds"
    rule = f"the lowest that every scan met, at up to {AFFORDABLE} times the least dose"
    return f"--threshold {trial.threshold:g}: {rule}"


def _beam_time(cube: Cube, costs: Costs) -> list[tuple[str, str]]:
    n_energies, ny, _ = cube.values.shape
    given = " ".join(f"--{name.replace('_', '-')} {seconds:g}" for name, seconds in asdict(costs).items())
    return [
        ("Full scan", duration(costs.raster(cube.values.size, n_energies * ny, n_energies))),
        ("Example costs" if costs is _EXAMPLE_COSTS else "Costs", given),
    ]
