"""Draw the pictures of the manual. Exits 1 if one shows a bound that failed, or is too large."""

import argparse
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from matplotlib import colormaps

from bluesky_cur import LiveView, adaptive_cur_scan
from bluesky_cur._cli._align import straightened
from bluesky_cur._view._style import PALE, dress, new_figure
from bluesky_cur.core.targets import measure_of
from sim_devices import SimBeamline
from tests.test_docs import ROOT, examples

from .real import goals, moving, samples
from .trials import FIRST_SEED, seeds, true_error

MOST_BYTES = 300_000
#: That of the README's picture.
MAX_DOSE = 0.1
_COLOURS = colormaps["viridis"].with_extremes(bad=PALE)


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


def _true_map(cube, energies, target):
    spectra = cube.reshape(len(cube), -1)
    measure = measure_of(target, energies, spectra.mean(axis=1))
    linear = measure.functionals @ spectra
    present = measure.present(measure.amount(linear))
    return np.where(present, measure.combine(linear), np.nan).reshape(cube.shape[1:])


def chemical_map():
    """Of three scans that count photons, the one with the median error, and where its dose went."""
    goal = goals.share()
    scans = [goal.scan(seed, max_dose=MAX_DOSE) for seed in seeds(3)]
    result, found = sorted(scans, key=lambda scan: scan[1]["error"])[1]
    errors = f"Error: at most {found['bound']:.3f}\nTrue error: {found['error']:.3f}"
    figure, row = _row(3, (12.0, 4.2))
    truth = _true_map(goal.sample.cube, goal.sample.energies, goal.target)
    panels = [("The sample, without noise", "", truth), ("The scan's map", errors, result.map().value)]
    _maps(row[:2], panels, "Fe(III) share of the L3 peaks")
    doses = f"Mean: {found['dose']:.1%}\nPeak: {found['peak']:.1%}"
    colours = {"cmap": "inferno", "vmin": 0, "vmax": 100 * MAX_DOSE}
    image = _panel(row[2], "The dose that each pixel got", doses, 100 * result.dose, **colours)
    figure.colorbar(image, label="% of a full raster's", ax=row[2])
    return figure, found["error"] <= found["bound"]


def drift():
    sample = moving.sample_for(FIRST_SEED, fill=0.6)
    target = {"kind": "edge", "pre": [7000, 7105], "edge": [7112, 7135], "post": [7160, 7400]}
    # A scan's frame is that of its first image, at the highest energy, where the runout is whole.
    (_, ny, nx), (y, x) = moving.SHAPE, moving.MARGIN - np.array(moving.MOTION["runout"])
    panels = [("The sample", "", _true_map(sample.clean[:, y : y + ny, x : x + nx], sample.energies, target))]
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


def publication():
    """What the first two examples of docs/publishing.md draw."""
    namespace = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for source in examples(ROOT / "docs" / "publishing.md")[:2]:
            exec(source, namespace)
    return namespace["figure"], True


def live_view():
    cube, view = samples.recorded("DS4"), LiveView(interval=1e9)
    options = {"threshold": 0.03, "targets": goals.edge().target | {"tolerance": 0.2}, "seed": FIRST_SEED}
    still = straightened(cube.values)
    beamline = SimBeamline(still, cube.energies, counts=0.2, reduction=0.2, reduction_dose=76)
    plan = adaptive_cur_scan(*beamline.scan_args, fly=beamline.flyer("array", fields=["det"]), **options)
    result = RunEngine(context_managers=[], call_returns_result=True)(plan, view).plan_result
    return view.snapshot(), true_error(result, still) <= result.upper


PICTURES = {"chemical-map": chemical_map, "drift": drift, "figure": publication, "live-view": live_view}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.pictures", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    parser.add_argument("--folder", type=Path, default=ROOT / "docs" / "images")
    args = parser.parse_args(argv)
    missed = False
    for name in args.only:
        (figure, held), path = PICTURES[name](), args.folder / f"{name}.png"
        figure.savefig(path, bbox_inches="tight")
        size = path.stat().st_size
        claims = {"its error is above its bound": held, "it is too large": size <= MOST_BYTES}
        misses = [miss for miss, holds in claims.items() if not holds]
        print(f"{path}, {size / 1000:.0f} kB", *(f"MISSED: {miss}" for miss in misses), sep="\n", flush=True)
        missed |= bool(misses)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
