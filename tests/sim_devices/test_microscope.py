from types import SimpleNamespace

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest

from sim_devices import AsyncSimBeamline, SimBeamline, SimSource, phantom

from .helpers import column, raster
from .scoring import registered_error

ENERGIES = np.array([7000.0, 7010, 7011, 7012, 7040])
E, Y, X = np.meshgrid(ENERGIES - 7000, np.arange(24.0), np.arange(28.0), indexing="ij")
FLAT = np.ones(E.shape)
EVERYTHING = {
    "runout": (1.5, -1),
    "creep": (3, 2),
    "jitter": 0.3,
    "margin": 3,
    "counts": 500,
    "top_up": 0.1,
    "top_up_period": 0.7,
    "dips": [(9, 4, 0.5)],
    "backlash": 0.5,
    "hot_rate": 0.1,
    "reduction": 2,
    "reduction_dose": 3,
}


def waves(y, x):
    return 2 + np.sin(0.9 * y) * np.cos(0.7 * x)


def stack(source):
    return np.array([source.read(e, *np.indices(source.shape[1:])) for e in range(source.shape[0])])


def repeatedly(source, count, e=0):
    return source.read(e, np.full(count, 12), np.full(count, 14))


def test_an_ideal_source_gives_the_cube_and_counts_its_dose():
    sample = phantom((5, 6, 7))
    source = SimSource(sample.cube, sample.energies)
    np.testing.assert_array_equal(stack(source), sample.cube)
    assert not hasattr(source, "__getitem__")
    assert np.all(source.exposures == 1)
    assert source.read(0, [], []).shape == (0,)
    assert (source.exposure_count, source.seconds) == (210, pytest.approx(2.1 + 5))
    assert source.read(1, [-3.5], [99]) == sample.cube[1, 0, -1]


def test_between_pixels_a_spline_keeps_the_contrast_that_lines_lose():
    y, x = np.mgrid[6:18, 6:22] + 0.5
    cubic, linear = (SimSource(waves(Y, X), ENERGIES, interpolation=kind) for kind in ("cubic", "linear"))
    assert np.abs(cubic.read(0, y, x) - waves(y, x)).max() < 0.005
    assert np.abs(linear.read(0, y, x) - waves(y, x)).max() > 0.1


def test_a_nan_spoils_only_its_neighbours_and_a_lazy_cube_reads_alike():
    cube = FLAT.copy()
    cube[0, 5, 5] = np.nan
    np.testing.assert_allclose(SimSource(cube, ENERGIES).read(0, [5, 5, 5], [5.5, 6, 6.5]), [np.nan, 1, 1])
    samples = (phantom((5, 12, 12), lazy=lazy) for lazy in (False, True))
    np.testing.assert_array_equal(*(stack(SimSource(s.clean, s.energies, **EVERYTHING)) for s in samples))


def test_the_sample_is_where_displacement_says():
    source = SimSource(waves(Y, X), ENERGIES, runout=(2, -3), creep=(6, 0), jitter=0.4, margin=4)
    for e in 0, 4, 2, 3, 2:
        source.read(e, [], [])
        dy, dx = source.displacement
        assert source.read(e, [8], [9]) == pytest.approx(waves(12 - dy, 13 - dx), abs=0.005)


def test_runout_follows_the_energy_and_brings_the_margin_into_view():
    source = SimSource(Y + 100 * X, ENERGIES, runout=(2, -3), margin=4)
    images = stack(source)
    np.testing.assert_array_equal(images[0], (Y + 100 * X)[0, 4:-4, 4:-4])
    np.testing.assert_allclose(images[-1], (Y + 100 * X)[0, 2:-6, 7:-1])
    table = np.arange(10).reshape(5, 2)
    assert SimSource(Y, ENERGIES, runout=table).read(3, [10], [0]) == 10 - table[3, 0]


def test_creep_counts_exposures_and_energy_moves():
    source = SimSource(Y, ENERGIES, creep=(1, 0), clock=(60, 120))
    np.testing.assert_allclose([*repeatedly(source, 2), *repeatedly(source, 2, e=3)], [12, 11, 8, 7])


def test_jitter_is_drawn_at_each_energy_move_and_only_then():
    source = SimSource(Y, ENERGIES, jitter=0.5)
    visits = np.array([[*repeatedly(source, 1, e), *repeatedly(source, 1, e)] for e in [1, 2] * 300])
    np.testing.assert_array_equal(visits[:, 0], visits[:, 1])
    assert visits[::2].std() == pytest.approx(0.5, rel=0.2)


def test_shot_noise_is_fresh_and_the_same_between_pixels():
    source = SimSource(4 * FLAT, ENERGIES, counts=100)
    for place in 5, 5.5:
        values = source.read(0, np.full(5000, place), np.full(5000, place))
        assert (values.mean(), values.std()) == pytest.approx((4, 0.2), rel=0.05)


@pytest.mark.parametrize("i0", [None, np.full(5, 900.0)])
def test_the_monitor_cancels_top_ups_and_dips_but_not_a_lost_beam(i0):
    beam = {"top_up": 0.2, "top_up_period": 4, "clock": (1, 0), "dips": [(5, 2, 0.5), (8, 1, 0)], "i0": i0}
    flux = np.array([1, 0.95, 0.9, 0.85, 1, 0.475, 0.45, 0.85, 0, 0.95])
    with np.errstate(divide="ignore"):
        expected = flux if i0 is None else 1 - np.log(flux)
    np.testing.assert_allclose(repeatedly(SimSource(FLAT, ENERGIES, **beam), 10), expected)
    watched = SimSource(FLAT, ENERGIES, monitor=True, **beam)
    np.testing.assert_allclose(repeatedly(watched, 10), np.where(flux > 0, 1, np.nan))


