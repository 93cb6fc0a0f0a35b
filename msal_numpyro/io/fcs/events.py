"""Find the DATA segment of an FCS file, and decode the numbers that are stored in it.

FlowIO is not used for this: it refuses many files as instruments write them, and it decodes mixed
data types and unusual byte orders wrongly. The tests compare the two where FlowIO is right.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.errors import InputError
from msal_numpyro.io.fcs.keywords import Keywords, header_offsets, truncation_error

FLOAT_BITS = {"F": 32, "D": 64}


class Storage(NamedTuple):
    """How the values of one channel are stored."""

    is_integer: bool
    bits: int
    range: float  # This is $PnR, or 0 if the file does not state it.


class Segment(NamedTuple):
    """A place where the events may be, and the bytes that each channel would take in an event."""

    start: int
    length: int
    widths: list[int]


def channel_storage(keywords: Keywords) -> list[Storage]:
    """Return how each channel is stored, and refuse the kinds of storage that are not read."""
    if not keywords.get("$MODE", "L").upper().startswith("L"):  # FCS 3.2 has only list mode.
        raise _unsupported(f"histograms ($MODE is {keywords['$MODE']!r})")
    channels = []
    for number in range(1, keywords.required_count("$PAR") + 1):
        kind = (keywords.get(f"$P{number}DATATYPE") or keywords.required("$DATATYPE")).upper()
        if kind not in ("I", *FLOAT_BITS):
            raise _unsupported("numbers as ASCII text" if kind == "A" else f"data of type {kind!r}")
        bits = keywords.required_count(f"$P{number}B")
        if bits > 64 or bits != FLOAT_BITS.get(kind, bits):
            raise _unsupported(f"numbers of type {kind} in {bits} bits")
        channels.append(Storage(kind == "I", bits, keywords.optional_number(f"$P{number}R")))
    return channels


def read_events(
    content: bytes, keywords: Keywords, channels: list[Storage], say: Callable[[str], None]
) -> np.ndarray:
    """Return the stored numbers as float64, with shape (channels, events)."""
    stated = int(keywords.number("$TOT"))
    start, length, widths = _locate_events(content, keywords, channels, say)
    event_bytes = sum(widths)
    held = length // event_bytes
    n_events = stated or held  # FCS 2.0 does not require $TOT.
    if n_events <= 0:
        raise InputError("the FCS file holds no events. Give a sample with at least one.")
    if n_events * event_bytes > length + 1:
        raise InputError(
            f"the FCS file contradicts itself: it states {stated * len(widths):,} values and "
            f"holds {held * len(widths):,} between its offsets. Export it again."
        )
    if (needed := start + n_events * event_bytes) > len(content):
        raise truncation_error(content, needed)
    if "$TOT" in keywords and held > stated:
        say(
            f"the file states {stated:,} events ($TOT), but its data have room for {held:,}. "
            f"The first {n_events:,} are read. If there should be more, export the file again."
        )
    check_memory(3 * n_events * len(channels), "reading it", "Export fewer events.")
    order = _byte_order(keywords)
    events = np.frombuffer(content, np.uint8, n_events * event_bytes, start).reshape(n_events, -1)
    fields = np.split(events, np.cumsum(widths)[:-1], axis=1)
    return np.array([_decode(*pair, order) for pair in zip(fields, channels, strict=True)])


def _locate_events(
    content: bytes, keywords: Keywords, channels: list[Storage], say: Callable[[str], None]
) -> Segment:
    """Choose between the header's offsets and the keywords', either of which may be wrong."""
    text_start, text_end, *in_header = header_offsets(content)
    in_keywords = [int(keywords.optional_number(name)) for name in ("$BEGINDATA", "$ENDDATA")]
    stated = int(keywords.number("$TOT"))
    # A value of 18 bits, say, may be padded to three bytes or to four.
    complete_bytes = [math.ceil(channel.bits / 8) for channel in channels]
    padded = [
        2 ** (width - 1).bit_length() if channel.bits % 8 else width
        for channel, width in zip(channels, complete_bytes, strict=True)
    ]
    segments = [
        Segment(start, (end + 1 if end else len(content)) - start, widths)
        for start, end in (in_header, in_keywords)
        for widths in (complete_bytes, padded)
        if start
    ]
    if not segments:
        problem = "does not say where its events are" if stated else "holds no events"
        raise InputError(f"the FCS file {problem}. Export it again.")

    def has_stated_length(segment: Segment) -> bool:
        # Many instruments get the last byte wrong by one.
        return abs(segment.length - stated * sum(segment.widths)) <= 1

    def plausibility(segment: Segment) -> tuple[bool, ...]:
        is_outside_text = not text_start <= segment.start < text_end
        is_inside_file = segment.start + stated * sum(segment.widths) <= len(content)
        is_padding = content.startswith(b"    ", segment.start)
        return is_outside_text, has_stated_length(segment), is_inside_file, not is_padding

    best = max(segments, key=plausibility)  # In a tie the header wins, as in other readers.
    if any(channel.bits % 8 for channel in channels) and not has_stated_length(best):
        raise _unsupported("integers that are packed into parts of bytes")
    tied = {segment.start for segment in segments if plausibility(segment) == plausibility(best)}
    if rivals := tied - {best.start}:
        say(
            f"the file's header puts the events at byte {best.start:,}, and $BEGINDATA at byte "
            f"{rivals.pop():,}. The header is followed. If the values look wrong, export it again."
        )
    return best


def _byte_order(keywords: Keywords) -> str:
    """Return NumPy's sign for the byte order: "<" for 1,2,3,4 and ">" for 4,3,2,1."""
    stated = keywords.required("$BYTEORD")
    positions = re.findall("[0-9]", stated)
    if positions and positions == sorted(positions):
        return "<"
    if positions and positions == sorted(positions, reverse=True):
        return ">"
    raise _unsupported(f"bytes in the order {stated!r}")


def _decode(field: np.ndarray, channel: Storage, order: str) -> np.ndarray:
    """Turn one channel's bytes, of shape (events, width), into numbers."""
    n_events, width = field.shape
    if not channel.is_integer:
        with np.errstate(invalid="ignore"):
            return np.ascontiguousarray(field).view(f"{order}f{width}").ravel().astype(float)
    little_endian = np.zeros((n_events, 8), np.uint8)
    little_endian[:, :width] = field if order == "<" else field[:, ::-1]
    # The standard says to ignore the bits above the range, where some instruments keep flags.
    range_bits = (math.ceil(channel.range) - 1).bit_length() if channel.range > 1 else channel.bits
    mask = np.uint64(2 ** min(channel.bits, range_bits) - 1)
    return (little_endian.view("<u8").ravel() & mask).astype(float)


def _unsupported(what: str) -> InputError:
    return InputError(
        f"the FCS file stores {what}, which this reader does not support. Export it as FCS 3.1 "
        "in list mode, or as CSV."
    )
