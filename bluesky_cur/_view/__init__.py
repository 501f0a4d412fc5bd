"""Showing a scan: a live picture, lines in a terminal, figures for a paper, and a report."""

from ._figures import plot_composite, plot_map, plot_spectrum, save_figure
from ._live_view import LiveView
from ._progress import LiveProgress
from ._report import methods_paragraph, write_report

__all__ = [
    "LiveProgress",
    "LiveView",
    "methods_paragraph",
    "plot_composite",
    "plot_map",
    "plot_spectrum",
    "save_figure",
    "write_report",
]
