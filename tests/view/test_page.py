"""The report as a web page."""

from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from bluesky_cur import methods_paragraph, simulate, write_report
from bluesky_cur._callback import replay
from bluesky_cur._view._wording import duration, percent
from tests.view import runs

pytestmark = pytest.mark.filterwarnings("error")

MARKUP = "<b>\"a\" & 'b'</b> {{ 7 * 7 }} $x_{$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def picture(self, caption):
        (source,) = (each["src"] for each in self.images if each["alt"].startswith(caption))
        return " ".join(ElementTree.fromstring(b64decode(source.partition(",")[2])).itertext())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    (_, start), *rest = runs.documents(targets="edge")
    result = runs.damaged(replay([("start", {**start, "sample": MARKUP}), *rest]))
    # No shift makes up for a ripple.
    references = runs.SAMPLE.references * (1 + 0.3 * (-1) ** np.arange(result.energies.size))[:, None]
    targets = ["edge", {"kind": "fractions", "references": references, "names": ["<b>$x_{$", "hematite"]}]
    regions = {MARKUP: np.ones(result.shape[1:], bool)}
    path = write_report(result, tmp_path_factory.mktemp("page") / "a.html", targets=targets, regions=regions)
    return result, targets, Page(path)


def test_the_page_has_all_that_a_colleague_needs(written):
    result, targets, page = written
    for caption, words in {
        "Map of edge.": "Edge position (eV)",
        "edge: half of each": "95% interval",
        "hematite.": "Fraction of hematite",
        "What the references leave": "R-factor",
        "The dose of each pixel": "% of a full scan",
        "The estimate and the bound": "bound at 95%",
        "Readings of pixels that had had more dose": "fitted law",
        f"{MARKUP}: its fit": "Residual",
    }.items():
        assert words in page.picture(caption)
    methods, *references = methods_paragraph(result, targets).splitlines()
    (warning,) = result._map(targets[1]).warnings
    assert all(
        text in page.text for text in (methods, *references, warning, result.uid, "critical dose of 40.0%")
    )
    for fact in "pixels of 1 ", "bluesky-cur 0.", "and hematite", "from 30.0% to 60.0%", "do not describe":
        assert fact in methods


def test_the_page_opens_with_the_map_and_has_no_diagnostic_with_nothing_to_say(tmp_path):
    result = runs.result()
    page, found = Page(write_report(result, tmp_path / "a.html")), result.map("edge")
    assert "Edge position (eV)" in page.picture(page.images[0]["alt"])
    shown = [(tag, each.get("class")) for tag, each in page.tags if tag in ("p", "table", "figure")]
    assert shown[:3] == [("p", "lead"), ("p", "lead"), ("figure", "large")]
    before_the_methods = page.text.partition("Methods")[0]
    assert before_the_methods.index(f"at most {found.bound:.3g} eV") < before_the_methods.index("Ended after")
    assert not [word for word in ("Drift", "Damage", "retake", "Warning") if word in before_the_methods]


def test_a_scan_that_was_cut_short_has_the_time_that_was_left_and_a_troubled_one_its_findings(tmp_path):
    documents = runs.documents(targets="edge")
    ends = [at for at, (_, doc) in enumerate(documents) if "gaussian_upper" in doc.get("data", {})]
    result = replay(documents[: ends[1] + 1])
    left = duration(result.history[-1]["forecast_seconds"])
    assert f"About {left} left" in Page(write_report(result, tmp_path / "a.html")).text

    cube = runs.SAMPLE.cube.copy()
    cube[:, 3, 5] = np.nan
    result = simulate(cube, runs.SAMPLE.energies, threshold=0.1, max_fraction=1, test_images=1, seed=0)
    text = Page(write_report(result, tmp_path / "b.html")).text
    assert f"{result.retakes} retakes; 1 pixel excluded" in text
    assert f"{percent(result.history[-1]['test_error'])} off" in text


def test_nothing_is_overwritten_unasked(tmp_path):
    result, path = replay(runs.documents()[:1]), tmp_path / "a.HTML"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        write_report(result, path)
    with pytest.raises(ValueError, match="kind"):
        write_report(result, path, targets="egde", overwrite=True)
    assert path.read_text() == "mine"
    assert "Methods" in write_report(result, path, overwrite=True).read_text()
    with pytest.raises(FileNotFoundError, match="no such folder"):
        write_report(result, tmp_path / "absent" / "a.html")
    assert list(tmp_path.iterdir()) == [path]


def test_the_page_needs_nothing_else_and_a_users_text_stays_text(written):
    *_, page = written
    assert not {tag for tag, _ in page.tags} & {"b", "script", "link", "a", "iframe", "object"}
    assert all(each["src"].startswith("data:image/svg+xml") for each in page.images)
    assert page.text.count(MARKUP) >= 3 and "url(" not in page.text
    assert "<b>$x_{$" in page.picture("<b>$x_{$.")


@pytest.mark.parametrize("stage", ["started", "one image", "function", "format 1"])
def test_any_stored_run_has_a_page(stage, tmp_path):
    documents = runs.documents(targets="edge")
    documents = {
        "started": documents[:1],
        "one image": documents[:24],
        "function": runs.of_a_function(),
        "format 1": runs.in_format_1("killed_in_sweep"),
    }[stage]
    page = Page(write_report(replay(documents), tmp_path / "a.html"))
    assert "Methods" in page.text and not {"nan", "nan%", "None"} & {*page.text.split()}


def test_a_bad_request_writes_nothing(tmp_path):
    result, where = runs.result(), np.ones(runs.SAMPLE.cube.shape[1:], bool)
    for given, name, regions, words in (
        (result.cube, "a.html", None, "must be a CURResult"),
        (result, "a.html", where, "regions must be a dict"),
        (result, "a.html", {"grain": where.T}, "grain"),
        (result, "a.pdf", None, "End the name in .html, and print that"),
        (result, "a.docx", None, "ends in .html"),
    ):
        with pytest.raises(ValueError, match=words):
            write_report(given, tmp_path / name, regions=regions)
    assert not list(tmp_path.iterdir())
