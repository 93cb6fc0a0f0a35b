"""Search and parse whole columns of text with Arrow.

Regular expressions are slow on a long column, so each function tries a cheaper way first.
"""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.io import spelling

# A column's cells are held in chunks. Text is always of Arrow's type `large_string`.
Cells: TypeAlias = pa.ChunkedArray


def matches(cells: Cells, pattern: str) -> Cells:
    """Return whether each cell matches the pattern from end to end, or null if it is null."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def first_match(cells: Cells, pattern: str, outcome: bool = True) -> int | None:
    """Return the first row whose match has this outcome, searching no further than its chunk."""
    start = 0
    for chunk in cells.chunks:
        if (index := pc.index(matches(chunk, pattern), outcome).as_py()) >= 0:
            return start + index
        start += len(chunk)
    return None


def first_mismatch(cells: Cells, pattern: str) -> int | None:
    """Return the first row that is not null and does not match the pattern."""
    return first_match(cells, pattern, outcome=False)


def holds_only(cells: Cells, characters: bytes) -> bool:
    """Return whether the cells are made of these characters alone."""
    texts = (_joined_bytes(chunk.drop_null()) for chunk in cells.chunks)
    return not any(text.translate(None, characters) for text in texts)


def holds_any(cells: Cells, characters: bytes) -> bool:
    """Return whether any of these characters occurs, perhaps in a cell that was made null."""
    return any(code in text for text in map(_joined_bytes, cells.chunks) for code in characters)


def parse_integers(cells: Cells) -> Cells | None:
    """Return the cells as int64, or None unless every one is a plain whole number."""
    if cells.null_count or not holds_only(cells, b"0123456789-"):
        return None
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def parse_floats(cells: Cells, decimal: str) -> Cells | None:
    """Return the cells as float64, or None unless each is null or a number with this decimal mark.

    The text "NaN" may pass for a number, so a caller that minds must look for NaN in the result.
    """
    # A look at the first few cells rules out a column of text cheaply.
    if first_mismatch(cells[:20], spelling.NUMBER[decimal]) is not None:
        return None
    if (values := _cast(cells, decimal)) is not None:
        return values
    # Arrow knows neither thousands separators nor the typographic minus sign, so remove those.
    if first_mismatch(cells, spelling.NUMBER[decimal]) is not None:
        return None
    group_marks = f"[{spelling.OTHER_MARK[decimal]}{spelling.GROUP_MARKS}]"
    ungrouped = pc.replace_substring_regex(cells, group_marks, "")
    return _cast(pc.replace_substring(ungrouped, "−", "-"), decimal)


def _cast(cells: Cells, decimal: str) -> Cells | None:
    chunks = cells.chunks if decimal == "." else map(_with_swapped_marks, cells.chunks)
    try:
        return pa.chunked_array([chunk.cast(pa.float64()) for chunk in chunks], pa.float64())
    except pa.ArrowInvalid:
        return None


def _with_swapped_marks(chunk: pa.Array) -> pa.Array:
    """Exchange commas and points, whose codes differ only in the bit that is worth 2."""
    validity, offsets, text = chunk.buffers()
    codes = np.frombuffer(text, np.uint8)
    is_mark = (codes | 2) == ord(".")
    buffers = [validity, offsets, pa.py_buffer(codes ^ is_mark.view(np.uint8) * 2)]
    return pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _joined_bytes(chunk: pa.Array) -> bytes:
    """Return a chunk's cells end to end. A null may still hold the text that it replaced."""
    _, offsets, text = chunk.buffers()
    ends = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
    return text[int(ends[0]) : int(ends[-1])].to_pybytes()
