"""Figures for a paper."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from bluesky_cur import CURResult, plot_composite, plot_map, plot_spectrum, save_figure, simulate
from sim_devices import phantom
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = phantom((30, 12, 18), species=3, seed=1)
NAMES = ["wustite", "_magnetite", "$hematite"]
GRAIN = SAMPLE.fractions[0] > np.median(SAMPLE.fractions[0])


def placed(result, step=0.0005, unit="mm"):
    axes = {
        "y": step * np.arange(12),
        "x": step * np.arange(18),
        "units": {"y": unit, "x": unit, "energy": "eV"},
    }
    return CURResult(result._record, replace(result._circumstances, **axes))


@pytest.fixture(scope="module")
def result():
    target = {"kind": "fractions", "references": SAMPLE.references, "names": NAMES, "tolerance": 0.1}
    return placed(simulate(SAMPLE.cube, SAMPLE.energies, targets=target, threshold=0.03, seed=0))


@pytest.fixture
def ax():
    return Figure((5, 4), layout="constrained").subplots()


@pytest.mark.parametrize(
    ("step", "unit", "label", "pixels"),
    [(0.0005, "mm", "2 µm", 4), (-0.04, "um", "200 nm", 5), (3, "deg", "10 deg", 10 / 3)],
)
def test_the_scale_bar_is_as_long_as_it_says(result, ax, step, unit, label, pixels):
    (bar,) = plot_map(placed(result, step, unit), ax=ax).artists
    assert runs.collisions(ax.figure) == [] and label in runs.texts(ax.figure)
    assert bar.size_bar.get_children()[0].get_width() * 18 == pytest.approx(pixels)
    assert ax.bbox.width / ax.bbox.height == pytest.approx(18 / 12)


@pytest.mark.parametrize("show", ["value", "interval", "misfit", "amount", "dose"])
def test_a_map_shows_what_is_asked(result, ax, show):
    found = result.map()
    half = np.maximum(found.upper - found.value, found.value - found.lower)
    expected = {"value": found.value[2], "interval": half[2], "dose": 100 * result.dose}
    plot_map(result, show=show, layer="$hematite", limits=(0, 0.5), ax=ax)
    np.testing.assert_array_equal(
        ax.images[0].get_array().filled(np.nan), expected.get(show, getattr(found, show, None))
    )
    assert ax.images[0].get_clim() == (0, 0.5)


def test_a_composite_gives_each_species_its_colour(result, ax):
    plot_composite(result, ["$hematite", 0], colors=["blue", "red"], ax=ax)
    red, green, blue = ax.images[0].get_array().reshape(-1, 3).T
    assert np.corrcoef(blue, SAMPLE.amounts[2].ravel())[0, 1] > 0.9 and not green.any()
    assert np.corrcoef(red, SAMPLE.amounts[0].ravel())[0, 1] > 0.9
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$hematite", "wustite"]


def test_a_composite_of_elements_takes_the_signals(ax):
    cubes = {name: phantom((12, 8, 8), element=name).cube for name in ("Fe", "Mn")}
    plot_composite(simulate(cubes, np.arange(12.0), seed=0), ax=ax)
    magenta, green, _ = ax.images[0].get_array().reshape(-1, 3).T
    for shown, cube in zip((magenta, green), cubes.values(), strict=True):
        assert np.corrcoef(shown, cube.mean(axis=0).ravel())[0, 1] > 0.98


def test_a_regions_fit_has_its_shares_and_its_residual(result, ax):
    plot_spectrum(result, GRAIN, ax=ax)
    spectrum, fit, *parts = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(sum(parts), fit)
    np.testing.assert_allclose(ax.figure.axes[-1].lines[-1].get_ydata(), spectrum - fit)
    shares = [float(line.get_label().split()[-1][:-1]) / 100 for line in ax.lines[2:]]
    amounts = SAMPLE.amounts[:, GRAIN].sum(axis=1)
    assert shares == pytest.approx(amounts / amounts.sum(), abs=0.06)
    assert runs.collisions(ax.figure) == []
    alone = plot_spectrum(result, GRAIN, False, ax=Figure().subplots())
    np.testing.assert_array_equal(alone.lines[0].get_ydata(), result.region_spectrum(GRAIN).value)


def test_vector_files_keep_their_text_and_replace_nothing(result, ax, tmp_path):
    plot_map(result, ax=ax)
    assert ">Fraction of wustite</text>" in save_figure(ax, tmp_path / "a.svg").read_text()
    pdf = save_figure(ax.figure, tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    with pytest.raises(FileExistsError):
        save_figure(ax, tmp_path / "a.svg")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda result: plot_map(result.map()), "must be a CURResult"),
        (lambda result: plot_map(result, layer="pyrite"), "wustite.*no layer 'pyrite'"),
        (lambda result: plot_map(result, "edge", show="misfit"), "Only fractions"),
        (lambda result: plot_map(result, limits=(1, 0)), "limits must be"),
        (lambda result: plot_composite(result, [0, 1, 2, 0]), "one to three"),
        (lambda result: plot_composite(result, colors=["red"]), "list of 3 colours"),
        (lambda result: plot_composite(runs.result()), "needs a 'fractions' target"),
        (lambda result: plot_spectrum(result, GRAIN, "edge"), "of the kind 'fractions'"),
        (lambda result: save_figure(Figure(), "a.doc"), "ends in .pdf"),
    ],
)
def test_a_bad_request_names_its_cause(result, call, words):
    with pytest.raises(ValueError, match=words):
        call(result)
