"""Saving a picture without losing another file."""

import io
import os
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from .._extras import require
from .._files._paths import output_path
from .._files._writing import drafting
from ._terminal import say

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_path(
    asked: str | None, stem: str, overwrite: bool, suffixes: Sequence[str] = (".png", ".pdf", ".svg")
) -> Path:
    """Check the path that was asked for, or else choose a free one with the first suffix."""
    require("matplotlib", "view")
    if asked is None:
        names = (Path(f"{stem}{f'-{number}' if number > 1 else ''}{suffixes[0]}") for number in count(1))
        return next(path for path in names if overwrite or not os.path.lexists(path))
    path = output_path(asked, suffixes)
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} already exists; choose another name, or add --overwrite.")
    return path


def plot_path(asked: str | None, stem: str, overwrite: bool) -> Path | None:
    """The same for a plot that a command can do without, unless it was asked for."""
    try:
        return picture_path(asked, stem, overwrite)
    except ModuleNotFoundError as error:
        if asked is not None:
            raise
        say(f"Note: There will be no plot, because {error}")
        return None


def save(figure: "Figure", path: Path, overwrite: bool) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
    target = path.resolve() if overwrite and path.is_symlink() else path
    with drafting([target], overwrite) as drafts:
        (drafts / target.name).write_bytes(picture.getvalue())
