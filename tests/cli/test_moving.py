"""A microscope that moves, and stacks that came from one."""

import re

import numpy as np
import pytest
from scipy import ndimage

from bluesky_cur import read_cube, simulate
from bluesky_cur._cli._noiseless import Noiseless
from bluesky_cur._cli._truth import Truth
from sim_devices import SimSource, phantom
from tests.cli.commands import QUICK, command, write_stack
from tests.sim_devices.scoring import registered_error

SAMPLE = phantom((30, 28, 28), species=2, seed=1)


@pytest.fixture(autouse=True)
def _nothing_stored_or_drawn(without):
    without("tiled.client")
    without("matplotlib")


@pytest.mark.parametrize("drift", ["register", "follow", "ignore"])
def test_a_moving_scan_is_scored_as_an_independent_scorer_does(drift):
    source = SimSource(SAMPLE.cube, SAMPLE.energies, runout=(3, -2))
    result = simulate(source, SAMPLE.energies, threshold=0.05, drift=drift, seed=0)
    error = Truth.behind(result, Noiseless(SAMPLE.cube, SAMPLE.energies), moved=True).of(result)
    assert error == pytest.approx(registered_error(result.cube, SAMPLE.cube)[0], rel=0.05)
    assert (error > 0.05) == (drift == "ignore")


def test_replay_registers_a_runout(tmp_path):
    stack = write_stack(tmp_path / "film.npz", SAMPLE.cube, SAMPLE.energies)
    outcome = command("replay", stack, *QUICK, "--threshold", "5%", "--runout", 3, -2)
    assert float(re.match(r"over (\S+) pixels", outcome.field("Drift"))[1]) == pytest.approx(3, abs=0.5)
    assert outcome.share("True error") < 0.05
    assert "holding still" in outcome.field("True error")


def test_a_raw_stack_is_registered_first_and_an_aligned_one_is_left_alone(tmp_path):
    shifts = np.random.default_rng(0).normal(0, 0.7, (30, 2)).cumsum(axis=0).clip(-2, 2)
    images = [
        ndimage.shift(image, shift, mode="nearest") for image, shift in zip(SAMPLE.cube, shifts, strict=True)
    ]
    raw = write_stack(tmp_path / "raw.npz", np.array(images), SAMPLE.energies)
    outcome = command("replay", raw, *QUICK, "--threshold", "3%")
    found = re.search(r"not aligned: it wanders over (\S+) pixels in y and (\S+) in x", outcome.out).groups()
    assert np.array(found, float) == pytest.approx(np.ptp(shifts, axis=0), abs=0.3)
    assert outcome.field("Stop reason").startswith("threshold")
    assert outcome.share("True error") < 0.03

    quick = ("--seeds", 1, "--threshold", "5%", "--max-fraction", 0.2)
    still = write_stack(tmp_path / "still.npz", SAMPLE.cube, SAMPLE.energies)
    for arguments, aligned in ([raw], True), ([raw, "--no-align"], False), ([still], False):
        outcome = command("preview", *arguments, *quick)
        assert (outcome.status, "was not aligned" in outcome.out) == (0, aligned)


@pytest.mark.slow
def test_a_registered_scan_is_not_blamed_for_the_shifts_in_a_published_stack(real_file):
    cube = read_cube(real_file("DS4.hdf5"))
    result = simulate(
        SimSource(cube.values, cube.energies, runout=(4, -2)), cube.energies, threshold=0.03, seed=0
    )
    assert result.registered
    truth = Truth.behind(result, Noiseless(cube.values, cube.energies))
    assert truth.of(result) < 0.033 < registered_error(result.cube, cube.values)[0]
