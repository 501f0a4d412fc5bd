"""A scan that is given only a kind of map, a tolerance and references gets the right map, or a refusal."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bluesky_cur import read_cube, simulate
from sim_devices import SimSource, phantom
from tests.core.cases import EDGE, edge_map

CARBON_EV, IRON_EV, HARD_EV = np.arange(279, 315, 0.3), np.arange(700, 732, 0.3), np.arange(6520, 6620.0)


def bell(energies, centre, width):
    return np.exp(-(((energies - centre) / width) ** 2))


def step(energies, centre, width=1.0):
    return (1 + np.tanh((energies - centre) / width)) / 2


def carbon(at=CARBON_EV):
    """An aromatic polymer and a carboxylic acid."""
    lines = np.column_stack([bell(at, 285.1, 0.55), bell(at, 288.6, 0.7)])
    return step(at, 290, 1.5)[:, None] + lines @ [[1.4, 0.2], [0.6, 1.9]]


def iron_l(at=IRON_EV):
    """Ferrous and ferric iron."""
    lines = np.column_stack([bell(at, centre, 0.8) for centre in (707.9, 709.6, 720.8, 722.8)])
    return 0.12 * step(at, 711, 2)[:, None] + lines @ [[1, 0.35], [0.05, 1], [0.25, 0.15], [0.05, 0.25]]


def oxides(at=HARD_EV):
    """Two states at a hard K edge."""
    return np.column_stack(
        [step(at, edge, 3) + height * bell(at, edge + 8, 5) for edge, height in ((6546, 0.5), (6551, 0.25))]
    )


def mixture(references, seed=0, size=20):
    """A film of uneven thickness on a level: its cube, and each reference's share."""
    fields = gaussian_filter(
        np.random.default_rng(seed).normal(size=(references.shape[1] + 1, size, size)), (0, 2, 2)
    )
    fields /= fields.std()
    shares = np.exp(1.5 * fields[1:]) / np.exp(1.5 * fields[1:]).sum(axis=0)
    return 0.05 + np.tensordot(references, shares * np.exp(0.2 * fields[0]), 1), shares


def scan(cube, energies, counts=3e4, seed=0, **settings):
    return simulate(SimSource(cube, energies, counts=counts, seed=seed), energies, seed=seed, **settings)


def error(found, truth):
    return np.sqrt(np.nanmean((found.value - truth) ** 2))


def covered(found, truth):
    return np.mean(((found.lower <= truth) & (truth <= found.upper))[np.isfinite(found.value)])


def assert_refused(result, words):
    assert result.stop_reason == "no_signal" and result.fraction < 0.2
    assert any(words in text for text in result.warnings)
    with pytest.raises(ValueError, match=words):
        result.map()
    assert np.isnan(result._map(None).value).all() and np.isnan(result._map(None).bound)


@pytest.fixture
def standards(real_file):
    def read(element):
        table = np.loadtxt(real_file(f"standards/{element}.csv"), delimiter=",", skiprows=1)
        return table[:, 0], table[:, 1:]

    return read


@pytest.mark.parametrize(("element", "off"), [("S", 0.3), ("Cr", -0.5), ("Mn", 0.5), ("Cu", -0.3)])
def test_real_references_from_another_day_give_the_true_fractions(standards, element, off):
    energies, references = standards(element)
    cube, shares = mixture(references)
    theirs = np.transpose([np.interp(energies - off, energies, each) for each in references.T])
    result = scan(cube, energies, targets={"kind": "fractions", "references": theirs, "tolerance": 0.05})
    found = result.map()
    # A fraction is a share of the edge step.
    pre, post = (
        references[(energies >= low) & (energies <= high)]
        for low, high in map(found.target.get, ("pre", "post"))
    )
    shares *= (post.mean(axis=0) - pre.mean(axis=0))[:, None, None]
    shares /= shares.sum(axis=0)
    assert (result.stop_reason, result.warnings) == ("threshold", [])
    assert error(found, shares) <= found.bound <= 0.05 and covered(found, shares) > 0.9
    assert found.shift == pytest.approx(-off, abs=0.05)


