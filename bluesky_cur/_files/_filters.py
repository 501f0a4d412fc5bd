"""The HDF5 compression filters that detectors use, and h5py lacks."""

from contextlib import suppress
from typing import TYPE_CHECKING

from ._paths import FileProblem

if TYPE_CHECKING:
    import h5py


def load_filters(dataset: "h5py.Dataset") -> None:
    """Make a dataset readable, such as an Eiger's with bitshuffle or Blosc, or say what that needs."""
    from h5py.h5z import filter_avail

    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401  Importing it registers its filters.
        if not filter_avail(code):
            raise FileProblem(
                f"its {dataset.name} is compressed with HDF5 filter {code}. Install hdf5plugin to read it."
            )
