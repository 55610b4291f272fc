"""CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else ""
    if value is None or isinstance(value, Number):
        return value
    text = str(value)
    # A spreadsheet would run these as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _line(values: Iterable[Any]) -> str:
    # The csv module quotes only those line breaks that are in its terminator, by default both.
    line = io.StringIO()
    csv.writer(line).writerow(map(_cell, values))
    return line.getvalue().removesuffix("\r\n") + "\n"


def write(path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows, with their keys as the header. NaN and None are left empty."""
    rows = list(rows)
    header = list(dict.fromkeys(key for row in rows for key in row))
    text = _line(header) + "".join(_line(map(row.get, header)) for row in rows)
    # A name taken from a file's may hold a lone surrogate, which has no UTF-8.
    Path(path).write_bytes(text.encode("utf-8", "backslashreplace"))
