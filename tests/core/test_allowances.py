"""Each term of the bound, where the probes cannot see the error and only that term covers it."""

from dataclasses import replace

import numpy as np
import pytest

from bluesky_cur import simulate
from bluesky_cur.core._analysis import Analysis
from bluesky_cur.core.instrument._alignment import key
from sim_devices import PhotonSource, phantom
from tests.core.cases import SLOW
from tests.benchmarks.changes import TARGETS, trial
from tests.core.scans import Microscope, analysed, rare, requests


def squared_error(part, cube):
    wrong = part.fit.predicted(slice(None)) - cube.reshape(len(cube), -1)
    return np.sum(wrong[part.survey.inferred][:, part.survey.unread > 0] ** 2)


def needed(certificate, term, error):
    """Whether the bound holds, and would not without this term."""
    return certificate.upper - certificate.terms[term] < error <= certificate.upper


def test_pixels_unlike_any_that_was_read():
    for seed in range(3):
        sample = phantom((60, 40, 40), species=2, seed=seed, counts=1e6)
        cube = sample.cube.copy()
        cube[:, 7, 29] = np.interp(np.arange(60) - 8, np.arange(60), cube[:, 7, 29])
        result = simulate(cube, sample.energies, threshold=0.03, drift="ignore", seed=seed)
        picked = next(at for at, each in enumerate(requests(result)) if each.skeleton.size)
        part = analysed(result, picked).parts[0]
        assert needed(part.cube, "unlike pixels", squared_error(part, cube))


def test_a_shift_that_all_readings_share():
    sample = phantom((40, 40, 40), species=2, counts=None)
    ledger = simulate(sample.cube, sample.energies, threshold=0.03, seed=0, drift="ignore")._record.ledger
    wrong = {key(block): np.array([0.3, 0.3, 0, 0]) for block in ledger.blocks()}
    variances = dict.fromkeys(wrong, 2 * 0.3**2)  # half of it is the image's own, and half is shared
    alignment = replace(Analysis(ledger).alignment, registered=True, drifts=wrong, variances=variances)
    part = Analysis(ledger, alignment=alignment).parts[0]
    error = squared_error(part, sample.cube)
    assert needed(part.cube, "registration", error)
    assert part.cube.upper < 4 * error


def test_a_beam_that_wanders_between_energies():
    for seed in range(3):
        microscope = Microscope(seed, counts=1e6, sample={"species": 2}, top_up=0.06, top_up_period=7)
        part = analysed(microscope.scan(threshold=0.05)).parts[0]
        model = part.fit.predicted(slice(None)).reshape(microscope.still.shape)
        # A gain common to all energies does no harm.
        truth = microscope.still * np.sum(model * microscope.still) / np.sum(microscope.still**2)
        assert needed(part.cube, "beam", squared_error(part, truth))


def mean_of(energies, tolerance):
    return {"function": lambda spectrum: spectrum[energies].mean(), "name": "mean", "tolerance": tolerance}


def test_a_map_that_leans_on_skipped_energies():
    """All pixels have one spectrum, so only interpolation is wrong."""
    sample = phantom((120, 24, 24), species=1, counts=None)
    cube = sample.cube * (1 + 0.05 * np.random.default_rng(0).normal(size=(120, 1, 1)))
    result = simulate(cube, sample.energies, threshold=0.2, costs=SLOW, drift="ignore", seed=0)
    skipped = np.flatnonzero(~analysed(result).parts[0].survey.readings.swept)
    maps = [result.map(mean_of([energy], 1.0)) for energy in skipped[-20:]]
    errors = [
        np.sqrt(np.nanmean((each.value - cube[at]) ** 2))
        for each, at in zip(maps, skipped[-20:], strict=True)
    ]
    assert sum(error > each.bound for each, error in zip(maps, errors, strict=True)) <= 1
    assert np.median([each.estimate for each in maps]) < np.median(errors) / 10


def test_noise_that_a_full_scan_would_share():
    """One image stands for a window of three energies.

    The sample's map is missed by its variance. A full scan's is missed by only 4/9 + 2/9 of that.
    """
    sample = phantom((40, 60, 60), species=1)
    source = PhotonSource(sample, photons=2000, seed=0)
    result = simulate(source, sample.energies, targets=mean_of([37, 38, 39], 0.5), drift="ignore", seed=0)
    terms = analysed(result, 2).parts[0].maps[0].terms
    assert terms["shared noise"] == pytest.approx(np.mean(sample.clean[-1]) / 2000 / 3, rel=0.25)


def test_damage_that_is_left_in_the_readings():
    scans = [trial(seed, "fractions", reduction=1.0) for seed in range(30)]
    tolerance = TARGETS["fractions"]["tolerance"]
    found = [(analysed(each.result).parts[0].maps[0], (tolerance * each.error) ** 2) for each in scans]
    assert rare(sum(error > each.upper for each, error in found), len(found))
    assert sum(needed(each, "change", error) for each, error in found) >= len(found) / 3
