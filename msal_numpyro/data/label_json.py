"""Store one row or column label, of any type, as JSON.

Text, numbers, truth values and None are stored as they are, and a tuple as a list. A label of
another listed type becomes `{tag: parts}`. Anything else is stored as its text.
"""

import datetime
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"


class _Codec(NamedTuple):
    """How to take a label of one type apart into simpler values, and to put it together again."""

    type: type
    take_apart: Callable[..., object]
    put_together: Callable[..., object]


def _time_parts(time: datetime.datetime) -> str | tuple[str, str]:
    """Return the time in ISO format, and the name of its zone if it has one."""
    import pyarrow as pa

    if time.tzinfo is not None:
        with suppress(ValueError, TypeError):
            return time.isoformat(), pa.lib.tzinfo_to_string(time.tzinfo)
    return time.isoformat()


def _time(text: str, zone: str | None = None) -> pd.Timestamp:
    # A zone that this computer does not know leaves the time at its offset from UTC.
    if zone is not None:
        with suppress(KeyError, ValueError):
            return pd.Timestamp(text).tz_convert(zone)
    return pd.Timestamp(text)


def _numpy_time_parts(time: np.datetime64 | np.timedelta64) -> tuple[int, str]:
    return int(time.astype(np.int64)), str(time.dtype)


def _numpy_time(ticks: int, dtype: str) -> object:
    return np.array(ticks, np.int64).view(dtype)[()]


# The first type that matches is used, so a subclass comes before its base class.
_CODECS = {
    "na": _Codec(type(pd.NA), lambda _: (), lambda: pd.NA),
    "time": _Codec(datetime.datetime, _time_parts, _time),
    "date": _Codec(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time_of_day": _Codec(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "pandas_duration": _Codec(pd.Timedelta, lambda label: (label.to_timedelta64(),), pd.Timedelta),
    "duration": _Codec(
        datetime.timedelta,
        lambda label: (label.days, label.seconds, label.microseconds),
        datetime.timedelta,
    ),
    "numpy_time": _Codec(np.datetime64, _numpy_time_parts, _numpy_time),
    "numpy_duration": _Codec(np.timedelta64, _numpy_time_parts, _numpy_time),
    "period": _Codec(
        pd.Period,
        lambda label: (label.ordinal, label.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _Codec(
        pd.Interval, lambda label: (label.left, label.right, label.closed), pd.Interval
    ),
    "bytes": _Codec(bytes, bytes.hex, bytes.fromhex),
    "complex": _Codec(complex, lambda label: (label.real, label.imag), complex),
    "decimal": _Codec(Decimal, str, Decimal),
    "fraction": _Codec(Fraction, str, Fraction),
    "uuid": _Codec(UUID, str, UUID),
    "set": _Codec(frozenset, tuple, lambda *members: frozenset(members)),
}


def to_json(label: object) -> Json:
    """Return a value that `json.dumps` accepts and `from_json` turns back into the label."""
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple | list):
        return [to_json(part) for part in label]
    for tag, codec in _CODECS.items():
        if isinstance(label, codec.type):
            return {tag: to_json(codec.take_apart(label))}
    return str(label)


def from_json(stored: Json) -> object:
    """Return the label that `to_json` stored."""
    if isinstance(stored, list):
        return tuple(map(from_json, stored))
    if not isinstance(stored, dict):
        return stored
    tag = next(iter(stored), None)
    if len(stored) != 1 or tag not in _CODECS:
        return str(stored)
    parts = from_json(stored[tag])
    return _CODECS[tag].put_together(*(parts if isinstance(parts, tuple) else (parts,)))
