"""Documents in, model out."""

from ._callback import CURCallback, replay

__all__ = ["CURCallback", "replay"]
