"""The rows of a detector, or the slices of a stack, that the user asks for."""

import re
from typing import Any

import numpy as np

from ..runtime.checks import whole_number

Rows = str | slice | range | tuple[int, int] | int | None


def parse_rows(rows: Any, total: int) -> range:
    """Rows as "A:B", a slice, a pair or one number. Either end may be left out."""
    if isinstance(rows, str) and (match := re.fullmatch(r"\s*(\d*)\s*(:?)\s*(\d*)\s*", rows)) and rows.strip():
        start, stop = (int(end) if end else None for end in match.group(1, 3))
        rows = (start, stop) if match[2] else start
    elif isinstance(rows, slice | range) and rows.step in (None, 1):
        rows = (rows.start, rows.stop)
    if isinstance(rows, int | np.integer):
        rows = (rows, rows + 1)
    rows = (None, None) if rows is None else rows
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise ValueError(f"--rows must be A:B, from row A up to but without row B, not {rows!a}.")
    start, stop = (
        default if end is None else whole_number(end, "rows", 0) for end, default in zip(rows, (0, total), strict=True)
    )
    if not start < stop <= total:
        raise ValueError(f"--rows {start}:{stop} is empty or past the end: there are {total} rows, which is 0:{total}.")
    return range(start, stop)
