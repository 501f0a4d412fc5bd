"""Reading a full scan in any supported format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core._arrays import Floats
from . import _axis2000, _exchange, _flats, _mistral, _ncb, _nexus, _npz, _tiff
from ._axes import check_named, choose_order, parse_order
from ._dwell import arrange_dwell, check_dwell, level_dwell
from ._file_names import from_names, named_energies, paired
from ._i0 import find_i0, optical_density
from ._mishaps import blank_images, count_complete, keep_first, merged
from ._paths import FileProblem, PathLike, Remarks, decoding, listing, printable, reading
from ._spectra import are_joins, listed_energies, repeated
from ._stack import ENERGY_FIRST, Order, Stack
from ._summary import describe
from ._units import SURELY_EV_FROM, likely_unit, to_ev

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_SUFFIXES = (".h5", ".hdf", ".hdf5", ".nxs", ".nx5")
_OPTICAL_DENSITY = "optical density"


@dataclass(frozen=True, kw_only=True, eq=False)
class Cube:
    """A full scan.

    Attributes
    ----------
    values : ndarray, shape (energy, y, x)
        The quantity to model. NaN where the file has no usable reading.
    raw : ndarray, shape (energy, y, x)
        The readings, less any darks and evened out by any flats. With no I0 it is the same array as
        `values`, and is scaled to the longest dwell.
    energies : ndarray
        In eV, in the file's order.
    y, x : ndarray
        Positions in `position_unit`, or pixel indices if the file has none.
    position_unit : str
        Empty when the file does not say.
    quantity : {"signal", "optical density"}
    i0 : ndarray or None
        The incident beam at each energy, on the scale of `raw`.
    notes : list of str
        Every choice made while reading, for the user to see.
    axes : tuple of str
        The order in which the file stores energy, y and x.
    """

    values: Floats
    raw: Floats
    energies: Floats
    y: Floats
    x: Floats
    position_unit: str
    quantity: str
    i0: Floats | None
    notes: list[str]
    axes: Order = ENERGY_FIRST


def read_cube(
    path: PathLike,
    *,
    energies: PathLike | None = None,
    i0: PathLike | None = None,
    axes: str | Sequence[str] | None = None,
) -> Cube:
    """Read a Data Exchange, NeXus, MISTRAL, aXis2000, TIFF or .npz stack.

    Parameters
    ----------
    path : path
        The stack's file, or a folder that holds one .hdr stack or a TIFF image for each energy.
    energies : path, optional
        An energy list. It replaces the energies in the file, and a list found beside it.
    i0 : path, optional
        The spectrum of the incident beam. It replaces the I0 in the file, and one found beside it.
    axes : str or list of str, optional
        The order in which the array is stored, such as ``"y,x,energy"``. By default it is found from the
        file, and checked against the lengths of the axes.

    Raises
    ------
    FileNotFoundError, ValueError
        With one line that names the file and the cause.

    Notes
    -----
    What you state wins, and then what the file states. Each choice is listed in the result's `notes`.

    - Data Exchange: I0 is its flats, or else its white spectrum, unless that is all ones.
    - NXstxm (also Diamond's and Hermes') and NXdata: the default or first stack is read.
    - ALBA MISTRAL: an aligned stack is preferred, and I0 is 1.
    - aXis2000: the .ncb, or the first region and channel of a .hdr, with I0 from an i0.xsp beside it.
    - TIFF: pages or a folder of images, with NAME.txt, NAME_energies.txt or energies.txt (or .csv). Images
      named like cell_7112.5eV need no list; a list is matched to such names, lowest with lowest. Other images
      go by their numbers.
    - .npz: `cube` (energy, y, x) and `energies`, and optionally `y`, `x`, `darks`, and `flats` or `i0`.

    Axes are as named, or as their lengths and positions show; otherwise the usual order is taken, with a
    warning. `axes` is needed if none is named as the energy. Missing or unfinished last images are left out,
    and images that repeat an energy are averaged, with a warning.

    Darks are subtracted and flats divided out: one for each energy, or their mean. If the dwell changes with
    energy, I0 is scaled to each image's; with no I0, counts are scaled to the longest. With an I0, which must
    cover the energies, the values are ``-ln(I / I0)``, and counts of zero or less are missing. An I0 that may
    be a rate or counts is matched to the brightest pixels. With no open beam, name its column "I0 (Hz)", or
    add one for "dwell (s)".

    A cube may have 400,000,000 values, and 100,000 along an axis. It takes 8 bytes a value, or up to 16 while
    reading or with an I0. An export can be read, but most of it is reconstructed, so errors found on it are
    too optimistic.
    """
    asked = None if axes is None else parse_order(axes)
    listed, list_notes = (None, []) if energies is None else _read_list(energies)
    with reading(_header_in(Path(path).expanduser())) as file:
        stack = _read_stack(file)
        notes = stack.notes
        if stack.summary:
            notes.append(describe(stack.summary))
        notes += list_notes
        if asked:
            stack.place(asked)
        else:
            check_named(stack)
        if listed is None and stack.energies is None:
            listed = _energies_beside(stack, file)
        known = stack.energies if listed is None else listed
        assert known is not None
        order = asked or choose_order(stack, len(known))
        _arrange(stack, order, has_i0=i0 is not None)
        n_images, ny, nx = stack.data.shape
        if listed is not None and len(listed) > n_images == len(set(listed.tolist())):
            known = listed = np.array(list(dict.fromkeys(listed.tolist())))
            notes.append("The list repeats energies that the stack has once, so each is taken once.")
        if len(known) not in (n_images, stack.planned):
            raise FileProblem(f"it has {n_images} images, but there are {len(known)} energies.{stack.hint}")
        if listed is not None and stack.names:
            listed = paired(stack, listed, is_given=energies is not None)
        y, x = _positions(stack.y, ny, "y", stack.hint), _positions(stack.x, nx, "x", stack.hint)
        if not stack.summary:
            _drop_unfinished(stack)
        check_dwell(stack)
        in_ev = _own_energies(stack) if listed is None else listed[: len(stack.data)]
        is_density = stack.summary is not None and stack.summary["value_units"] == _OPTICAL_DENSITY
        if is_density and i0 is not None:
            raise FileProblem("it holds optical density already, so it needs no I0.")
        incident = find_i0(stack, file, in_ev, i0)
        if incident is None:
            level_dwell(stack)
        in_ev, incident = _merge_joins(stack, in_ev, incident)
        values = stack.data if incident is None else optical_density(stack.data, incident)
        unusable = sum(np.count_nonzero(~np.isfinite(image)) for image in values)
        if unusable == values.size:
            raise FileProblem(f"it has no {'finite' if incident is None else 'positive'} reading.")
        if unusable:
            notes.append(f"{unusable:,} of {values.size:,} values are missing or have no finite value.")
    return Cube(
        values=values,
        raw=stack.data,
        energies=in_ev,
        y=y,
        x=x,
        position_unit=printable(stack.position_unit),
        quantity=_OPTICAL_DENSITY if is_density or incident is not None else "signal",
        i0=incident,
        notes=notes,
        axes=order,
    )


def _arrange(stack: Stack, order: Order, *, has_i0: bool) -> None:
    """Turn everything that is stored in `order` to (energy, y, x)."""
    if stack.scales:
        stack.place(order)
        stack.notes.append(
            f"Its names do not say which axis is which; they are read as ({', '.join(order)})."
        )
    turn, stored = [order.index(name) for name in ENERGY_FIRST], stack.data.shape
    stack.data = np.ascontiguousarray(stack.data.transpose(turn), float)
    if has_i0 and stack.flats is not None:
        stack.flats = None
        stack.notes.append("Its flats are not used, since an I0 was given.")
    _flats.arrange(stack, order)
    if stack.dwell is not None and stack.dwell.shape == stored:
        stack.dwell = stack.dwell.transpose(turn)
    arrange_dwell(stack)


def _drop_unfinished(stack: Stack) -> None:
    total = max(len(stack.data), stack.planned)
    complete = count_complete(stack.data, is_stopped=len(stack.data) < total)
    if complete < total:
        keep_first(stack, complete, total)
        stack.caution(
            f"The stack was interrupted or half copied: the last {total - complete} of its {total} images "
            "are missing, empty or unfinished, and were left out.",
        )
    if blank := blank_images(stack.data):
        stack.caution(f"Image {listing([str(i + 1) for i in blank])} is empty; the beam may have been lost.")


def _merge_joins(stack: Stack, energies: Floats, i0: Floats | None) -> tuple[Floats, Floats | None]:
    """Average the images that share an energy. I0 is averaged too, so that their dwells may differ."""
    if not (repeats := repeated(energies)):
        return energies, i0
    if not are_joins(energies):
        stack.caution("Many energies repeat, so this may be several scans. No images were merged.")
        return energies, i0
    stack.data = merged(stack.data, energies)
    stack.caution(f"The repeated images at {listing([f'{at:g}' for at in repeats])} eV were averaged.")
    return np.array(list(dict.fromkeys(energies.tolist()))), None if i0 is None else merged(i0, energies)


def _header_in(path: Path) -> Path:
    """Let a folder that holds one aXis2000 stack stand for its header."""
    headers = list(path.glob("*.hdr")) if path.is_dir() else []
    return headers[0] if len(headers) == 1 else path


def _read_stack(path: Path) -> Stack:
    """Choose the reader by content, and by suffix where the content says nothing."""
    import h5py

    if path.is_dir():
        return _tiff.read_folder(path)
    if not path.is_file() or path.stat().st_size == 0:
        raise FileProblem("the file is empty.")
    with path.open("rb") as stream:
        magic = stream.read(4)
    suffix = path.suffix.lower()
    if suffix == ".ncb":
        return _ncb.read(path)
    if magic in _TIFF_MAGIC:
        return _tiff.read(path)
    if magic == b"PK\3\4":
        return _npz.read(path)
    if suffix == ".hdr":
        return _axis2000.read(path)
    if suffix in _HDF5_SUFFIXES or h5py.is_hdf5(path):
        with decoding("HDF5"), h5py.File(path, "r") as file:
            if "exchange" in file:
                return _exchange.read(file)
            return _mistral.read(file) if _mistral.holds_stack(file) else _nexus.read(file)
    if suffix == ".dat" and path.with_suffix(".ncb").is_file():
        return _ncb.read(path.with_suffix(".ncb"))
    if suffix == ".xim":
        raise FileProblem("this is one image of an aXis2000 stack; name the stack's .hdr file.")
    raise FileProblem("not a Data Exchange, NeXus, MISTRAL, aXis2000 (.hdr or .ncb), TIFF or .npz stack.")


def _read_list(path: PathLike) -> tuple[Floats, list[str]]:
    remarks = Remarks(path)
    return listed_energies(path, remarks), remarks.publish()


def _energies_beside(stack: Stack, path: Path) -> Floats | None:
    """Give the list beside a stack. With none, take the stack's energies from the names of its images."""
    folder, named = path if path.is_dir() else path.parent, named_energies(stack)
    stems = (path.stem, f"{path.stem}_energies", "energies")
    for beside in (folder / (stem + suffix) for stem in stems for suffix in (".txt", ".csv")):
        if beside.is_file():
            listed, notes = _read_list(beside)
            if named is None or len(named) in (len(listed), len(set(listed.tolist()))):
                stack.notes += [f"Energies are from {beside.name}.", *notes]
                return listed
            stack.caution(
                f"{beside.name} is not used: it has {len(listed)} energies for {len(named)} images."
            )
    if named is None:
        raise FileProblem(f"it has no energies; give an energy list, or save one there as {path.stem}.txt.")
    stack.energies, stack.energy_unit = from_names(stack, named), "eV"
    return None


def _own_energies(stack: Stack) -> Floats:
    """Give the stack's own energies in eV."""
    if stack.energies is None or not np.isfinite(stack.energies).all():
        raise FileProblem("some of its energies are missing; give an energy list.")
    if not stack.energy_unit:
        stack.energy_unit = likely_unit(stack.energies)
        if stack.energies.max() < SURELY_EV_FROM:
            stack.notes.append(f"The energies have no unit and are read as {stack.energy_unit}.")
    return to_ev(stack.energies, stack.energy_unit)


def _positions(stored: Floats | None, length: int, name: str, hint: str) -> Floats:
    if stored is None:
        return np.arange(length, dtype=float)
    if len(stored) != length:
        raise FileProblem(f"its images have {length} pixels along {name}, but it lists {len(stored)}.{hint}")
    if not np.isfinite(stored).all():
        raise FileProblem(f"some of its {name} positions are not finite.")
    return stored
