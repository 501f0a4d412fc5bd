"""Showing a scan: a live picture, lines in a terminal, and a one-page report."""

from ._live_view import LiveView
from ._progress import LiveProgress
from ._report import write_report

__all__ = ["LiveProgress", "LiveView", "write_report"]
