"""Draw the pictures of the manual. Exits 1 if one shows a bound that failed, or is too large."""

import argparse
import sys
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from matplotlib import colormaps

from bluesky_cur import LiveView, adaptive_cur_scan
from bluesky_cur._view._style import BLUE, GREY, PALE, VERMILION, dress, new_figure, plain_log
from sim_devices import SimBeamline

from . import UNITS
from .real import cubes, moving, photons
from .real.chemistry import full_scan_map
from .real.dose import hindsight
from .trials import FIRST_SEED, seeds, true_error

MOST_BYTES = 300_000
_COLOURS = colormaps["viridis"].with_extremes(bad=PALE)
_LOOKS = {"pixel": {"marker": "o", "ls": "-"}, "line": {"marker": "s", "ls": "--", "mfc": "white"}}


def _row(count, size):
    figure = new_figure(size)
    figure.set_layout_engine("compressed")
    return figure, figure.subplots(1, count)


def _panel(axes, title, caption, values, **colours):
    dress(axes, title, caption, "")
    axes.xaxis.label.set_fontsize(10.5)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    return axes.imshow(values, interpolation="nearest", **colours)


def _maps(row, panels, label):
    """Maps side by side on the first one's scale. Each panel is a title, a caption and a map."""
    low, high = np.nanpercentile(panels[0][2], [1, 99])
    for axes, panel in zip(row, panels, strict=True):
        image = _panel(axes, *panel, cmap=_COLOURS, vmin=low, vmax=high)
    axes.figure.colorbar(image, ax=row, label=label).formatter.set_useOffset(False)


def chemical_map(measured, count):
    """Of several scans that count photons, the one with the median error, and where its dose went."""
    goal = photons.Goal(measured[-1], mapped=True)
    scans = [goal.scan(seed, max_dose=goal.cap) for seed in seeds(count)]
    result, found = sorted(scans, key=lambda scan: scan[1]["error"])[count // 2]
    errors = f"Error: at most {found['bound']:.3f}\nTrue error: {found['error']:.3f}"
    figure, row = _row(3, (12.0, 4.2))
    panels = [("The sample, without noise", "", goal.truth), ("The scan's map", errors, result.map().value)]
    _maps(row[:2], panels, "Fe(III) share of the L3 peaks")
    doses = f"Mean: {found['dose']:.1%}\nPeak: {found['peak']:.1%}"
    colours = {"cmap": "inferno", "vmin": 0, "vmax": 100 * goal.cap}
    image = _panel(row[2], "The dose that each pixel got", doses, 100 * result.dose, **colours)
    figure.colorbar(image, label="% of a full raster's", ax=row[2])
    return figure, found["error"] <= found["bound"]


def drift(*_):
    sample = moving.sample_for(FIRST_SEED, fill=0.6)
    target = {"kind": "edge", "pre": [7000, 7105], "edge": [7112, 7135], "post": [7160, 7400]}
    # A scan's frame is that of its first image, at the highest energy, where the runout is whole.
    (_, ny, nx), (y, x) = moving.SHAPE, moving.MARGIN - np.array(moving.MOTION["runout"])
    panels = [
        ("The sample", "", full_scan_map(sample.clean[:, y : y + ny, x : x + nx], sample.energies, target))
    ]
    for mode in "ignore", "follow":
        result, error = moving.scan(sample, moving.MOTION, FIRST_SEED, threshold=0.04, drift=mode)
        bound = f"at most {result.upper:.1%}" if np.isfinite(result.upper) else "withheld"
        caption = f"Cube's error: {error:.1%}\nIts bound: {bound}"
        panels.append(
            (f'drift="{mode}", {result.fraction:.1%} of the dose', caption, result.map(target).value)
        )
    figure, row = _row(3, (11.0, 4.2))
    _maps(row, panels, "Edge position (eV)")
    return figure, error <= result.upper


def error_against_dose(measured, count):
    figure = new_figure((11.0, 4.4))
    figure.set_layout_engine("constrained")
    for axes, cube in zip(figure.subplots(1, len(measured), squeeze=False)[0], measured, strict=True):
        loose, tight = cube.thresholds
        for unit in UNITS:
            ours = [cube.scans(count, threshold=each, unit=unit) for each in (1.5 * loose, loose, tight)]
            _curve(axes, ours, color=BLUE, label=f"this plan, {unit}s", **_LOOKS[unit])
            _curve(
                axes,
                list(cube.curiss_ladder(count, unit)),
                color=VERMILION,
                label=f"CURISS, {unit}s",
                **_LOOKS[unit],
            )
        limit = hindsight(cube.values)
        axes.plot(100 * limit.dose, 100 * limit.error, color=GREY, label="hindsight limit")
        axes.set(xscale="log", yscale="log", xlim=(1.5, 60), ylim=(40 * tight, 500 * tight))
        plain_log(axes, "x")
        plain_log(axes, "y")
        dress(axes, cube.name, "Dose (% of a full scan)", "True error (%)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure, True


def _curve(axes, series, **style):
    """Medians, with a bar from the least error to the greatest."""
    doses = [100 * trials.dose.median() for trials in series]
    low, middle, high = np.array([100 * trials.error.quantile([0, 0.5, 1]) for trials in series]).T
    axes.plot(doses, middle, ms=5, **style)
    axes.vlines(doses, low, high, color=style["color"], lw=1, alpha=0.4)


def live_view(measured, _):
    cube, view = measured[0], LiveView(interval=1e9)
    options = {"threshold": cube.thresholds[0], "targets": cube.target, "seed": FIRST_SEED}
    beamline = SimBeamline(cube.values, cube.energies, counts=0.2, reduction=0.2, reduction_dose=76)
    plan = adaptive_cur_scan(*beamline.scan_args, fly=beamline.flyer("array", fields=["det"]), **options)
    result = RunEngine(context_managers=[], call_returns_result=True)(plan, view).plan_result
    return view.snapshot(), true_error(result, cube.values) <= result.upper


PICTURES = {
    draw.__name__.replace("_", "-"): draw for draw in (chemical_map, drift, error_against_dose, live_view)
}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.pictures", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    parser.add_argument("--seeds", type=int, default=3, help="scans for each median")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[2] / "docs" / "images")
    args = parser.parse_args(argv)
    measured, missed = cubes.measured(), False
    for name in args.only:
        (figure, held), path = PICTURES[name](measured, args.seeds), args.folder / f"{name}.png"
        figure.savefig(path, bbox_inches="tight")
        size = path.stat().st_size
        misses = ["its error is above its bound"] * (not held) + ["it is too large"] * (size > MOST_BYTES)
        print(f"{path}, {size / 1000:.0f} kB", *(f"MISSED: {miss}" for miss in misses), sep="\n", flush=True)
        missed |= bool(misses)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
