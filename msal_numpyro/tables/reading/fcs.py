"""Read a cytometer's FCS file: FlowIO decodes it, and the channels are named and scaled here."""

import re
import tempfile
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.grid import Grid, distinct
from msal_numpyro.tables.reading.request import Request

SIGNATURE = re.compile(rb"FCS[1-4]\.[0-9] {4}")
BOOKKEEPING = re.compile(r"time(\W?[lm]sw|\W?stamp)?|hdr-(t|v|ce|se)|event\W*(|count|id|no|num\w*)")
SCATTER = re.compile(r"(?<![a-z])[bv]?(fsc|ssc)|^[fs]s(?![a-z])|scatter", re.IGNORECASE)


class Sample:
    """A file's events, with the amplification undone."""

    def __init__(self, content: bytes, request: Request) -> None:
        file, raw = _decode(content)
        if int(file.text.get("nextdata", 0)):
            request.say("the file holds several data sets; the first is read. Export the others.")
        channels = [file.channels[number] for number in sorted(file.channels)]
        self._text = file.text
        self._detectors = [channel["pnn"].strip() for channel in channels]
        markers = [channel["pns"].strip() for channel in channels]
        self._names, self._omitted = [], {}
        for detector, marker in zip(self._detectors, markers, strict=True):
            shared = markers.count(marker) > 1
            self._names.append(
                f"{marker} ({detector})" if marker and shared else marker or detector
            )
        self._names = distinct(self._names)
        for name, detector in zip(self._names, self._detectors, strict=True):
            if BOOKKEEPING.fullmatch(detector.lower().replace("_", " ")):
                self._omitted[name] = "time or event numbers"
        whole = file.data_type.upper() == "I"
        self._sides = [_saturation(x, c["pnr"], whole) for x, c in zip(raw, channels, strict=True)]
        self._values = np.array([_linear(x, c) for x, c in zip(raw, channels, strict=True)])

    def grid(self, compensate: bool, cofactor: float | None) -> Grid:
        values = self._values.copy()
        if compensate:
            positions, spillover = self._spillover()
            values[positions] = np.linalg.solve(spillover.T, values[positions])
        columns, sides = {}, {}
        for at, name in enumerate(self._names):
            if name not in self._omitted:
                if cofactor and not SCATTER.search(self._detectors[at]):
                    values[at] = np.arcsinh(values[at] / cofactor)
                if self._sides[at].any():
                    sides[name] = self._sides[at]
            columns[name] = pa.chunked_array([values[at]])
        return Grid(columns, omitted=self._omitted, sides=sides)

    def _spillover(self) -> tuple[list[int], np.ndarray]:
        """The channels that the matrix covers, and the matrix, with a row for each dye."""
        stated = self._text.get("spillover") or self._text.get("spill")
        if not stated:
            raise InputError("the file has no spillover matrix, so compensate=True cannot apply.")
        count, *fields = (field.strip() for field in stated.split(","))
        numbered = {str(at + 1): at for at in range(len(self._detectors))}
        known = numbered | {detector: at for at, detector in enumerate(self._detectors)}
        try:
            size = int(count)
            positions = [known[name] for name in fields[:size]]
            matrix = np.array(fields[size:], float).reshape(size, size)
            if len(set(positions)) == size and np.linalg.cond(matrix) < 1e12:
                return positions, matrix
        except (KeyError, ValueError):
            pass
        raise InputError(
            f"the file's spillover matrix ({stated[:60]!r}) is incomplete, singular or of other "
            "channels, so compensate=True cannot apply."
        )


def _decode(content: bytes) -> tuple[Any, np.ndarray]:
    """FlowIO's account of the file, and the stored numbers with a row for each channel."""
    import flowio

    try:
        # FlowIO needs a real file. It warns of the end offset, which is checked here instead.
        with tempfile.TemporaryFile() as stream, warnings.catch_warnings(action="ignore"):
            stream.write(content)
            stream.seek(10)  # some instruments leave an offset blank where it should be 0
            stream.write(b"".join(offsets := [_offset(content, at) for at in range(6)]))
            file = flowio.FlowData(
                stream,
                ignore_offset_error=True,
                ignore_offset_discrepancy=int(offsets[3]) == 0,
                nextdata_offset=0,
            )
        if file.text.get("mode", "L").upper() != "L" or file.data_type.upper() not in "IFD":
            raise ValueError("only lists of integer or floating-point events are supported")
        events = _odd_width_events(file, content) if file.events is None else file.events
        size = file.event_count * file.channel_count
        if not 0 < size <= len(events) or len(file.channels) != file.channel_count:
            raise ValueError(f"it states {size:,} values and holds {len(events):,}")
        return file, np.asarray(events)[:size].reshape(file.event_count, -1).T.astype(float)
    except MemoryError:
        raise
    except Exception as error:  # FlowIO passes on whatever a bad offset or keyword raises
        raise InputError(
            f"the FCS file is truncated, damaged or empty ({error}; it has {len(content):,} "
            "bytes). Copy or export it again."
        ) from error


def _offset(content: bytes, position: int) -> bytes:
    return (content[10 + 8 * position : 18 + 8 * position].strip() or b"0").rjust(8)


def _odd_width_events(file: Any, content: bytes) -> np.ndarray:
    """Integers of 24 bits and the like, which FlowIO leaves unread."""
    start = file.header["data_start"] or int(file.text["begindata"])
    bits = [int(file.text[f"p{number}b"]) for number in sorted(file.channels)]
    if any(width % 8 or width > 48 for width in bits):
        raise ValueError(f"integers of {sorted(set(bits))} bits are not supported")
    records = np.frombuffer(content, np.uint8, file.event_count * sum(bits) // 8, start)
    fields = np.split(records.reshape(file.event_count, -1), np.cumsum(bits)[:-1] // 8, axis=1)
    order = 1 if file.text["byteord"].startswith("1") else -1
    columns = [
        field[:, ::order] @ 256 ** np.arange(field.shape[1]) % 2 ** (int(top) - 1).bit_length()
        for field, top in zip(fields, file.pnr_values, strict=True)
    ]
    return np.column_stack(columns).ravel()


def _linear(stored: np.ndarray, channel: dict[str, Any]) -> np.ndarray:
    decades, at_zero = channel["pne"]
    if decades > 0:
        return at_zero * 10 ** (decades * stored / channel["pnr"])
    return stored / (channel["png"] or 1)


def _saturation(stored: np.ndarray, channel_range: float, whole: bool) -> np.ndarray:
    """1 at the top of the range, unless values pass it; -1 at 0, where integers are clipped too."""
    top = stored.max()
    clipped = top in (channel_range - 1, channel_range)
    return (clipped & (stored == top)).astype(np.int8) - (whole & (stored == 0))
