"""Text that Tiled can take."""

from collections.abc import Mapping
from typing import Any


def valid_text(value: Any) -> Any:
    r"""Spell out whatever is not Unicode in the text that `value` holds.

    Python keeps a byte of a file name that it cannot decode as a lone surrogate. That becomes ``\xe9``.
    """
    if isinstance(value, int | float):
        return value
    if isinstance(value, str):
        if value.isascii():
            return value
        try:
            return value.encode(errors="surrogateescape").decode(errors="backslashreplace")
        except UnicodeEncodeError:
            return value.encode(errors="backslashreplace").decode()
    if isinstance(value, Mapping):
        return {valid_text(key): valid_text(item) for key, item in value.items()}
    return [valid_text(item) for item in value] if isinstance(value, list | tuple) else value
