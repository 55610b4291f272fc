"""Text as people save it, and the free-format fields of PSS/E's files."""

from __future__ import annotations

import codecs
import math
import re
from functools import lru_cache
from pathlib import Path

MAX_BYTES = 32 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and old editors leave behind: odd spaces, marks, a true minus, Ctrl-Z.
_PLAIN = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2212": "-"}
)
_FIELD = re.compile(r"""'[^']*'|"[^"]*"|/|,|[^\s,/'"]+|['"]""")
# Fortran writes 1.5D-2, and drops the letter from a three-digit exponent: 1.5-100.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)


def read_lines(path: Path) -> list[str]:
    """Return the lines of a text file, in whatever encoding and with whatever line ends."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB; reduce the grid first"
        )
    text = _decode(data).rstrip("\0").translate(_PLAIN)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; export the case as text, or unpack it")
    lines = re.split(r"\r*\n|\r", text)
    if "\x1b" in text:
        count = next(k for k, line in enumerate(lines, start=1) if "\x1b" in line)
        raise ValueError(f"{path}, line {count}: there are terminal escape codes; remove them")
    if not text.strip():
        raise ValueError(f"{path} is empty")
    return lines


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # The code page changes only names and comments, and neither is used.
        return data.decode("cp1252", errors="replace")


def split_fields(line: str) -> tuple[list[str], bool]:
    """Return the fields of a line, quotes kept, up to any slash; and whether there was one.

    Nothing between two commas is an empty field. A quote that is not closed is a field alone.
    """
    fields: list[str] = []
    previous = ""
    for token in _FIELD.findall(line):
        if token == "/":
            return fields, True
        if token != ",":
            fields.append(token)
        elif previous == ",":
            fields.append("")
        previous = token
    return fields, False


def label(field: str) -> str:
    """Return a name or an identifier without its quotes and padding, in upper case."""
    return field.strip("'\"").strip().upper()


@lru_cache(maxsize=4096)  # most fields of a large file repeat
def number(field: str) -> float | None:
    """Return the finite number that a field spells, if it does."""
    match = _NUMBER.fullmatch(field.strip("'\" "))
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None
