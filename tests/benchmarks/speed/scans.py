"""The plan through a RunEngine, on devices that take no time."""

import gc
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import RunEngine
from bluesky.plans import grid_scan
from bluesky.preprocessors import run_wrapper, stage_wrapper
from bluesky.utils import DuringTask

from bluesky_cur import CURCallback, adaptive_cur_scan
from bluesky_cur._documents import VALUES
from sim_devices import SimBeamline, phantom

from .measuring import OPTIONS, Row, interleaved, seconds, spelled


class Bench:
    """A RunEngine and a beamline. A flown line is one event of arrays, so the plan's own cost shows most."""

    def __init__(self, sample, *, flown=False):
        self.RE = RunEngine(context_managers=[], during_task=DuringTask(), call_returns_result=True)
        self.mount(sample, flown=flown)

    def mount(self, sample, *, flown):
        self.beamline = SimBeamline(sample.cube, sample.energies)
        self.flyer = self.beamline.flyer("array", fields=["det"]) if flown else None

    def scan(self, *subscribers, **options):
        flying = {"fly": self.flyer, "unit": "line"} if self.flyer else {}
        plan = adaptive_cur_scan(*self.beamline.scan_args, **OPTIONS | flying | options)
        return self.RE(plan, list(subscribers)).plan_result

    def documents(self):
        documents = []
        self.scan(lambda name, doc: documents.append((name, doc)))
        return documents

    def per_exposure(self, action):
        before = self.beamline.exposure_count
        return seconds(action) / (self.beamline.exposure_count - before)

    def progress(self):
        """A subscriber, and the list to which it adds the time and the exposures at each document."""
        marks = []
        return lambda *_: marks.append((time.process_time(), self.beamline.exposure_count)), marks


def tenths(marks):
    """Seconds per exposure in the first tenth of a scan's exposures, and in the last."""
    times, exposures = np.array(marks).T
    ends = np.searchsorted(exposures, np.quantile(exposures[[0, -1]], [0.1, 0.9]))
    return [(times[b] - times[a]) / (exposures[b] - exposures[a]) for a, b in ((0, ends[0]), (ends[1], -1))]


def stepped(sizes):
    bench, ends = Bench(phantom(sizes.stepped)), []
    detectors, mono, energies, *grid = bench.beamline.scan_args

    def ours():
        subscriber, marks = bench.progress()
        bench.scan(subscriber)
        ends.append(tenths(marks))

    def plain():
        bench.RE(grid_scan(detectors, mono, energies[0], energies[-1], 2, *grid), bench.progress()[0])

    point, baseline = interleaved(
        sizes.repeats, lambda: bench.per_exposure(ours), lambda: bench.per_exposure(plain)
    )
    name = spelled(sizes.stepped)
    yield Row(f"Stepped point, {name}", 1e3 * point, "grid_scan", 1e3 * baseline, "ms")
    first, last = (1e3 * median(column) for column in zip(*ends, strict=True))
    yield Row(f"Stepped point in the last tenth, {name}", last, "first tenth", first, "ms", None)


def flown(sizes):
    bench = Bench(phantom(sizes.typical), flown=True)
    documents = bench.documents()
    streams = {doc["uid"] for name, doc in documents if name == "descriptor" and doc["name"] == VALUES}
    lines = [doc["data"] for name, doc in documents if name == "event" and doc["descriptor"] in streams]
    ours, plain = interleaved(
        sizes.repeats,
        lambda: seconds(bench.scan) / len(lines),
        lambda: seconds(lambda: bench.RE(_plain_flights(bench, lines))) / len(lines),
    )
    yield Row(
        f"Flown line, {spelled(sizes.typical)}", 1e3 * ours, "plain loop, same lines", 1e3 * plain, "ms", 1.2
    )


def _plain_flights(bench, lines):
    """Move, fly and collect, with a checkpoint for each line. It records no energy or y."""
    _, mono, energies, y, _, _, _, x, start, stop, num = bench.beamline.scan_args
    flyer = bench.flyer

    def flights():
        for line in lines:
            yield from bps.checkpoint()
            if mono.position != (energy := energies[line["cur_energy_index"]]):
                yield from bps.mv(mono, energy)
            yield from bps.mv(y, line["cur_y_index"])
            yield from bps.prepare(flyer, SimpleNamespace(start=start, stop=stop, num=num), wait=True)
            yield from bps.kickoff(flyer, wait=True)
            yield from bps.complete(flyer, wait=True)
            yield from bps.collect(flyer, return_payload=False)

    return stage_wrapper(run_wrapper(flights()), [flyer, mono, y, x])


def storing(sizes):
    from bluesky_tiled_plugins import TiledWriter

    from bluesky_cur import CatalogWriter, open_catalog

    benches = {"stepped": Bench(phantom(sizes.stepped)), "flown": Bench(phantom(sizes.typical), flown=True)}
    with tempfile.TemporaryDirectory() as folder, CatalogWriter(Path(folder)) as writer:
        writers = [writer, TiledWriter(open_catalog(Path(folder)))]
        for kind, bench in benches.items():
            documents = bench.documents()
            _store(_renamed(documents[:1] + documents[-1:], "warm"), writer)
            rounds = [
                [_store(_renamed(documents, f"{repeat}-{index}"), one) for index, one in enumerate(writers)]
                for repeat in range(sizes.repeats)
            ]
            for clock, (ours, default) in zip(("CPU", "wall"), np.median(rounds, axis=0).T, strict=True):
                yield Row(
                    f"Storing a {kind} run, {clock} time", ours, "default TiledWriter", default, "s", 1.2
                )


def _renamed(documents, suffix):
    """The same run under another uid, so that one catalog takes it again."""
    links = ("uid", "run_start", "descriptor")
    return [
        (name, doc | {key: f"{doc[key]}-{suffix}" for key in links if isinstance(doc.get(key), str)})
        for name, doc in documents
    ]


def _store(documents, writer):
    start = time.perf_counter()
    return seconds(lambda: [writer(*document) for document in documents]), time.perf_counter() - start


def leaks(sizes):
    """Growth over the later half of many scans with one RunEngine and callback, once caches have filled.

    Each scan has new devices, because an ophyd positioner keeps an integer for each move under any plan.
    """
    sample, callback, blocks = phantom((8, 6, 12), species=2), CURCallback(), []
    bench = Bench(sample, flown=True)
    for _ in range(2):
        for _ in range(sizes.scans // 2):
            bench.mount(sample, flown=True)
            bench.scan(callback=callback)
        gc.collect()
        sys._clear_type_cache()
        blocks.append(sys.getallocatedblocks())
    kept = (blocks[1] - blocks[0]) / (sizes.scans // 2)
    yield Row(f"Python memory blocks kept per scan, of {sizes.scans}", kept, "one object", 1, "")