@pytest.mark.parametrize(
    ("element", "rise"), [("Cr", (5996, 6009)), ("Mn", (6542, 6553)), ("Cu", (8980, 8990))]
)
def test_a_real_k_edge_has_a_position_and_no_share(standards, element, rise):
    energies, references = standards(element)
    result = scan(mixture(references)[0], energies, targets={"kind": "edge", "tolerance": 0.2})
    assert result.stop_reason == "threshold"
    assert rise[0] < np.nanmin(result.map().value) < np.nanmax(result.map().value) < rise[1]
    with pytest.raises(ValueError, match="Give the windows 'part' and 'rest'"):
        result.map("share")


def test_the_sulphur_edge_is_all_peaks_and_has_no_position(standards):
    energies, references = standards("S")
    result = scan(mixture(references)[0], energies, targets={"kind": "edge", "tolerance": 0.2})
    assert_refused(result, "or 'fractions' of references")


def test_real_manganese_oxides_give_their_valence(standards):
    energies, references = standards("Mn")
    cube, shares = mixture(references)
    theirs = np.transpose([np.interp(energies - 2, energies, each) for each in references.T])
    target = {"kind": "valence", "references": theirs, "valences": [2, 3, 4], "tolerance": 0.3}
    found, truth = scan(cube, energies, targets=target).map(), np.tensordot([2, 3, 4], shares, 1)
    assert error(found, truth) < 0.3 and covered(found, truth) == 1


def test_the_als_cube_has_a_share_of_its_l3_peaks_and_no_edge_position(real_file):
    stack = read_cube(real_file("als_71214078.hdf5"))
    cube, energies = stack.values[:, ::3, ::3], stack.energies
    result = simulate(cube, energies, targets={"kind": "share", "tolerance": 0.04}, drift="ignore", seed=0)
    found = result.map()
    assert result.stop_reason == "threshold"
    assert [np.mean(found.target[name]) for name in ("rest", "part")] == pytest.approx(
        [708.1, 709.8], abs=0.3
    )
    with pytest.raises(ValueError, match="Map a 'share'"):
        result.map("edge")

    # Its own most ferrous and most ferric places have no edge step, so the refusal names the remedy.
    low, high = np.nanquantile(found.value, [0.1, 0.9])
    ends = np.column_stack([cube[:, where].mean(axis=1) for where in (found.value < low, found.value > high)])
    with pytest.raises(ValueError, match="Give the window 'post'") as refusal:
        result.map({"kind": "fractions", "references": ends})
    post = [float(end) for end in str(refusal.value).split("[")[1].split("]")[0].split(",")]
    ferric = result._map({"kind": "fractions", "references": ends, "post": post}).value[1]
    both = np.isfinite(ferric + found.value)
    assert np.corrcoef(ferric[both], found.value[both])[0, 1] > 0.9


def test_an_l_edge_with_one_peak_is_not_set_against_its_l2():
    cube = mixture(iron_l() @ [[1, 0.9], [0, 0.1]])[0]
    assert_refused(scan(cube, IRON_EV, targets={"kind": "share", "tolerance": 0.03}), "Give the windows")


def test_a_valence_at_an_l_edge_goes_by_the_standards_two_peaks():
    cube, shares = mixture(iron_l())
    target = {
        "kind": "valence",
        "references": iron_l(),
        "valences": [2, 3],
        "scatter": 0.03,
        "tolerance": 0.2,
    }
    with pytest.raises(ValueError, match="'by': 'share'"):
        scan(cube, IRON_EV, targets=target)
    assert error(scan(cube, IRON_EV, targets=target | {"by": "share"}).map(), 2 + shares[1]) < 0.05


@pytest.mark.parametrize(
    ("energies", "references", "peaks"), [(CARBON_EV, carbon(), (284, 290)), (IRON_EV, iron_l(), (706, 724))]
)
def test_fractions_at_a_soft_edge_are_fitted_over_all_its_peaks(energies, references, peaks):
    cube, shares = mixture(references)
    result = scan(cube, energies, targets={"kind": "fractions", "references": references, "tolerance": 0.03})
    found = result.map()
    assert found.target["pre"][1] < peaks[0] and found.target["post"][0] > peaks[1]
    assert (result.stop_reason, result.warnings) == ("threshold", [])
    assert error(found, shares) <= found.bound


@pytest.mark.parametrize("seed", range(3))
def test_a_carbon_edge_has_no_position(seed):
    result = scan(
        mixture(carbon(), seed)[0], CARBON_EV, seed=seed, targets={"kind": "edge", "tolerance": 0.2}
    )
    assert_refused(result, "Peaks dominate")


