"""Athena projects, the forms that `references=` takes, and energy shifts."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bluesky_cur import read_references
from bluesky_cur._files import reference_array
from tests.files.scans import FOIL, I0, IT, MU, OTHER, E, absorption, assert_same_shapes, table
from tests.files.stacks import refusal

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*nearest end value")

TITLE = "# Athena project file -- Demeter version 0.9.26"
GROUPS = {
    "abcde": ({"label": "Tom's (rust); #2", "bkg_eshift": "0"}, E, MU),
    "fghij": ({"label": "chi data", "datatype": "chi"}, np.arange(20.0), np.ones(20)),
    "klmno": ({"label": "foil", "bkg_eshift": "-1.5"}, E + 1.5, FOIL),
}


def perl(groups):
    def listed(items):
        return ",".join("'" + str(item).replace("'", "\\'") + "'" for item in items)

    records = (
        f"$old_group = '{key}';\n@args = ('titles',['one','two;\n@x = (1);'],'none',undef,'n',-1,"
        f"{listed(item for pair in settings.items() for item in pair)});\n"
        f"@x = ({listed(x)});\n@y = ({listed(y)});\n@i0 = (undef);\n"
        "$xdi = bless( { 'a' => { 'x' => [ 1 ] } }, 'Xray::XDI' );\n[record]   # it's made\n\n"
        for key, (settings, x, y) in groups.items()
    )
    return f"{TITLE}\n\n{''.join(records)}@journal = ();\n%plot_features = ('k' => 1);\n\n1;\n"


def as_json(groups):
    body = {key: {"args": args, "x": list(map(str, x)), "y": list(y)} for key, (args, x, y) in groups.items()}
    return json.dumps({"_____header1": TITLE, **dict(reversed(body.items())), "_____order": list(groups)})


def save(folder, text, pack=gzip.compress):
    (folder / "standards.prj").write_bytes(pack(text.encode()))
    return folder / "standards.prj"


every_form = pytest.mark.parametrize("form", [perl, as_json])


@every_form
@pytest.mark.parametrize("pack", [gzip.compress, bytes])
def test_a_project_gives_its_calibrated_spectra_in_order(form, pack, tmp_path):
    found = read_references(save(tmp_path, form(GROUPS), pack), E)
    assert_allclose(found, np.column_stack([MU, FOIL]))
    assert found.names == ("Tom's (rust); #2", "foil")
    assert "left out chi data" in found.notes[0] and "-1.5 eV" in found.notes[1]


@every_form
def test_groups_are_chosen_by_label_or_number(form, tmp_path):
    path = save(tmp_path, form(GROUPS))
    assert_allclose(read_references(path, E, groups=["foil", 1]), np.column_stack([FOIL, MU]))
    assert "2 'chi data', 3 'foil'" in refusal(read_references, path, E, groups="rust")
    assert "holds no absorption" in refusal(read_references, path, E, groups=2)
    assert "groups= (--group)" in refusal(read_references, path, E, column="foil")
    assert "only an Athena" in refusal(read_references, table(tmp_path, "", E, MU), E, groups=1)


def test_groups_of_another_edge_are_left_out_unless_asked_for(tmp_path):
    path = save(tmp_path, perl({**GROUPS, "z": ({"label": "nickel"}, E + 1221, MU)}))
    with pytest.warns(UserWarning, match="left out nickel"):
        assert read_references(path, E).shape == (len(E), 2)
    assert "do not overlap" in refusal(read_references, path, E, groups=["foil", "nickel"])
    assert "do not overlap" in refusal(read_references, path, E - 3000)


def test_nothing_in_a_project_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = perl(GROUPS).replace("@y = (", "@y = (open('made','w'),", 1)
    assert "not a readable Athena" in refusal(read_references, save(tmp_path, text), E)
    assert not (tmp_path / "made").exists()


@every_form
@pytest.mark.parametrize("pack", [gzip.compress, bytes])
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.9])
def test_a_project_cut_short_is_refused(form, pack, kept, tmp_path):
    path = save(tmp_path, form(GROUPS), pack)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    message = refusal(read_references, path, E)
    assert "cut short" in message or "truncated" in message


def test_a_compressed_project_is_not_unpacked_past_the_limit(tmp_path):
    path = tmp_path / "large.prj"
    path.write_bytes(gzip.compress(TITLE.encode()) + gzip.compress(b" " * 10**7) * 100)
    tracemalloc.start()
    try:
        assert "unpacked, it is past the limit of 20 MB" in refusal(read_references, path, E)
        assert tracemalloc.get_traced_memory()[1] < 70e6
    finally:
        tracemalloc.stop()


def test_the_forms_of_the_references_setting(tmp_path):
    project, scan = str(save(tmp_path, perl(GROUPS))), str(table(tmp_path, "energy a b", E, I0, IT))
    for unread in (None, np.ones((len(E), 2)), [[1.0], [2.0]], []):
        assert reference_array(unread, E) is unread
    each = [{"path": scan, "column": "log(a/b)"}, {"path": project, "groups": ["foil"]}]
    for form in (each, {"paths": each}, {"paths": [scan, project], "column": "log(a/b)", "groups": 3}):
        assert_same_shapes(reference_array(json.loads(json.dumps(form)), E), MU, FOIL)
    assert_same_shapes(reference_array({"path": project, "shift": 4}, E + 4), MU, FOIL)
    assert type(reference_array(project, E) * 2) is np.ndarray


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ({"colum": 2}, "keys path, colum"),
        ({"column": True}, "column must be"),
        ({"groups": []}, "groups must be"),
        ({"shift": "5"}, "shift must be"),
        ({"shift": float("nan")}, "shift must be"),
        ({"sample": [1, 2]}, "add shift='fit'"),
        ({"path": 3}, "must be a path"),
    ],
)
def test_a_slip_in_the_setting_is_named(form, cause):
    assert cause in refusal(reference_array, {"path": "a.prj", **form}, E)


def test_a_shift_to_fit_needs_a_sample_or_is_left_to_the_target(tmp_path):
    path = table(tmp_path, "energy a b", E, MU, OTHER)
    assert "needs sample=" in refusal(read_references, path, E, shift="fit")
    assert not reference_array({"path": path, "shift": "fit"}, E).is_moved


def mixtures(shift, seed):
    rng = np.random.default_rng(seed)
    pure = np.column_stack([absorption(7122 + shift), absorption(7118 + shift, white_line=0.9)])
    return pure @ rng.random((2, 48)) + 2 - 1e-4 * E[:, None] + 0.02 * rng.standard_normal((len(E), 48))


@pytest.mark.parametrize("shift", [-7.3, 0.0, 5.75])
@pytest.mark.parametrize("unit", [1, 1000])
def test_a_shift_is_given_or_fitted_in_ev(shift, unit, tmp_path):
    path, sample = table(tmp_path, "energy a b", E, MU, OTHER), mixtures(shift, seed=1)
    sample[3, 5] = np.nan
    fitted = read_references(path, E / unit, shift="fit", sample=sample)
    assert fitted.shift == pytest.approx(shift, abs=0.1) and "to fit the sample" in fitted.notes[-1]
    assert_allclose(fitted, read_references(path, E / unit, shift=fitted.shift), atol=1e-8)
    assert_allclose(fitted[:, 0], absorption(7122 + shift), atol=0.05)


def test_a_shift_is_fitted_to_an_earlier_scan_on_other_energies(tmp_path):
    np.savez(tmp_path / "earlier.npz", cube=mixtures(3, seed=2).reshape(-1, 6, 8), energies=E)
    path = table(tmp_path, "energy a b", E, MU, OTHER)
    form = {"path": str(path), "shift": "fit", "sample": str(tmp_path / "earlier.npz")}
    assert reference_array(form, [7100, 7120, 7130]).shift == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        (mixtures(17, seed=0), "a shift of 15 or more"),
        (np.random.default_rng(0).random((len(E), 9)), "do not resemble"),
        (np.zeros((len(E), 9)), "do not resemble"),
        (np.full(len(E), np.nan), "no complete spectrum"),
        (np.ones((9, len(E))), "first axis"),
    ],
)
def test_a_shift_that_the_data_do_not_settle_is_refused(sample, cause, tmp_path):
    path = table(tmp_path, "energy a b", E, MU, OTHER)
    assert cause in refusal(read_references, path, E, shift="fit", sample=sample)
