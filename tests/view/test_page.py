"""The report as a web page."""

from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from bluesky_cur import methods_paragraph, write_report
from bluesky_cur._callback import replay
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
    at = result.energies
    references = np.transpose([np.interp(at - 9, at, each) for each in runs.SAMPLE.references.T])
    names = ["<b>$x_{$", "hematite"]
    targets = ["edge", {"kind": "fractions", "references": references, "names": names, "shift": 0}]
    regions = {MARKUP: np.ones(result.shape[1:], bool)}
    path = write_report(result, tmp_path_factory.mktemp("page") / "a.html", targets=targets, regions=regions)
    return result, targets, Page(path)


def test_the_page_has_all_that_a_colleague_needs(written):
    result, targets, page = written
    for caption, words in {
        "edge.": "Edge position (eV)",
        "edge: half of each": "95% interval",
        "hematite.": "Fraction of hematite",
        "What the references leave": "R-factor",
        "The dose of each pixel": "% of a full scan",
        "The cube's bound": "bounds at 95%",
        "Readings of pixels that had had more dose": "critical dose 40.0%",
        f"{MARKUP}: its fit": "Residual",
    }.items():
        assert words in page.picture(caption)
    methods, *references = methods_paragraph(result, targets).splitlines()
    (warning,) = result._map(targets[1]).warnings
    assert all(text in page.text for text in (methods, *references, warning, result.uid, "Checks"))
    for fact in "pixels of 1 ", "bluesky-cur 0.", "and hematite", "from 30.0% to 60.0%", "do not describe":
        assert fact in methods


def test_the_page_needs_nothing_else_and_a_users_text_stays_text(written):
    *_, page = written
    assert not {tag for tag, _ in page.tags} & {"b", "script", "link", "a", "iframe", "object"}
    assert all(each["src"].startswith("data:image/svg+xml") for each in page.images)
    assert page.text.count(MARKUP) >= 3 and "url(" not in page.text
    assert "<b>$x_{$" in page.picture("Each species' amount")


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
        (result, "a.pdf", {"grain": where}, "End the name in .html"),
    ):
        with pytest.raises(ValueError, match=words):
            write_report(given, tmp_path / name, regions=regions)
    assert not list(tmp_path.iterdir())
