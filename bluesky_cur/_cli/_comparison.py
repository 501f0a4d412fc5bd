"""This plan beside the other ways to save dose, and which to choose."""

from collections.abc import Sequence

from .._view._wording import duration, listed, percent
from ..core._arrays import Floats
from ._goals import Goal
from ._rivals import Rival, Rivals
from ._terminal import say, say_table
from ._trials import Trial, typical

#: Costs within this factor of each other are about the same.
_EVEN = 1.15


def time_range(seconds: Floats) -> str:
    low, high = duration(seconds.min()), duration(seconds.max())
    number, _, unit = low.partition(" ")
    return low if low == high else f"{number if high.partition(' ')[2] == unit else low} to {high}"


def say_comparison(trial: Trial, goal: Goal, same_dose: Sequence[Rival], same_error: Sequence[Rival]) -> None:
    ours = _as_rival(trial, goal)
    rows = [("method", "", "dose", "beam time", "true error", "peak dose", "")]
    for rivals, why in (
        ([ours], ""),
        (same_dose, "at the same dose"),
        (same_error, "the least that is as good"),
    ):
        rows += [
            (
                each.method,
                each.setting,
                percent(each.dose),
                duration(each.seconds),
                goal.error(each.error),
                percent(typical(trial.peak) if each is ours else each.dose),
                why,
            )
            for each in rivals
        ]
    say_table(rows, "<<>>>><")
    say()
    for line in verdict(trial, same_error):
        say(line)


def matches(trial: Trial, rivals: Rivals) -> tuple[list[Rival], list[Rival]]:
    """The other methods at a trial's median dose, and at its median true error."""
    return rivals.at_dose(typical(trial.dose)), rivals.at_error(typical(trial.error))


def verdict(trial: Trial, same_error: Sequence[Rival]) -> list[str]:
    """Say where a method that is as good takes less than this plan's median, or about the same."""
    lines = []
    for rival in same_error:
        found: dict[str, list[str]] = {"the better choice": [], "about as good": []}
        for what, theirs, ours, written in (
            ("time", rival.seconds, typical(trial.seconds), duration),
            ("dose", rival.dose, typical(trial.dose), percent),
        ):
            if theirs <= _EVEN * ours:
                standing = "the better choice" if _EVEN * theirs < ours else "about as good"
                found[standing].append(f"{what} ({written(theirs)} against {written(ours)})")
        lines += [
            f"The {rival.method} is {how} for {listed(whats)}." for how, whats in found.items() if whats
        ]
    lines = lines or ["This plan is the better choice for both dose and time."]
    return [*lines, "The others were tuned with hindsight here, and none tells you its error."]


def _as_rival(trial: Trial, goal: Goal) -> Rival:
    setting = f"no {goal.name}" if trial.limit is None else f"{goal.name} {goal.limit(trial.limit)}"
    return Rival("this plan", setting, *map(typical, (trial.dose, trial.seconds, trial.error)))