def test_exact_references_are_not_blamed_for_a_peak_that_was_never_read():
    listed = [280, 283, 286.9, 287.8, 288.7, 289.6, 291, 295, 314]
    cube, target = (
        mixture(carbon())[0],
        {"kind": "edge", "pre": [279, 281], "edge": [287, 291], "post": [300, 315]},
    )
    result = scan(cube, CARBON_EV, images=listed, targets=target)
    assert result._map({"kind": "fractions", "references": carbon()}).warnings == ()


@pytest.mark.parametrize("last_pre", [6529, 6531])
def test_a_sloping_background_is_taken_off_however_short_the_pre_edge(last_pre):
    cube, shares = mixture(oxides())
    cube += np.multiply.outer(0.5 - 0.003 * (HARD_EV - 6520), np.linspace(0.5, 1.5, 20))[:, None]
    target = {"kind": "fractions", "references": oxides(), "pre": [6520, last_pre], "tolerance": 0.03}
    found = scan(cube, HARD_EV, targets=target).map()
    assert error(found, shares) <= found.bound <= 0.03


def test_a_shift_that_a_mixture_can_imitate_widens_the_intervals_and_is_not_certified():
    references = np.column_stack([step(HARD_EV, edge, 12) for edge in (6558, 6560, 6563)])
    cube, shares = mixture(references[:, ::2])
    theirs = np.column_stack([step(HARD_EV, edge + 0.7, 12) for edge in (6558, 6563)])
    target = {"kind": "fractions", "references": theirs, "tolerance": 0.05}
    result = scan(
        np.broadcast_to(cube[:, :1, :1], cube.shape) * np.linspace(1, 2, 20), HARD_EV, 1e3, targets=target
    )
    found = result.map()
    assert found.shift_error > 0.2 and covered(found, shares[:, :1, :1]) > 0.95
    assert result.stop_reason != "threshold" and found.bound > 2 * result.map(target | {"shift": -0.7}).bound


def test_energies_in_kev_take_a_tolerance_in_kev_and_a_shift_in_ev():
    cube = mixture(oxides())[0]
    with pytest.raises(ValueError, match=r"0\.2 eV is 0\.0002 in keV"):
        scan(cube, HARD_EV / 1000, targets={"kind": "edge", "tolerance": 0.2})
    target = {"kind": "fractions", "references": oxides(HARD_EV - 1.5), "tolerance": 0.05}
    assert scan(cube, HARD_EV / 1000, targets=target).map().shift == pytest.approx(-1.5, abs=0.1)


def test_fractions_of_a_signal_that_is_too_weak_are_offered_no_tolerance_above_one():
    target = {"kind": "fractions", "references": oxides() @ [[1, 0.97], [0, 0.03]], "tolerance": 0.02}
    result = scan(mixture(oxides())[0], HARD_EV, 30, targets=target | {"shift": 0})
    assert "No tolerance that would mean anything" in result.warnings[0] and result._map(None).bound <= 1


def test_a_map_with_no_pixel_is_not_certified():
    target = {
        "kind": "edge",
        "pre": [6520, 6530],
        "edge": [6540, 6560],
        "post": [6590, 6620],
        "tolerance": 0.3,
    }
    result = scan(np.exp(-mixture(oxides())[0]), HARD_EV, targets=target)
    assert result.stop_reason == "no_signal" and "No pixel has the element" in result.warnings[0]


def test_the_intervals_of_a_rare_grain_hold_and_the_others_stay_narrow():
    """A grain that the images do not show at all is still missed."""
    inside, widened = [], []
    for seed in range(5):
        sample = phantom((60, 40, 40), seed=seed, energies="uneven", rare_grains=1, counts=None)
        found = scan(sample.cube, sample.energies, 1e4, seed, targets=EDGE | {"tolerance": 0.2}).map()
        errors, widths = (
            np.abs(found.value - edge_map(sample.cube, sample.energies, EDGE)),
            found.upper - found.value,
        )
        inside.append((errors <= widths)[(sample.fractions[-1] > 0.25) & np.isfinite(errors)].all())
        widened.append(np.mean(widths > 1))
    assert sum(inside) >= 4 and np.mean(widened) < 0.05
