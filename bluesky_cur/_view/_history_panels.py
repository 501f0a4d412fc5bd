"""The panels that follow the scan's course: errors and damage against dose, and what the microscope did."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._scene import Errors, Scene
from ._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    dress,
    legend_on_top,
    placeholder,
    plain,
    plain_log,
    plain_ticks,
    with_unit,
)
from ._wording import amount, counted, energy_unit, map_unit, percent, round_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOSE = "Dose (% of a full scan)"
_OTHERS = ((GREEN, "s"), (ORANGE, "^"), (PURPLE, "D"), (INK, "v"))


def cube_error(axes: "Axes", scene: Scene) -> None:
    result = scene.result
    dress(axes, f"{result.metric.capitalize()} error against dose", _DOSE, "Error (%)")
    if not _course(axes, scene, scene.course, 100):
        return
    if result.threshold is not None:
        _limit(axes, 100 * result.threshold, f"threshold, {round_percent(result.threshold)}")
    _floor(axes, scene, 100 * result.noise_floor, percent(result.noise_floor))
    # The largest bounds are the ones that hold the scan up.
    others = [each for each in scene.others.items() if each[1].dose.size]
    others.sort(key=lambda each: -np.nan_to_num(each[1].upper[-1], nan=np.inf))
    for (label, course), (colour, marker) in zip(others, _OTHERS, strict=False):
        style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 3, "lw": 0.9}
        axes.plot(100 * course.dose, 100 * course.upper, label=f"{label}: bound", **style)
    _frame(axes, scene)


def map_error(axes: "Axes", scene: Scene, index: int = 0) -> None:
    target = scene.targets[index]
    dress(axes, "Its error against dose", _DOSE, with_unit("RMS error", target.unit))
    if not _course(axes, scene, target.course, 1):
        return
    if (tolerance := target.spec.get("tolerance")) is not None:
        _limit(axes, tolerance, f"tolerance, {amount(tolerance, target.unit)}")
    if target.map is not None:
        _floor(axes, scene, target.map.noise_floor, amount(target.map.noise_floor, target.unit))
    _frame(axes, scene)


def _course(axes: "Axes", scene: Scene, course: Errors, scale: float) -> bool:
    """Draw an estimate with its bounds, and return whether there is any."""
    if not course.dose.size:
        placeholder(axes, "No estimate" if scene.result.stop_reason else "Needs a finished sweep")
        return False
    dose, estimate, upper = 100 * course.dose, scale * course.estimate, scale * course.upper
    lower = np.fmin(scale * course.lower, estimate)
    bounded = np.isfinite(upper)
    axes.plot(dose, estimate, "o-", color=BLUE, ms=4, label="estimate")
    if bounded.any():
        axes.fill_between(dose, lower, upper, where=bounded.tolist(), color=SKY, alpha=0.3, linewidth=0)
        label = f"bounds at {round_percent(scene.result.confidence)}"
        axes.vlines(dose[bounded], lower[bounded], upper[bounded], color=SKY, lw=2, zorder=1, label=label)
    if not bounded.all():
        axes.plot(dose[~bounded], estimate[~bounded], "x", color=VERMILION, ms=8, mew=1.5, label="no bound")
    return True


def _limit(axes: "Axes", level: float, label: str) -> None:
    axes.axhline(level, color=VERMILION, ls="--", lw=1.4, label=label)


def _floor(axes: "Axes", scene: Scene, level: float, text: str) -> None:
    name = "noise floor" if scene.result.error_against == "full scan" else "a full scan's"
    if 0 < level < np.inf:
        axes.axhline(level, color=GREY, ls=":", lw=1.6, label=f"{name}, {text}")


def _frame(axes: "Axes", scene: Scene) -> None:
    result, (low, high), end = scene.result, axes.dataLim.intervaly, 100 * scene.result.fraction
    if result.stop_reason is None and result.history and 100 * result.history[-1]["forecast_fraction"] > end:
        end = 100 * result.history[-1]["forecast_fraction"]
        axes.axvline(end, ymax=0.6, color=GREY, ls="-.", lw=0.8, label="forecast end")
    if 0 < 12 * low < high:
        plain_log(axes, "y")
    else:
        axes.set_ylim(0, 1.03 * high or 1)
        plain_ticks(axes.yaxis, 6)
    axes.set_xlim(0, 1.05 * end)
    plain_ticks(axes.xaxis, 6)
    legend_on_top(axes, columns=2)


def microscope(axes: "Axes", scene: Scene) -> None:
    """The shifts above, and the images' gains below, visit by visit."""
    result, visits = scene.result, scene.result.visits
    looks = sum(row["second_looks"] for row in visits)
    title = f"{counted(result.retakes, 'retake')}, {counted(looks, 'second look')}"
    dress(axes, "Shifts and gains", "", "Shift (pixels)")
    if not visits:
        placeholder(axes, f"Needs one finished step\n{title}")
        return
    column = {key: np.array([row[key] for row in visits]) for key in visits[0]}
    number, is_image = np.arange(1, len(visits) + 1), column["kind"] == "image"
    box = axes.get_position(original=True)
    axes.set_position((box.x0, box.y0 + 0.38 * box.height, box.width, 0.62 * box.height))
    below = axes.inset_axes((box.x0, box.y0, box.width, 0.32 * box.height), transform=axes.figure.transFigure)
    dress(below, "", f"Visit ({title})", "Gain\n(%)")

    # The drift of a step is published when it ends, but its steering can be watched.
    for axis, colour, latest in zip("yx", (BLUE, ORANGE), scene.glimpse.steering().T, strict=True):
        drift, steered = column[f"drift_{axis}"], np.append(column[f"steered_{axis}"], latest)
        if np.isfinite(drift).any():
            axes.plot(number, drift, color=colour, lw=1, label=f"{axis} found")
            axes.plot(number[is_image], drift[is_image], "o", color=colour, ms=3.5)
        if steered.any():
            axes.plot(
                1 + np.arange(steered.size), steered, color=colour, lw=0.8, ls=":", label=f"{axis} steered"
            )
    if axes.lines:
        # A still sample's shifts are noise, and should look small.
        axes.set_ylim(min(axes.get_ylim()[0], -0.7), max(axes.get_ylim()[1], 0.7))
        plain_ticks(axes.yaxis, 5)
        legend_on_top(axes, columns=2)
    else:
        placeholder(axes, "Not looked for" if scene.settings.drift == "ignore" else "No shift found")
    axes.set_title("registered" * result.registered, loc="right", fontsize=8, color=GREY)

    gains = 100 * (column["gain"] - 1)
    below.axhline(0, color=GREY, lw=0.5)
    below.plot(number[is_image], gains[is_image], "o", color=GREEN, ms=3.5, label="gain")
    looked = number[column["second_looks"] > 0]
    below.vlines(
        looked, 0, 0.25, VERMILION, transform=below.get_xaxis_transform(), lw=1, label="second looks"
    )
    reach = max(np.ceil(np.abs(gains).max()), 1)
    below.set_yticks([-reach, 0, reach], [f"{each:g}" for each in (-reach, 0, reach)])
    below.set_ylim(-1.3 * reach, 1.3 * reach)
    for each in axes, below:
        each.set_xlim(0, 1.02 * steered.size + 1)
    axes.set_xticks([])
    below.locator_params(axis="x", nbins=6, integer=True)


