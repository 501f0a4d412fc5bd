import sys

import numpy as np
import pytest

from bluesky_cur._files._edge_grid import edge_grid


def test_regions_join_without_a_repeated_energy():
    energies = edge_grid("Fe", "K", [(-100, -20, 5), (-20, 30, 0.1), (30, 210, 4)])
    assert energies[0] == 7112 - 100
    np.testing.assert_allclose(np.diff(energies), [5] * 16 + [0.1] * 500 + [4] * 45)


@pytest.mark.parametrize(
    ("element", "edge", "energy"), [("Pt", "L3", 11564), ("fe", "l3", 706.8), ("C", "K", 284.2)]
)
def test_edges_are_the_tabulated_ones(element, edge, energy):
    assert list(edge_grid(element, edge, [(0, 0, 1)])) == [energy]


@pytest.mark.parametrize(
    ("regions", "offsets"),
    [
        ([(0, 6.1, 3), (6.1, 7.1, 1)], [0, 3, 6.1, 7.1]),
        ([(0, 8, 3)], [0, 3, 6, 8]),
        ([(0, 1, 5), (10, 12, 2)], [0, 1, 10, 12]),
        ([(0, 0.1 + 0.2, 0.1), (0.3, 0.5, 0.2)], [0, 0.1, 0.2, 0.3, 0.5]),
    ],
)
def test_both_ends_are_kept_with_no_sliver_of_a_step(regions, offsets):
    np.testing.assert_allclose(edge_grid("Fe", "K", regions) - 7112, offsets)


@pytest.mark.parametrize(
    ("element", "edge", "regions", "message"),
    [
        ("Xx", "K", [(0, 1, 1)], "not an element"),
        ("C", "M5", [(0, 1, 1)], "no edge 'M5'; xraydb lists K"),
        ("Fe", "K", (0, 1, 1), "list of"),
        ("Fe", "K", [], "list of"),
        ("Fe", "K", [(0, 1, 1), (1, 2)], "list of"),
        ("Fe", "K", [(0, np.nan, 1)], "finite"),
        ("Fe", "K", [(0, 1, 0)], "positive step"),
        ("Fe", "K", [(1, 0, 1)], "upward"),
        ("Fe", "K", [(0, 10, 1), (5, 20, 1)], "overlap"),
        ("Fe", "K", [(0, 1e9, 0.001)], "more than 100,000"),
        ("Fe", "K", [(7100, 7200, 1)], "absolute"),
        ("C", "K", [(-300, 0, 1)], "no energy"),
    ],
)
def test_bad_input_is_refused(element, edge, regions, message):
    with pytest.raises(ValueError, match=message):
        edge_grid(element, edge, regions)


def test_a_missing_xraydb_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xraydb", None)
    with pytest.raises(ModuleNotFoundError, match=r"xraydb is not installed.*pip install"):
        edge_grid("Fe", "K", [(0, 1, 1)])
