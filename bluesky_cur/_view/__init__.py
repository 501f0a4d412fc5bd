"""Watching a scan: a picture, and lines in a terminal."""

from ._live_view import LiveView
from ._progress import LiveProgress

__all__ = ["LiveProgress", "LiveView"]
