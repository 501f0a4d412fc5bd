"""Adaptive low-dose spectro-microscopy for Bluesky, with a blind estimate of the error.

Start at `adaptive_cur_scan`, which describes every setting, and at `CURResult`. `simulate` runs the same scan
with no devices.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._blind_error import blind_error as blind_error
    from ._callback import CURCallback as CURCallback
    from ._catalog import CatalogWriter as CatalogWriter
    from ._catalog import error_history as error_history
    from ._catalog import load_result as load_result
    from ._catalog import open_catalog as open_catalog
    from ._catalog import run_table as run_table
    from ._files import read_cube as read_cube
    from ._files import read_energies as read_energies
    from ._files import read_references as read_references
    from ._files._edge_grid import edge_grid as edge_grid
    from ._plan import Fly as Fly
    from ._plan import adaptive_cur_scan as adaptive_cur_scan
    from ._plan import commission_fly_scan as commission_fly_scan
    from ._plan import rel_adaptive_cur_scan as rel_adaptive_cur_scan
    from ._result import CURResult as CURResult
    from ._series import CURSeries as CURSeries
    from ._series import adaptive_cur_series as adaptive_cur_series
    from ._series import load_series as load_series
    from ._simulate import simulate as simulate
    from ._view import LiveProgress as LiveProgress
    from ._view import LiveView as LiveView
    from ._view import methods_paragraph as methods_paragraph
    from ._view import plot_composite as plot_composite
    from ._view import plot_map as plot_map
    from ._view import plot_spectrum as plot_spectrum
    from ._view import save_figure as save_figure
    from ._view import write_report as write_report

# Names load on first use, so that `bluesky-cur --help` and `simulate` do not wait for Bluesky or Tiled.
_HOMES = {
    "CURCallback": "_callback",
    "CURResult": "_result",
    "CURSeries": "_series",
    "CatalogWriter": "_catalog",
    "Fly": "_plan",
    "LiveProgress": "_view",
    "LiveView": "_view",
    "adaptive_cur_scan": "_plan",
    "adaptive_cur_series": "_series",
    "blind_error": "_blind_error",
    "commission_fly_scan": "_plan",
    "edge_grid": "_files._edge_grid",
    "error_history": "_catalog",
    "load_result": "_catalog",
    "load_series": "_series",
    "methods_paragraph": "_view",
    "open_catalog": "_catalog",
    "plot_composite": "_view",
    "plot_map": "_view",
    "plot_spectrum": "_view",
    "read_cube": "_files",
    "read_energies": "_files",
    "read_references": "_files",
    "rel_adaptive_cur_scan": "_plan",
    "run_table": "_catalog",
    "save_figure": "_view",
    "simulate": "_simulate",
    "write_report": "_view",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bluesky-cur")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
