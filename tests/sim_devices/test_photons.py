"""Counting photons for a chosen time, in a source and in the classic beamline."""

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps

from sim_devices import PhotonSource, SimBeamline, phantom

ENERGIES = np.arange(4.0)
MANY = np.zeros(40_000)


def flat(value, **options):
    return PhotonSource(np.full((4, 2, 3), value), ENERGIES, components=None, **options)


@pytest.mark.parametrize("dwell", [1e-4, 0.01, 0.1])
def test_a_rate_is_whole_photons_on_one_scale_with_poisson_variance(dwell):
    values, photons = flat(2.0, photons=500).read(1, MANY, MANY, dwell=dwell), 500 * dwell / 0.01
    assert np.allclose(values * photons, np.rint(values * photons))
    assert values.mean() == pytest.approx(2, rel=0.01)
    assert values.var() == pytest.approx(2 / photons, rel=0.03)


def test_an_optical_density_of_few_photons_is_unbiased_and_finite():
    source = flat(1.0, photons=2000, transmission=True)
    values = source.read(
        0, MANY, MANY, dwell=1e-4
    )  # 7 photons get through, and a plain logarithm is 0.07 high
    assert values.mean() == pytest.approx(1, abs=0.01)
    assert source.read(0, MANY, MANY).var() == pytest.approx(np.e / 2000, rel=0.03)
    assert np.isfinite(source.read(0, MANY, MANY, dwell=1e-6)).all()


def test_read_noise_does_not_fall_with_the_dwell():
    source = flat(0.0, photons=100, read_noise=3, full_dwell=1.0)
    for dwell in 0.01, 1.0:
        assert (source.read(0, MANY, MANY, dwell=dwell) * 100 * dwell).std() == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("transmission", [False, True])
@pytest.mark.parametrize("measured", [False, True])
def test_the_full_dwell_gives_the_samples_own_noise_afresh(transmission, measured):
    sample = phantom((120, 24, 24), species=2, counts=2000, transmission=transmission)
    source = (
        PhotonSource(sample.cube, sample.energies, transmission=transmission)
        if measured
        else PhotonSource(sample)
    )
    y, x = np.indices((24, 24))
    again = np.array([source.read(energy, y, x) for energy in range(120)]) - source.clean
    own = sample.cube - sample.clean
    assert np.linalg.norm(again) == pytest.approx(np.linalg.norm(own), rel=0.05)
    assert abs(np.corrcoef(again.ravel(), own.ravel())[0, 1]) < 0.03
    assert np.linalg.norm(source.clean - sample.clean) <= 0.35 * np.linalg.norm(own) * measured


def test_a_lazy_phantom_stays_lazy():
    dense, lazy = (PhotonSource(phantom((40, 20, 20), lazy=lazy)) for lazy in (False, True))
    assert lazy.photons == pytest.approx(dense.photons, rel=0.1)
    assert not isinstance(lazy.clean, np.ndarray)
    assert PhotonSource(lazy.clean, lazy.energies, components=None, photons=5).clean is lazy.clean


def test_gaps_are_filled_and_a_dead_pixel_stays_dead():
    sample = phantom((30, 12, 12), species=2)
    cube = sample.cube.copy()
    cube[20, 3, 4] = cube[:, 5, 5] = np.nan
    values = PhotonSource(cube, sample.energies, components=2).read(20, [3, 5], [4, 5], dwell=1.0)
    assert values[0] == pytest.approx(sample.clean[20, 3, 4], rel=0.03) and np.isnan(values[1])


def test_dose_time_creep_and_damage_go_by_the_dwell():
    source = flat(1.0, photons=1e12, damage=0.1, creep=(0, 6))
    source.read(0, [0, 0], [0, 0], dwell=0.025)
    assert np.allclose(source.dose, [[5 / 4, 0, 0], [0, 0, 0]])
    assert source.seconds == pytest.approx(0.05) and source.displacement == pytest.approx([0, 0.005])
    assert source.read(0, [0], [0], dwell=1e-3) == pytest.approx(np.exp(-0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: flat(1.0), "give photons"),
        (lambda: PhotonSource(phantom((8, 4, 4), counts=None)), "give photons"),
        (lambda: PhotonSource(phantom((4, 4, 4)).cube, ENERGIES), "give photons"),
        (lambda: flat(1.0, photons=0), "photons must"),
        (lambda: flat(1.0, counts=5), "no counts"),
        (lambda: PhotonSource(np.ones((4, 2, 2))), "energies"),
        (lambda: PhotonSource(np.ones((4, 2)), ENERGIES), "cube must"),
        (lambda: PhotonSource(np.ones((4, 2, 2)), ENERGIES, components=0), "components"),
        (lambda: flat(1.0, photons=5).read(0, [0], [0], dwell=0), "dwell"),
        (lambda: SimBeamline(np.ones((4, 2, 2)), ENERGIES, read_noise=1), "needs counts"),
        (lambda: SimBeamline(np.ones((4, 2, 2)), ENERGIES).count_time.set(-1), "dwell"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_beamline_counts_in_proportion_to_its_count_time():
    bl = SimBeamline(np.full((4, 2, 3), 8.0), ENERGIES, full_dwell=0.2)
    assert bl.count_time.get() == 0.2
    RunEngine()(bps.mv(bl.count_time, 0.05))
    bl.det.trigger(), bl.monitor.trigger()
    assert (bl.det.read()["det"]["value"], bl.monitor.read()["monitor"]["value"]) == (2.0, 0.25)
    assert bl.dose[0, 0] == bl.dose.sum() == 0.25 / 4
