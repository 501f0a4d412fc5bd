"""Maps that rest on references: whether those fit, and a valence calibrated on them."""

import numpy as np
import pytest

from bluesky_cur import read_cube, read_references, simulate
from bluesky_cur._callback._earlier_maps import restated
from bluesky_cur.core._outcome import Figures, MapOutcome
from bluesky_cur.core.targets import checked_target, measure_of
from sim_devices import phantom
from tests.benchmarks import results
from tests.core.scans import covers, rare

SAMPLE = phantom((50, 20, 20), species=3, seed=2)
NAMES = ["wustite", "magnetite", "hematite"]
FRACTIONS = {"kind": "fractions", "references": SAMPLE.references, "names": NAMES}
WINDOWS = {"pre": [7084, 7100], "edge": [7108, 7132], "post": [7160, 7204]}


@pytest.fixture(scope="module")
def result():
    return simulate(SAMPLE.cube, SAMPLE.energies, threshold=0.02, targets=FRACTIONS, seed=0)


def moved(by):
    return np.transpose(
        [np.interp(SAMPLE.energies - by, SAMPLE.energies, each) for each in SAMPLE.references.T]
    )


@pytest.mark.filterwarnings("ignore:fe_k_references.csv")
def test_ds4s_references_are_shifted_unless_a_shift_is_given(real_file):
    cube, path = read_cube(real_file("DS4.hdf5")), real_file("fe_k_references.csv")
    target = {"kind": "fractions", "references": path}
    result = simulate(cube.values, cube.energies, targets=target | {"tolerance": 0.2}, drift="ignore", seed=0)
    assert (result.stop_reason, result.warnings) == ("threshold", [])
    read = read_references(path, cube.energies, shift="fit", sample=cube)
    for given in path, read, {"path": path, "shift": "fit"}:
        found = result.map(target | {"references": given})
        assert (found.names, found.warnings) == (("Fe", "Hematite", "Magnetite"), ())
        assert np.nanmedian(found.misfit) < 0.01
        assert found.shift == pytest.approx(5.9, abs=0.3)
    with pytest.warns(UserWarning, match=r"\(Fe, Hematite, Magnetite\) do not describe"):
        unmoved = result.map(target | {"references": {"path": path, "shift": 0}})
    assert (unmoved.shift, unmoved.shift_error) == (0, 0)
    with pytest.raises(ValueError, match="Give only one"):
        result.map(target | {"references": read, "shift": 0})

    # The sample is magnetite and hematite.
    state = target | {"kind": "valence", "valences": [0, 3, 2.67], "scatter": 0.1}
    assert 2.6 < np.nanmedian(result.map(state).value) < 3.1
    with pytest.raises(ValueError, match=r"valence would be .* far outside .* 'shift'"):
        result.map(state | {"shift": 0})


def test_the_misfit_is_each_pixels_r_factor(result):
    found, at = result.map(FRACTIONS | {"shift": 0, "baseline": "line"}), result.energies
    pre, post, fit = (
        (at >= found.target[key][0]) & (at <= found.target[key][1]) for key in ("pre", "post", "fit")
    )

    def normalised(spectra):
        spectra = spectra - np.polynomial.polynomial.polyval(at, np.polyfit(at[pre], spectra[pre], 1)[::-1]).T
        return (spectra / spectra[post].mean(axis=0))[fit]

    spectra = normalised(result.cube.reshape(at.size, -1))
    left = spectra - normalised(SAMPLE.references) @ found.value.reshape(3, -1)
    np.testing.assert_allclose(found.misfit.ravel(), np.sum(left**2, 0) / np.sum(spectra**2, 0), rtol=1e-5)
    assert (found.names, found.warnings, result.warnings) == (tuple(NAMES), (), [])
    assert result.map("edge").misfit is None


