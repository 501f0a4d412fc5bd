"""What an embedded catalog and a Tiled server have in common."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import quote
from weakref import WeakKeyDictionary

#: The folder of journals that goes with each Tiled connection opened here.
JOURNALS: "WeakKeyDictionary[Any, Path]" = WeakKeyDictionary()


def journal_path(journals: Path, uid: str) -> Path:
    return journals / f"{quote(uid, safe='')}.jsonl"


def pending_path(journal: Path) -> Path:
    """The file that exists until Tiled holds the whole run. A live writer keeps it locked."""
    return journal.with_suffix(".pending")


def one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


class Store(ABC):
    """A Tiled catalog, and a local folder for the journals of the runs written to it."""

    name: str
    journals: Path
    keeps_journals: bool
    #: Whether clients may be following its nodes as they grow.
    has_subscribers: bool

    @abstractmethod
    def catalog(self) -> Any:
        """Return the root of the catalog, as a `CatalogOfBlueskyRuns`."""

    def writing(self) -> AbstractContextManager[Any]:
        """Return a context in which to write to Tiled."""
        return nullcontext()

    def clear(self, run: Any) -> None:
        """Delete the streams of a partly written run."""
        run.delete_contents(recursive=True, external_only=False)
