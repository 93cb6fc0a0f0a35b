"""Let Arrow parse a column of text as numbers. Patterns are slow, so they come last."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msal_numpyro.tables.reading import spelling

Cells: TypeAlias = pa.ChunkedArray  # of large strings


def matches(cells: Cells, pattern: str) -> Cells:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def first(cells: Cells, pattern: str, matching: bool = True) -> int | None:
    """The first cell that matches, or that does not. Chunk by chunk, to stop early."""
    start = 0
    for chunk in cells.chunks:
        if (at := pc.index(matches(chunk, pattern), matching).as_py()) >= 0:
            return start + at
        start += len(chunk)
    return None


def holds_only(cells: Cells, characters: bytes) -> bool:
    return not any(_bytes(part.drop_null()).translate(None, characters) for part in cells.chunks)


def holds_any(cells: Cells, characters: bytes) -> bool:
    return any(code in text for text in map(_bytes, cells.chunks) for code in characters)


def integers(cells: Cells) -> Cells | None:
    """None unless every cell is a plain whole number."""
    if cells.null_count or not holds_only(cells, b"0123456789-"):
        return None
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def floats(cells: Cells, decimal: str) -> Cells | None:
    """None unless every cell is null or a number with this decimal mark. NaN may pass for one."""
    if first(cells[:20], spelling.NUMBER[decimal], False) is not None:
        return None
    if (values := _cast(cells, decimal)) is not None:
        return values
    if first(cells, spelling.NUMBER[decimal], False) is not None:
        return None
    groups = f"[{spelling.OTHER_MARK[decimal]}{spelling.GROUP_MARKS}]"
    bare = pc.replace_substring(pc.replace_substring_regex(cells, groups, ""), "−", "-")
    return _cast(bare, decimal)


def _cast(cells: Cells, decimal: str) -> Cells | None:
    chunks = cells.chunks if decimal == "." else map(_with_swapped_marks, cells.chunks)
    try:
        return pa.chunked_array([chunk.cast(pa.float64()) for chunk in chunks], pa.float64())
    except pa.ArrowInvalid:
        return None


def _with_swapped_marks(chunk: pa.Array) -> pa.Array:
    present, offsets, text = chunk.buffers()
    codes = np.frombuffer(text, np.uint8)
    marks = (codes | 2) == ord(".")  # a comma differs from a point in this one bit
    buffers = [present, offsets, pa.py_buffer(codes ^ marks.view(np.uint8) * 2)]
    return pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _bytes(chunk: pa.Array) -> bytes:
    """All the cells of a chunk, end to end. A null may still hold the text that it replaced."""
    _, offsets, text = chunk.buffers()
    ends = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
    return text[int(ends[0]) : int(ends[-1])].to_pybytes()