@pytest.mark.parametrize("missing", range(3))
def test_a_missing_reference_is_flagged(result, missing):
    with pytest.warns(
        UserWarning, match="reference 1, reference 2.* do not describe.*species (may be|is) missing"
    ):
        found = result.map({"kind": "fractions", "references": np.delete(SAMPLE.references, missing, axis=1)})
    worst = np.unravel_index(np.nanargmax(found.misfit), found.misfit.shape)
    assert SAMPLE.fractions[missing][worst] > np.median(SAMPLE.fractions[missing])


@pytest.mark.parametrize("shift", [-4, 2])
def test_a_shift_is_fitted_or_given_with_the_sign_of_read_references(result, shift):
    fitted, given = (
        result.map({**FRACTIONS, "references": moved(shift), **more}) for more in ({}, {"shift": -shift})
    )
    assert (fitted.shift, given.shift) == (pytest.approx(-shift, abs=0.2), -shift)
    assert fitted.shift_error > given.shift_error == 0
    again = result.map(fitted.target)
    np.testing.assert_array_equal([again.value, again.upper], [fitted.value, fitted.upper])


@pytest.mark.slow
def test_right_references_are_seldom_flagged_and_a_missing_one_nearly_always():
    right, missed = 0, 0
    for seed, case in enumerate([*results.CASES] * 6):
        one = results.scan(case, seed)
        right += results.is_flagged(one, one.sample.references)
        missed += not results.is_flagged(one, np.delete(one.sample.references, seed % 3, axis=1))
    assert rare(right, seed + 1) and rare(missed, seed + 1)


def test_reprs_are_short_and_say_what_matters(result):
    found = result.map()
    texts = [repr(each) for each in (result, found, result.region_spectrum(found.amount > 1), result.damage)]
    assert max(map(len, texts)) < 160
    assert "hematite" in texts[1] and f"{found.bound:.2g}" in texts[1]


def standards(shifts):
    """One spectrum, moved by each of these, in eV."""
    above = SAMPLE.energies[:, None] - 7120 - np.asarray(shifts)
    return 0.5 + np.arctan(above / 1.5) / np.pi + 0.4 * np.exp(-(((above - 7) / 4) ** 2))


def valence(**more):
    return {
        "kind": "valence",
        "references": standards([-3, -1, 1.2, 3]),
        "valences": [1.5, 2, 2.5, 3],
        "shift": 0,
        **WINDOWS,
        **more,
    }


def test_a_valence_is_the_edge_on_the_standards_line_and_its_tolerance_is_in_valence():
    result = simulate(SAMPLE.cube, SAMPLE.energies, targets=valence(tolerance=0.27, scatter=0.1), seed=0)
    found, edge = result.map(), result.map({"kind": "edge", **WINDOWS})
    line = found.calibration
    slope, intercept = np.polyfit(line.positions, [1.5, 2, 2.5, 3], 1)
    np.testing.assert_allclose(found.value, intercept + slope * edge.value, atol=1e-6)
    assert result.stop_reason == "threshold" and found.bound <= 0.27 and result.warnings == []
    of_line = np.sqrt(np.nanmean(line.half_width(found.value, 0.6827) ** 2))
    assert found.estimate == pytest.approx(np.hypot(slope * edge.estimate, of_line), rel=0.1)
    sampling = slope * (edge.upper - edge.value)
    expected = np.hypot(sampling, line.half_width(found.value, 0.95))
    np.testing.assert_allclose(found.upper - found.value, expected, rtol=0.15)
    assert np.nanmedian(expected / sampling) > 1.3


@pytest.mark.parametrize(("count", "more"), [(3, {}), (5, {}), (2, {"scatter": 0.1})])
def test_a_calibration_covers_a_further_compound_at_its_rate(count, more):
    rng, inside = np.random.default_rng(0), []
    for _ in range(300):
        shifts = np.append(np.linspace(-3, 3, count), rng.uniform(-3, 3))
        valences, spectra = 2.5 + shifts / 4 + rng.normal(0, 0.1, count + 1), standards(shifts)
        given = valence(references=spectra[:, :-1], valences=valences[:-1], **more)
        measure = measure_of(
            checked_target(given, SAMPLE.energies, ("",), None), SAMPLE.energies, spectra[:, 0]
        )
        (found,) = measure.combine(measure.functionals @ spectra[:, -1:])[0]
        inside.append(abs(found - valences[-1]) <= measure.calibration.half_width(found, 0.95))
    assert covers(inside) and np.mean(inside) < 0.99


