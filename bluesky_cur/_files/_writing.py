"""Writing files so that a failure, such as a full disk, loses nothing and is told in one line."""

import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import h5py


@contextmanager
def drafting(targets: list[Path], overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write `targets` in, and move them into place, in order, once all are on the disk."""
    if overwrite not in (True, False, None):
        raise ValueError(f"overwrite must be True or False, not {overwrite!r:.40}.")
    path = targets[-1]
    for target in reversed(targets):
        if target.is_dir() or (os.path.lexists(target) and not overwrite):
            raise _exists(target)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path.parent}: no permission to write there.")
    try:
        with TemporaryDirectory(dir=path.parent, prefix=".export-") as drafts:
            yield Path(drafts)
            _publish(Path(drafts), targets, overwrite)
    except FileExistsError:
        raise
    except OSError as error:
        # numpy reports a short write with no number.
        cause = os.strerror(error.errno) if error.errno else f"The disk may be full ({error})"
        problem = (error.errno, f"{cause}, so it was not written", str(path))
        raise (OSError(*problem) if error.errno else OSError(f"{path}: {problem[1]}.")) from error


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple["h5py.File", Callable[[], None]]]:
    """Create an HDF5 file. Call the function yielded with it often: it raises what has gone wrong.

    HDF5 cannot close a file after a failed write, and later crashes the process. So it is never told.
    """
    import h5py

    with _ForgivingFile(path, "w+") as stream, _deferring_ctrl_c(stream), h5py.File(stream, "w") as file:
        yield file, stream.check
    stream.check()


class _ForgivingFile(io.FileIO):
    """After a failure, keeps what is written in memory, where it can still be read back."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while self.failure is None and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error.with_traceback(None)
        if done < len(view):
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


@contextmanager
def _deferring_ctrl_c(stream: _ForgivingFile) -> Iterator[None]:
    """Ctrl-C inside one of the stream's methods would be a failed write too, so keep it for `check`."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(stream, "failure", KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} already exists; choose another name, or ask to overwrite it.")


def _publish(drafts: Path, targets: list[Path], overwrite: bool) -> None:
    """Move finished files into place. If one cannot be moved, take the new ones away again."""
    for target in targets:
        with (drafts / target.name).open("r+b") as draft:
            os.fsync(draft.fileno())
    created = []
    try:
        for target in targets:
            is_new = not os.path.lexists(target)
            if overwrite:
                (drafts / target.name).replace(target)
            else:
                _link_new(drafts / target.name, target)
            if is_new:
                created.append(target)
    except BaseException:
        for target in created:
            target.unlink()
        raise


def _link_new(draft: Path, target: Path) -> None:
    """Give `draft` a name that is not taken. Unlike a rename, a link fails if it was taken meanwhile."""
    try:
        target.hardlink_to(draft)
    except OSError:
        if os.path.lexists(target):
            raise _exists(target) from None
        draft.rename(target)  # FAT disks and some network shares have no links