def test_backlash_lasts_until_a_move_upward():
    source = SimSource(E, ENERGIES, backlash=0.5)
    assert [repeatedly(source, 1, e)[0] for e in (3, 2, 2, 1, 2)] == pytest.approx([12, 11.5, 11.5, 10.5, 11])
    descending = SimSource(E[::-1], ENERGIES[::-1], backlash=0.5)
    assert repeatedly(descending, 1, 2) == pytest.approx(11.5)


def test_a_hot_reading_does_not_repeat():
    assert list(repeatedly(SimSource(FLAT, ENERGIES, hot_readings=[1]), 3)) == [1, 20, 1]
    values = repeatedly(SimSource(FLAT, ENERGIES, hot_rate=0.1, hot_value=2**32 - 1), 5000)
    assert np.mean(values == 2**32 - 1) == pytest.approx(0.1, abs=0.02)


def test_photoreduction_moves_the_spectrum_of_the_exposed_pixel_only():
    source = SimSource(E, ENERGIES, reduction=4, reduction_dose=2)
    values = [*repeatedly(source, 1, e=1), *repeatedly(source, 3, e=1)]
    np.testing.assert_allclose(values, 10 + 4 * (1 - np.exp(-np.arange(4) / 2)))
    assert source.read(1, [12], [15]) == 10


def fly(bl, flyer):
    yield from bps.open_run()
    yield from bps.prepare(flyer, SimpleNamespace(start=0, stop=3, num=4), wait=True)
    yield from bps.kickoff(flyer, wait=True)
    yield from bps.complete(flyer, wait=True)
    yield from bps.collect(flyer)
    yield from bps.trigger_and_read([bl.monitor])
    yield from bps.close_run()


def test_flown_readings_have_their_own_gain(run):
    bl, source = SimBeamline(FLAT, ENERGIES, flown_gain=1.03), SimSource(FLAT, ENERGIES, flown_gain=1.03)
    assert list(column(run(fly(bl, bl.flyer())), "det")) == [1.03] * 4
    assert list(column(run(bp.count([bl.det])), "det")) == [1]
    assert np.all(stack(source) == 1.03)
    assert np.all(source.read(0, np.zeros(28), np.arange(28)) == 1)


@pytest.mark.parametrize("kind", [SimBeamline, AsyncSimBeamline])
def test_a_beamline_reads_what_the_source_does_in_every_signal(run, kind):
    samples = {name: phantom((3, 9, 10), element=name) for name in ("Fe", "Nd", "Mn")}
    cubes, first = {name: sample.clean[::-1] for name, sample in samples.items()}, samples["Fe"]
    bl = kind(cubes, first.energies[::-1], y=first.y, x=first.x, **EVERYTHING)
    documents = run(raster(bl, [bl.xrf, bl.det, bl.monitor]))
    source = SimSource(cubes, first.energies[::-1], **EVERYTHING)
    images = stack(source)
    for name in cubes:
        np.testing.assert_allclose(column(documents, name), np.ravel([image[name] for image in images]))
    np.testing.assert_array_equal(column(documents, "det"), column(documents, "Fe"))
    assert (bl.exposure_count, bl.seconds) == (36, source.seconds)


@pytest.mark.parametrize("delivery", ["events", "pages", "array"])
def test_a_flight_gives_every_signal_for_one_dose(run, delivery):
    bl = SimBeamline({"Fe": X, "Mn": 2 * X}, ENERGIES)
    documents = run(fly(bl, bl.flyer(delivery, fields=["Fe", "Mn"])))
    assert [list(column(documents, name).ravel()) for name in ("Fe", "Mn")] == [[0, 1, 2, 3], [0, 2, 4, 6]]
    assert bl.exposure_count == 4 + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runout": 4}, "runout"),
        ({"creep": 2}, "creep"),
        ({"margin": 12}, "leaves nothing"),
        ({"dips": (10, 5, 0)}, "dips"),
        ({"top_up": 10}, "top_up"),
        ({"counts": 0}, "counts"),
        ({"dwell": 0.1}, "no devices"),
        ({"cube": {"monitor": FLAT}}, "names"),
        ({"cube": {"Fe": FLAT, "Mn": FLAT[1:]}}, "shape of the first"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SimSource(**{"cube": FLAT, "energies": ENERGIES, **options})


def test_a_bad_read_costs_nothing():
    source = SimSource(FLAT, ENERGIES)
    for arguments in (5, [0], [0]), (-1, [0], [0]), (1, [0, 1], [0]), (1, [np.nan], [0]):
        with pytest.raises((IndexError, ValueError), match="must be"):
            source.read(*arguments)
    assert source.seconds == 0


def test_the_score_forgives_what_all_energies_share_and_nothing_else():
    sample = phantom((20, 40, 40), counts=None)
    y, x = np.indices((28, 28))

    def scanned(**conditions):
        source = SimSource(sample.cube, sample.energies, margin=6, **conditions)
        return 1.1 * np.array([source.read(e, y + 3.3 + 0.02 * y, x - 4.6 + 0.04 * y) for e in range(20)])

    cube = scanned()
    cube[:, :7] = np.nan
    assert registered_error(cube, sample.cube, margin=6) == pytest.approx((0, 0.75), abs=1e-5)
    assert registered_error(scanned(noise=0.02), sample.cube, 6)[0] == pytest.approx(0.02, rel=0.05)
    for fault in {"runout": (2, 0)}, {"jitter": 0.5}, {"dips": [(15 * 28 * 28, 28 * 28, 0.8)]}:
        assert registered_error(scanned(**fault), sample.cube, 6)[0] > 0.03
