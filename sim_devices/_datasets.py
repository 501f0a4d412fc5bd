"""The published Fe K-edge maps DS1 to DS8: found on disk, or downloaded and verified.

They were measured by Meier, Lazzarino, Shustin, Al-Daas and Quinn (arXiv 2602.03744).
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

# Git's object ids for the files in the authors' repository.
_BLOB_IDS = {
    "DS1": "1964eef172068ff9d8461c0c01c8d44c0b3efb50",
    "DS2": "e29330aa52ebe7ae6507e7f6a32d71aae84b75ad",
    "DS3": "72e516c92d4749564f4ea08e5b8b6559e62145ea",
    "DS4": "1584d343151ee5717a2133f377c9a57cd8b35ca2",
    "DS5": "e216304958f4d5c54922276913cd9fa130e9f61e",
    "DS6": "71cf83cfaf649893dfdd61db84ae8905e5bf863f",
    "DS7": "ebe020db90abd04f95b7ffe6170cb8c728597d20",
    "DS8": "5e3e89dc0e31107e1de06937a24548f23ade5a77",
}
# The file names in the Zenodo record are unconfirmed, so it comes second and gets the same check.
_SOURCES = {
    "the authors' repository": (
        "https://raw.githubusercontent.com/ralna/Subsampling_imaging_spectro-microscopy/"
        "e8afcad64976ac278978ed73b1b7ee6189cf9246/data"
    ),
    "Zenodo": "https://zenodo.org/records/18470992/files",
}
_TIMEOUT = 30  # seconds without a reply

DATASETS = tuple(_BLOB_IDS)


def fetch_dataset(name: str, *, progress: bool = True) -> Path:
    """Give the path of a published dataset, downloading it if need be.

    It is looked for in the folder that ``BLUESKY_CUR_DATA`` names, then in the user's cache, and
    downloaded into the cache if it is in neither. Every copy is checked against its known checksum.

    Parameters
    ----------
    name : {"DS1", ..., "DS8"}
    progress : bool
        Show a progress bar while downloading.

    Raises
    ------
    ValueError
        If the name is unknown, or the file in ``BLUESKY_CUR_DATA`` is not that dataset.
    OSError
        If no source delivers it intact.

    Notes
    -----
    They are the maps of Meier, Lazzarino, Shustin, Al-Daas and Quinn (arXiv:2602.03744, BSD-3-Clause), from
    the authors' repository or else Zenodo record 18470992. Downloading has been tested only against a local
    server. Only DS4's checksum has been confirmed on a real file, and the record's file names not at all.
    """
    key = name.upper()
    if key not in _BLOB_IDS:
        raise ValueError(f"unknown dataset {name!r}; choose from {', '.join(DATASETS)}")
    *provided, cached = _places(key)
    for path in provided:
        if path.is_file():
            if not _is_intact(path, key):
                raise ValueError(f"{path} is not the published {key} (wrong checksum); replace or remove it")
            return path
    if not _is_intact(cached, key):
        _download(key, cached, progress)
    return cached


def local_datasets() -> dict[str, Path]:
    """Give the path of each dataset that is on disk and intact. Nothing is downloaded."""
    found = {
        name: next((path for path in _places(name) if _is_intact(path, name)), None) for name in DATASETS
    }
    return {name: path for name, path in found.items() if path}


def _places(name: str) -> Iterator[Path]:
    if folder := os.environ.get("BLUESKY_CUR_DATA"):
        yield Path(folder).expanduser() / f"{name}.hdf5"
    yield _cache() / f"{name}.hdf5"


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("bluesky-cur"))


def _is_intact(path: Path, name: str) -> bool:
    if not path.is_file():
        return False
    digest = hashlib.sha1(b"blob %d\0" % path.stat().st_size, usedforsecurity=False)
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: digest).hexdigest() == _BLOB_IDS[name]


def _download(name: str, target: Path, progress: bool) -> None:
    import pooch
    import requests

    remedy = f"put {target.name} in a folder and set BLUESKY_CUR_DATA to it"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=target.parent)
    except OSError as error:
        raise OSError(f"cannot write to the cache {target.parent} ({error.strerror}); {remedy}") from error

    failures = []
    with scratch:
        partial = Path(scratch.name) / target.name
        for source, url in _SOURCES.items():
            download = pooch.HTTPDownloader(progressbar=progress, timeout=_TIMEOUT, chunk_size=2**16)
            try:
                download(f"{url}/{target.name}", str(partial), None)
            except requests.HTTPError as error:
                cause = f"HTTP {getattr(error.response, 'status_code', 'error')}"
            except requests.exceptions.ChunkedEncodingError:
                cause = "the reply was cut short"
            except requests.RequestException:
                cause = "no connection"
            else:
                if _is_intact(partial, name):
                    partial.replace(target)
                    return
                cause = "wrong checksum"
            failures.append(f"{source}: {cause}")
    raise OSError(f"could not download {name} ({'; '.join(failures)}); try again, or {remedy}")
