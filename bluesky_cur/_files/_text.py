"""Decoding text files, whichever program saved them."""

import codecs
import gzip
from pathlib import Path

from ._paths import FileProblem, decoding

MAX_TEXT_BYTES = 20_000_000
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = "not a text file; save it as CSV or as plain columns."


def read_text(path: Path, *, max_bytes: int | None = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows text, gzipped or not, with every line end made a newline."""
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
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise FileProblem(_NOT_TEXT) from None
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise FileProblem(_NOT_TEXT)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return encoding
    # UTF-16 without a mark: Latin text leaves nearly every other byte zero.
    for zeros, encoding in ((content[1::2], "utf-16-le"), (content[::2], "utf-16-be")):
        if zeros.count(0) > 0.9 * len(zeros):
            return encoding
    return "utf-8"
