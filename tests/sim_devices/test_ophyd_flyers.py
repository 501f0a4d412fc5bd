from types import SimpleNamespace

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import event_model
import numpy as np
import pytest

from sim_devices import HDF5Handler, SimBeamline
from tests.sim_devices.helpers import CUBE, ENERGIES, X, Y, column

DELIVERIES = ["events", "pages", "array", "file"]


def fly(bl, flyer, lines, declare=False):
    """Fly each (row, first column, last column) at the middle energy."""

    @bpp.stage_decorator([flyer])
    @bpp.run_decorator()
    def plan():
        if declare:
            yield from bps.declare_stream(flyer, name="lines", collect=True)
        for row, first, last in lines:
            yield from bps.mv(bl.mono.energy, ENERGIES[1], bl.stage.y, Y[row])
            line = SimpleNamespace(start=X[first], stop=X[last], num=abs(last - first) + 1)
            yield from bps.prepare(flyer, line, wait=True)
            yield from bps.kickoff(flyer, wait=True)
            yield from bps.complete(flyer, wait=True)
            yield from bps.collect(flyer)

    return plan()


def filled(documents):
    with event_model.Filler({"AD_HDF5": HDF5Handler}, inplace=False) as filler:
        return [filler(name, doc) for name, doc in documents]


@pytest.mark.parametrize("delivery", DELIVERIES)
@pytest.mark.parametrize(("stream", "dwell"), [("fly", 0), (None, 0.001)])
def test_a_snaked_image(run, tmp_path, delivery, stream, dwell):
    bl = SimBeamline(CUBE, ENERGIES, y=Y, x=X, dwell=dwell)
    flyer = bl.flyer(delivery, stream=stream, directory=tmp_path)
    documents = run(fly(bl, flyer, [(0, 0, 3), (1, 3, 0), (2, 0, 3)], declare=stream is None))
    assert (column(documents, "det").dtype.kind == "U") == (delivery == "file")
    values = column(filled(documents), "det")
    assert np.array_equal(values.reshape(3, 4), [CUBE[1, 0], CUBE[1, 1, ::-1], CUBE[1, 2]])
    assert np.array_equal(column(documents, "stage_x").ravel(), [*X, *X[::-1], *X])
    descriptor = next(doc for name, doc in documents if name == "descriptor")
    assert descriptor["data_keys"]["det"]["shape"] == list(values.shape[1:])
    assert bl.exposures[1].min() == 1
    assert (bl.exposure_count, bl.stage.x.position) == (12, X[-1])


@pytest.mark.parametrize("delivery", DELIVERIES)
def test_part_of_a_line_with_the_mca(run, tmp_path, delivery):
    bl = SimBeamline(CUBE, ENERGIES, y=Y, x=X)
    flyer = bl.flyer(delivery, fields=["mca"], directory=tmp_path)
    spectra = column(filled(run(fly(bl, flyer, [(2, 2, 1)]))), "mca")
    assert np.allclose(spectra[..., slice(*bl.mca.window)].sum(axis=(-2, -1)).ravel(), CUBE[1, 2, [2, 1]])


def test_a_dump_darkens_the_rest_of_the_line(run):
    bl = SimBeamline(CUBE, ENERGIES, y=Y, x=X, dumps=[3], dump_time=60)
    assert list(column(run(fly(bl, bl.flyer(), [(0, 0, 3)])), "monitor")) == [1, 1, 1, 0]


def test_misuse_is_refused():
    bl = SimBeamline(CUBE, ENERGIES)
    with pytest.raises(RuntimeError, match="prepared"):
        bl.flyer().kickoff()
    with pytest.raises(ValueError, match="limits"):
        bl.flyer().prepare(SimpleNamespace(start=0, stop=1e6, num=4))
    with pytest.raises(ValueError, match="directory"):
        bl.flyer("file")
    with pytest.raises(ValueError, match="delivery"):
        bl.flyer("post")
