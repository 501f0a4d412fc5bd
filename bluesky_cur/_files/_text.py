"""Decoding text files, whichever program saved them."""

import gzip
from pathlib import Path

from ._paths import FileProblem, decoding

MAX_TEXT_BYTES = 20_000_000
# Tables have too few letters to tell more apart, and the others spell numbers alike.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path, *, max_bytes: int | None = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows text, gzipped or not, with every line end made a newline."""
    import chardet

    if not path.is_file():
        raise FileProblem("it is a folder or a device; name a file.")
    if max_bytes is not None and path.stat().st_size > max_bytes:
        raise FileProblem(f"it is past the limit of {max_bytes // 10**6} MB for a text file.")
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        with decoding("gzip"), gzip.open(path) as stream:
            content = stream.read(MAX_TEXT_BYTES + 1)
        if len(content) > MAX_TEXT_BYTES:
            raise FileProblem(
                f"unpacked, it is past the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file."
            )
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise FileProblem("it is a workbook or an archive; save it as CSV or as plain columns.")
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=MAX_TEXT_BYTES)
    text = content.decode(found["encoding"] or "utf-8", errors="replace")
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise FileProblem("not a text file; save it as CSV or as plain columns.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
