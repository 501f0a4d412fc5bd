from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_cur import CatalogWriter, open_catalog
from bluesky_cur._callback import replay
from bluesky_cur._documents import _parts
from sim_devices import phantom
from tests.plan.scans import (
    SAMPLE,
    Scan,
    assert_same,
    assert_unharmed,
    readings,
    simulated,
)
from tests.plan.test_bad_input import assert_refused


@pytest.fixture(scope="module")
def whole():
    scan = Scan("array")
    scan.result = scan.run(unit="line")
    return scan


@pytest.mark.parametrize("share", [0.02, 0.15, 0.4, 0.7, 0.85])
def test_a_run_cut_off_anywhere_is_finished_with_nothing_measured_twice(whole, share, monkeypatch):
    monkeypatch.setattr(_parts, "_NUMBERS", 100)
    parent = replay(whole.documents[: int(share * len(whole.documents))])
    scan = Scan("array")
    result = scan.run(unit="line", seed=None, resume_from=parent)
    assert_unharmed(result, whole.result, SAMPLE)
    np.testing.assert_equal(result.history[: len(parent.history[1:])], parent.history[:-1])
    assert scan.bl.exposures.mean() == pytest.approx(result.fraction - parent.fraction)
    assert scan.document("start")["cur"]["parent"] == parent.uid
    assert_same(replay(scan.documents), result, exact=True)


def test_a_run_cut_off_after_its_last_reading_gets_one_more_check(whole):
    parent, scan = replay(whole.documents[:-2]), Scan("array")
    result = scan.run(unit="line", resume_from=parent)
    assert (parent.stop_reason, result.stop_reason) == ("interrupted", "threshold")
    assert {row["cur_role"] for row in scan.stream("cur_values")} == {"repeat"}
    np.testing.assert_array_equal(readings(result)[parent.measured], readings(parent)[parent.measured])


def test_a_stepped_run_carries_on_from_the_very_point():
    first = Scan()
    first.run_until_pause(lambda msg: first.bl.exposure_count == 101 and msg.command == "checkpoint")
    first.RE.abort()
    second = Scan()
    result = second.run(resume_from=first.callback.result)
    assert_unharmed(result, simulated(), SAMPLE)
    assert first.bl.exposure_count + second.bl.exposure_count == round(result.fraction * result.cube.size)


def test_a_threshold_can_be_tightened_from_a_catalog(tmp_path, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "TILED_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    sample = phantom((30, 14, 20), species=6, counts=1e10)
    first, second, third = (Scan("array", sample=sample) for _ in range(3))
    with CatalogWriter(tmp_path / "runs") as writer:
        first.RE.subscribe(writer)
        loose = first.run(unit="line", threshold=0.2)
    options = {"unit": "line", "threshold": 0.7 * loose.upper}
    tight = second.run(**options, resume_from={"catalog": str(tmp_path / "runs"), "uid": loose.uid})
    assert tight.stop_reason == "threshold"
    assert tight.upper <= 0.7 * loose.upper
    assert second.bl.exposures.mean() == pytest.approx(tight.fraction - loose.fraction) != 0
    images = {row["cur_energy_index"] for row in second.stream("cur_values") if row["cur_role"] == "image"}
    assert not np.isin(sample.energies[list(images)], loose.imaged).any()
    assert_same(third.run(**options, resume_from=open_catalog(tmp_path / "runs")[-1]), tight, exact=True)
    assert_refused(Scan(), "has no run", resume_from={"catalog": str(tmp_path / "runs"), "uid": "abcdef"})
    assert_refused(Scan(), "resume_from must be", resume_from=7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_stop": 7.5}, "its grid"),
        ({"y_num": 8}, "its grid"),
        ({"unit": "pixel"}, "its unit"),
        ({"strategy": "curiss"}, "its strategy"),
        ({"signal": {"i0": np.ones(12)}}, "its signal"),
        ({"max_fraction": 0.2}, "Raise max_fraction"),
        ({"resume_from": {"uid": "abc"}}, "resume_from must be"),
    ],
)
def test_a_different_scan_is_refused(whole, changes, message):
    assert_refused(Scan(), message, **{"unit": "line", "resume_from": whole.result, **changes})


@pytest.mark.parametrize("mode", ["step", "array"])
@pytest.mark.parametrize("share", [0.6, 1])
@pytest.mark.slow
def test_a_smaller_mask_goes_deeper_and_counts_the_earlier_dose(mode, share):
    sample, part = phantom((30, 10, 10), species=4, counts=1e10), np.zeros((10, 10), bool)
    part[2:8, 1:7] = True
    first, scan = (Scan(mode, sample=sample, dead_pixels=[(0, 0), (3, 3)]) for _ in range(2))
    first.run(threshold=0.2)
    parent = replay(first.documents[: int(share * len(first.documents))])
    result = scan.run(threshold=0.03, mask=part, resume_from=parent)
    assert result.stop_reason == "threshold" and not scan.bl.exposures[:, ~part].any()
    np.testing.assert_allclose(result.dose, parent.dose + scan.bl.exposures.mean(axis=0))
    np.testing.assert_array_equal(result.excluded, parent.excluded)
    known = part & ~result.excluded
    assert np.isnan(result.cube[:, ~known]).all()
    assert np.linalg.norm((result.cube - sample.cube)[:, known]) < 0.03 * np.linalg.norm(
        sample.cube[:, known]
    )
    assert_same(replay(scan.documents), result, exact=True)
    assert_refused(Scan(sample=sample), "its mask", resume_from=result)


def test_other_energies_are_refused(whole):
    sample = SimpleNamespace(cube=whole.result.cube, energies=whole.result.energies + 0.1)
    assert_refused(Scan(sample=sample), "its energies", unit="line", resume_from=whole.result)


def test_each_reading_is_inherited_with_its_time_and_the_sample_with_its_name():
    first, second = Scan("array"), Scan("array")
    parent = first.run(unit="line", md={"sample": "NMC", "cell": 3, "data_session": "pass-1"})
    second.RE.md["data_session"] = "pass-2"
    result = second.run(unit="line", resume_from=parent, md={"cell": 4})
    assert result.metadata == {"sample": "NMC", "cell": 4, "data_session": "pass-2"}
    assert_inherited(replay(second.documents), parent)


def assert_inherited(result, parent):
    def fields(block):
        return block and vars(block) | {"again": fields(block.again), "lock": fields(block.lock)}

    ours, theirs = ([fields(block) for block in each._record.ledger.blocks()] for each in (result, parent))
    assert all(np.isfinite(block["times"]).all() for block in theirs)
    np.testing.assert_equal(ours[: len(theirs)], theirs)
