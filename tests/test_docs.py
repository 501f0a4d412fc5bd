"""The manual's examples run, its links lead somewhere, and the reference names what exists."""

import inspect
import re
import shlex
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import bluesky_cur
import sim_devices
from bluesky_cur._cli._main import commands as group
from bluesky_cur.core import _tuning

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each Python block, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    assert len(blocks) == text.count("```python"), f"{page.name} has an indented or unclosed block"
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, tmp_path_factory, monkeypatch):
    home = tmp_path_factory.mktemp("home")
    for name in "HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "TILED_CACHE_DIR":
        monkeypatch.setenv(name, str(home))
    monkeypatch.delenv("BLUESKY_CUR_DATA", raising=False)
    monkeypatch.setattr("sim_devices._datasets._SOURCES", {})
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    try:
        for source in examples(page):
            exec(compile(source, page, "exec"), namespace)
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_relative_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)', text):
        parts = urlsplit(link)
        if not parts.scheme:
            target = page.parent / unquote(parts.path) if parts.path else page
            assert target.exists(), link
            assert not parts.fragment or parts.fragment in anchors(target), link


def test_the_readme_leads_to_every_page():
    assert {page.name for page in PAGES[1:]} == set(re.findall(r"\(docs/([\w-]+\.md)", prose(PAGES[0])))


def test_the_commands_parse():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", "")
    shell = "".join(block[2] for block in FENCE.finditer(text) if block[1] == "sh")
    commands = re.findall(r"\bbluesky-cur (.*)", shell)
    assert len(commands) > 5
    for command in commands:
        name, *words = shlex.split(command, comments=True)
        assert group.get_command(None, name).make_context(name, words).params


def test_each_table_of_figures_stands_once():
    text = "".join(prose(page) for page in PAGES)
    markers = re.findall(r"<!-- table: (\w+) -->", text)
    assert markers and len(markers) == len(set(markers))


def test_the_method_names_only_tuned_numbers_that_exist():
    named = set(re.findall(r"\b[A-Z][A-Z_]{4,}\b", (ROOT / "docs/method.md").read_text(encoding="utf-8")))
    assert named and named <= set(vars(_tuning))


def described(thing):
    """The names in a docstring's sections on parameters."""
    sections = re.findall(r"Parameters\n-+\n(.*?)(?=\n\n\S|\Z)", inspect.getdoc(thing), re.DOTALL)
    heads = re.findall(r"^[*\w][*\w, ]*", "\n".join(sections), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(heads)))


@pytest.mark.parametrize("package", [bluesky_cur, sim_devices], ids=lambda package: package.__name__)
def test_docstrings_describe_only_parameters_that_exist(package):
    for thing in filter(callable, (getattr(package, name) for name in package.__all__)):
        parameters = inspect.signature(thing).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            assert described(thing) <= set(parameters), thing


def test_the_plans_docstring_describes_every_parameter():
    plan = bluesky_cur.adaptive_cur_scan
    assert described(plan) == set(inspect.signature(plan).parameters)