def damage(axes: "Axes", scene: Scene) -> None:
    """The change in a target against the dose that its pixels had had. It needs the damage's `points`."""
    found, specs = scene.result.damage, {spec["name"]: spec for spec in scene.settings.targets or ()}
    unit, scale = "%", 100
    if found.target in specs:
        unit, scale = map_unit(specs[found.target], energy_unit(scene.result)), 1
    title = "Damage" + ", corrected" * found.corrected if found.found else "No damage found"
    dress(
        axes, title, "Dose received (% of a full scan)", with_unit(f"Change in {plain(found.target)}", unit)
    )
    dose, change, error = np.transpose(found.points)
    axes.axhline(0, color=GREY, lw=0.5)
    label = "readings, with standard errors"
    axes.errorbar(
        100 * dose, scale * change, scale * error, fmt="o", color=BLUE, ms=4, capsize=2, label=label
    )
    if found.law:
        dose, change = np.transpose(found.law)
        axes.plot(100 * dose, scale * change, color=VERMILION, lw=1.4, label="fitted law")
    if found.found and np.isfinite(found.upper):
        axes.plot([], [], " ", label=f"critical dose {percent(found.critical_dose)}")
    elif np.isfinite(found.lower):  # Damage that has not begun to level off gives only a limit.
        axes.plot([], [], " ", label=f"critical dose above {percent(found.lower)}")
    axes.set_xlim(left=0)
    plain_ticks(axes.xaxis, 5)
    plain_ticks(axes.yaxis, 5)
    legend_on_top(axes, columns=1)