def test_an_error_of_the_energy_scale_widens_a_valence(result):
    plain, unsure = (result.map(valence(**more)).calibration for more in ({}, {"energy_error": 0.4}))
    assert (plain.from_energy, unsure.from_energy) == pytest.approx((0, 0.1), abs=0.025)
    assert unsure.half_width(2, 0.95) > 1.96 * unsure.from_energy


def test_a_valence_by_a_share_returns_the_standards_own(result):
    windows = {"pre": [7084, 7100], "rest": [7118, 7124], "part": [7128, 7134]}
    given = {"kind": "valence", "by": "share", "references": standards([-1, 0, 1]), "valences": [2, 2.5, 3]}
    line = result._map(given | windows).calibration
    np.testing.assert_allclose(line.intercept + line.slope * line.positions, [2, 2.5, 3], atol=0.05)


def test_a_valence_beyond_its_standards_is_flagged_and_one_far_beyond_is_refused(result):
    with pytest.warns(UserWarning, match="outside its standards' valences"):
        result.map(valence(references=standards([0, 2, 4.2, 6])))
    with pytest.raises(ValueError, match="far outside its standards'"):
        result.map(valence(references=standards([6, 7, 8, 9])))


def test_every_figure_of_a_valence_holds_its_calibration():
    target = valence(references=standards([-3, 1, 3]), valences=[2, 2.75, 3], tolerance=0.2)
    result = simulate(SAMPLE.cube, SAMPLE.energies, targets=target, seed=0)
    found = result.map()
    assert 0.4 < np.nanmedian(found.upper - found.value) < 1.1 * found.bound
    assert found.bound == result.history[-1]["valence_upper"] and f"{found.bound:.2g}" in repr(found)
    assert (result.stop_reason, result.fraction < 0.2) == ("noise_floor", True)
    assert "do not allow a tolerance of 0.2" in result.warnings[0] and "'scatter'" in result.warnings[0]


def test_a_valence_that_was_stored_without_its_calibrations_error_gains_it(result):
    settings, values = result._record.settings, np.full((1, 400), 2.25)
    spec = checked_target(valence(scatter=0.1, shift=None), settings.energies, ("",), None)
    stored = MapOutcome(spec, Figures(0.01, 0.0, 0.02), values, 0 * values + 0.02, values[0])
    found = restated(stored, settings)
    assert found.spec["shift"] == 0 and found.values is values
    whole = np.hypot(0.02, 1.96 * 0.1 * np.sqrt(1 + 1 / 4))
    np.testing.assert_allclose([found.figures.upper, *found.half_widths[0]], whole, rtol=1e-3)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"valences": None}, "needs 'valences'"),
        ({"valences": [2, 3]}, "each of its 4 references"),
        ({"valences": [2, 2, 2, 2]}, "not all the same"),
        ({"valences": [3, 1.5, 3, 2]}, "does not follow the valences"),
        ({"references": standards([-1, 1]), "valences": [2, 3]}, "two standards cannot show"),
        ({"by": "colour"}, "'by'"),
        ({"scatter": -1}, "scatter"),
        ({"shift": "up"}, "shift must be an amount of energy"),
        ({"names": ["a", "a", "b", "c"]}, "4 different texts"),
    ],
)
def test_a_bad_calibration_is_refused_before_the_scan(more, words):
    with pytest.raises(ValueError, match=words):
        simulate(SAMPLE.cube, SAMPLE.energies, targets=valence(**more))
