"""A camera's darks and flats: images with no beam, and images with no sample."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._paths import FileProblem
from ._stack import ENERGY_FIRST, Order, Stack

_NAMES = {"darks": "dark", "flats": "flat|white|bright"}


def name_of(kind: str, images: Iterable[str]) -> str:
    """Find which of a file's arrays of images is its "darks" or its "flats". Empty if none is."""
    pattern = rf"(data_)?({_NAMES[kind]})(_?field|_frame|_image)?s?(_data)?"
    found = [name for name in images if re.fullmatch(pattern, name, re.IGNORECASE)]
    standard = [name for name in found if name in ("data_dark", "data_white")]
    if len(found) > 1 and not standard:
        raise FileProblem(f"'{found[0]}' and '{found[1]}' may each be its {kind}; keep one.")
    return [*standard, *found, ""][0]


def arrange(stack: Stack, order: Order) -> None:
    """Give each image of a stack that is over (energy, y, x) its dark and its flat, stored in `order`."""
    for kind in ("darks", "flats"):
        if (frames := getattr(stack, kind)) is None:
            continue
        if not frames.any() or (kind == "flats" and (frames == 1).all()):  # a writer's placeholder
            setattr(stack, kind, None)
            continue
        if frames.ndim == 2:
            frames = np.expand_dims(frames, order.index("energy"))
        frames = frames.transpose([order.index(name) for name in ENERGY_FIRST])
        if frames.shape[1:] != stack.data.shape[1:]:
            raise FileProblem(
                f"its images are {stack.data.shape[1:]} pixels, but its {kind} are {frames.shape[1:]}."
            )
        setattr(stack, kind, np.broadcast_to(_for_each_image(stack, frames, kind), stack.data.shape))


def correct(stack: Stack) -> Floats | None:
    """Subtract the darks and even out the flats' pattern, in place. Give the flats' means, which are I0."""
    if stack.darks is not None:
        stack.data -= stack.darks
    if stack.flats is None:
        return None
    means = np.full(len(stack.data), np.nan)
    for i, image in enumerate(stack.data):
        flat = stack.flats[i].astype(float) - (0 if stack.darks is None else stack.darks[i])
        if not (lit := np.isfinite(flat) & (flat > 0)).any():
            raise FileProblem(f"the flat of image {i + 1} shows no beam; give an I0 in place of the flats.")
        means[i] = flat[lit].mean()
        image *= means[i] / np.where(lit, flat, np.nan)
    return means


def _for_each_image(stack: Stack, frames: Any, kind: str) -> Any:
    count, n_images = len(frames), len(stack.data)
    use = "subtracted" if kind == "darks" else "divided out"
    if count == n_images:
        stack.notes.append(f"Its {count} {kind} are {use}, one at each energy.")
        return frames
    if kind == "flats" and count % n_images == 0:
        # A flat is most like those of its own energy, which follow it or come once in each sweep.
        groups = {
            "that follow each other": frames.reshape(n_images, -1, *frames.shape[1:]),
            "one from each sweep": frames.reshape(-1, n_images, *frames.shape[1:]).swapaxes(0, 1),
        }
        how = min(groups, key=lambda name: groups[name].mean(axis=(2, 3)).var(axis=1).sum())
        stack.notes.append(f"Its flats are {use}: at each energy, the mean of {count // n_images}, {how}.")
        return groups[how].mean(axis=1)
    done = f"The mean of its {count} {kind}" if count > 1 else f"Its one {kind[:-1]}"
    if kind == "darks":
        stack.notes.append(f"{done} is {use}.")
    else:
        stack.caution(
            f"{done} is {use} at all {n_images} energies, so the beam's own spectrum stays in the data."
        )
    return frames.mean(axis=0, dtype=float)
