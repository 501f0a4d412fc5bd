"""Small real runs, made once and kept as documents."""

from functools import cache

from bluesky_cur._callback import replay
from sim_devices import phantom
from tests.plan.scans import Scan

SAMPLE = phantom((12, 10, 8), species=2, seed=3)


@cache
def documents(name="sample"):
    """A flown scan of lines, which takes few documents."""
    scan = Scan("array", sample=SAMPLE)
    scan.run(unit="line", md={"sample": name})
    return tuple(scan.documents)


def result():
    return replay(documents())


def feed(callback, docs):
    for name, doc in docs:
        callback(name, doc)
    return callback


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
