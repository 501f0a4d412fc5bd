"""What the parts of a run share while they are sent to Tiled."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import Any

from bluesky_tiled_plugins.utils import truncate_json_overflow
from tiled.client.container import Container
from tiled.client.utils import ClientError

from ._layout import Layouts
from ._store import one_line
from ._text import valid_text

_TOO_LARGE = 413


def as_metadata(doc: Mapping[str, Any]) -> dict[str, Any]:
    return truncate_json_overflow(valid_text(doc))


def child(parent: Any, key: str) -> Any:
    """Return a container's child, or None. A catalog of runs would take the key for a scan id or a prefix."""
    try:
        return Container.__getitem__(parent, key)
    except KeyError:
        return None


class Upload:
    """One attempt to send a run.

    Attributes
    ----------
    layouts : dict
        What a look through the whole run has shown, if an earlier attempt met an irregular reading.
    refused : dict
        The cause, for each part of the run that Tiled cannot hold.
    notes : list of str
        For the run's metadata.
    access_tags : list of str or None
    carries_on : bool
        Whether an earlier attempt left nodes that may not be deleted.
    """

    def __init__(self, layouts: Layouts) -> None:
        self.layouts = layouts
        self.refused: dict[str, str] = {}
        self.notes: list[str] = []
        self.access_tags: list[str] | None = None
        self.carries_on = False
        self._nodes: list[Any] = []
        self._too_large = inf

    def node(self, parent: Any, key: str, create: Callable[..., Any]) -> tuple[Any, bool]:
        """Return the node at `key`, and whether ``create(key=, access_tags=)`` has just made it."""
        found = child(parent, key) if self.carries_on else None
        self._nodes.append(create(key=key, access_tags=self.access_tags) if found is None else found)
        return self._nodes[-1], found is None

    def close(self) -> None:
        """Tell Tiled's subscribers that no node will grow any more."""
        for node in reversed(self._nodes):
            node.close_stream()

    def sent(self, send: Callable[[], Any], size: int, *, divisible: bool) -> bool:
        """Send `size` bytes. Return False if they must be divided, since the server caps a request."""
        if divisible and size >= self._too_large:
            return False
        try:
            send()
        except ClientError as error:
            if error.response.status_code != _TOO_LARGE or not divisible:
                raise
            self._too_large = 0.75 * size  # So that the next batch, of much the same size, is not tried.
            return False
        return True

    @contextmanager
    def noting(self, part: str) -> Iterator[None]:
        """Note an error whose cause lies in the data, so that trying again later cannot help."""
        try:
            yield
        except ClientError as error:
            if error.response.status_code not in {400, _TOO_LARGE, 415, 422}:
                raise
            self.refused.setdefault(part, one_line(error))
        except (ImportError, KeyError, NotImplementedError, OverflowError, TypeError, ValueError) as error:
            self.refused.setdefault(part, one_line(error))
