"""Small real runs, made once and kept as documents."""

import gzip
import json
from dataclasses import replace
from functools import cache
from itertools import combinations
from math import exp
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from bluesky_cur import CURResult
from bluesky_cur._callback import replay
from bluesky_cur.core.change import Damage
from sim_devices import phantom
from tests.plan.scans import Scan

SAMPLE = phantom((12, 10, 8), species=2, seed=3)


@cache
def documents(**options):
    """A flown scan of lines, which takes few documents."""
    scan = Scan("array", sample=SAMPLE)
    scan.run(unit="line", md={"sample": "sample"}, **options)
    return tuple(scan.documents)


def with_header(docs, **entries):
    (_, start), *rest = docs
    return [("start", {**start, "cur": {**start["cur"], **entries}}), *rest]


def of_a_function():
    """A run whose target is a function, of which documents hold only the name."""
    target = {"kind": "function", "name": "edge", "function": "my_edge"}
    return with_header(documents(targets="edge"), targets=[target])


def in_format_1(kind):
    with gzip.open(Path(__file__).parents[1] / "catalog" / "format_1_kinds" / f"{kind}.jsonl.gz") as lines:
        return [tuple(json.loads(line)) for line in lines][1:]


def result():
    return replay(documents())


def damaged(result, **more):
    """The result, as if the scan had found damage."""
    law = [[dose, 0.5 - 0.5 * exp(-dose / 0.4)] for dose in (0, 0.25, 0.5, 1)]
    points = [[dose, change + 0.01, 0.03] for dose, change in law]
    found = Damage(True, True, 0.4, 0.3, 0.6, {"edge": 0.2}, "edge", points, law)
    outcome = replace(result._record.outcome, damage=replace(found, **more))
    return CURResult(replace(result._record, stored=outcome), result._circumstances)


def feed(callback, docs):
    for name, doc in docs:
        callback(name, doc)
    return callback


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]


def collisions(figure):
    """Pairs of labels that overlap, and labels that leave the figure. Marks on a map may lie as they fall."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    labels = list(figure.texts)
    for axes in [each for panel in figure.axes for each in (panel, *panel.child_axes)]:
        labels += [child for child in axes.get_children() if type(child) is Text and child not in axes.texts]
        labels += axes.get_legend().get_texts() if axes.get_legend() else []
        for axis in axes.xaxis, axes.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
            labels += [axis.label, axis.offsetText, *(label for at, label in ticks if low <= at <= high)]
    boxes = [(each.get_text(), each.get_window_extent(renderer)) for each in labels if each.get_text()]
    outside = [text for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    return outside + [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
