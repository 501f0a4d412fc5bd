"""Documents in, model out."""

from ._callback import CURCallback, followed_run, replay
from ._run import Run

__all__ = ["CURCallback", "Run", "followed_run", "replay"]
