"""A frame's index and column labels, and the bytes in which a saved fit keeps them.

The bytes are an Arrow stream with one column for each level of the index, named by its position.
A JSON record in the stream's metadata holds the names, and each level that Arrow cannot return
unchanged. docs/format.md lists the record's fields.
"""

import json
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.label_json import Json, from_json, to_json

if TYPE_CHECKING:
    import pyarrow as pa

# pandas registers Arrow types for intervals and periods, which fail when they are read as the
# categories of a categorical. Changing the key that names them makes Arrow return their parts.
# The key is matched with the length that precedes it, so that no label can be mistaken for it.
_TYPE_KEY = b"\x14\0\0\0ARROW:extension:name"
_HIDDEN_TYPE_KEY = b"\x14\0\0\0arrow:extension:name"


class FrameLabels(NamedTuple):
    """The index and the columns of the user's table. Each is None if the table had none."""

    rows: pd.Index | None = None
    columns: pd.Index | None = None


def to_bytes(index: pd.Index) -> np.ndarray:
    """Return an index of any kind as an array of bytes."""
    is_range = isinstance(index, pd.RangeIndex)
    arrow_levels = {}
    json_levels: dict[str, Json] = {}
    dtypes: dict[str, Json] = {}
    # pandas looks a level up by name before position, so a level named 0 would be taken for the
    # first. Removing the names prevents that.
    unnamed = index.set_names([None] * index.nlevels)
    for position in range(0 if is_range else index.nlevels):
        level = unnamed.get_level_values(position)
        if _survives_arrow(level):
            arrow_levels[str(position)] = level
        else:
            json_levels[str(position)] = to_json(level.tolist())
            dtypes[str(position)] = _describe_dtype(level)
    has_frequency = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    record: dict[str, Json] = {
        "names": to_json(list(index.names)),
        "multi": isinstance(index, pd.MultiIndex),
        "range": [index.start, index.stop, index.step] if is_range else None,
        "plain": json_levels,
        "dtypes": dtypes,
        "freq": index.freqstr if has_frequency else None,
    }
    return np.frombuffer(_write_stream(arrow_levels, record), np.uint8)


def from_bytes(packed: np.ndarray) -> pd.Index:
    """Return the index that `to_bytes` stored."""
    table = _read_stream(packed.tobytes())
    record = json.loads(table.schema.metadata[b"labels"])
    names = [from_json(name) for name in record["names"]]
    if record["range"]:
        return pd.RangeIndex(*record["range"], name=names[0])
    levels = [
        _level_from_json(record["plain"][key], record.get("dtypes", {}).get(key, "object"))
        if key in record["plain"]
        else _level_from_arrow(table, key)
        for key in map(str, range(len(names)))
    ]
    if record["multi"]:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = levels[0].set_names(names)
    if record.get("freq"):
        # The name of a frequency does not hold a calendar's holidays, so it may not fit.
        with suppress(ValueError):
            index.freq = record["freq"]
    return index


def _survives_arrow(level: pd.Index) -> bool:
    """Return whether Arrow gives the level back unchanged, which depends on library versions."""
    if level.dtype == object:
        return False
    try:
        restored = _level_from_arrow(_read_stream(_write_stream({"0": level}, {})), "0")
        return restored.dtype == level.dtype and restored.equals(level)
    except (TypeError, ValueError, LookupError, ArithmeticError, NotImplementedError):
        return False


def _write_stream(levels: dict[str, pd.Index], record: dict[str, Json]) -> bytes:
    import pyarrow as pa

    table = pa.Table.from_pandas(pd.DataFrame(levels), preserve_index=False)
    table = table.replace_schema_metadata({**table.schema.metadata, "labels": json.dumps(record)})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _read_stream(stream: bytes) -> "pa.Table":
    import pyarrow as pa

    # A stream starts with four marker bytes, the length of its schema in four, and the schema.
    schema_end = 8 + int.from_bytes(stream[4:8], "little")
    schema = stream[:schema_end].replace(_TYPE_KEY, _HIDDEN_TYPE_KEY)
    return pa.ipc.open_stream(schema + stream[schema_end:]).read_all()


def _level_from_arrow(table: "pa.Table", key: str) -> pd.Index:
    import pyarrow as pa

    field = table.field(key)
    column = table[key].combine_chunks()
    if pa.types.is_dictionary(field.type):
        categories = _values_from_arrow(column.dictionary, field)
        codes = column.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, field.type.ordered))
    try:
        return pd.Index(table.select([key]).to_pandas()[key])
    except (TypeError, ValueError, NotImplementedError):
        # pandas cannot parse the names that it gives to some of its own dtypes.
        return _values_from_arrow(column, field)


def _values_from_arrow(values: "pa.Array", field: "pa.Field") -> pd.Index:
    import pyarrow as pa

    details = json.loads((field.metadata or {}).get(b"ARROW:extension:metadata") or "{}")
    if "closed" in details:
        left, right = (end.to_pandas() for end in values.flatten())
        return pd.IntervalIndex.from_arrays(left, right, details["closed"])
    if "freq" in details:
        ordinals = values.fill_null(pd.NaT.value).to_numpy()
        return pd.PeriodIndex.from_ordinals(ordinals, freq=details["freq"])
    if pa.types.is_nested(values.type):
        return _level_from_json(to_json(values.to_pylist()), "object")
    return pd.Index(values.to_pandas())


def _describe_dtype(level: pd.Index) -> Json:
    """Return the dtype's name or, for a categorical, its categories, their dtype and order."""
    if isinstance(level, pd.CategoricalIndex):
        categories = level.categories
        return [to_json(categories.tolist()), _describe_dtype(categories), bool(level.ordered)]
    if level.dtype.name == "string" and isinstance(level.dtype, pd.StringDtype):
        return f"string[{level.dtype.storage}]"
    return str(level.dtype)


def _level_from_json(labels: Json, dtype: Json) -> pd.Index:
    level = pd.Index(from_json(labels), dtype=object, tupleize_cols=False)
    try:
        if isinstance(dtype, list):
            categories = _level_from_json(dtype[0], dtype[1])
            codes = categories.astype(object).get_indexer(level)
            return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, dtype[2]))
        return level.astype(dtype)
    except (TypeError, ValueError, LookupError, NotImplementedError):
        # The dtype cannot be rebuilt from its name, but the labels themselves are right.
        with suppress(ValueError):
            return level.infer_objects()
        return level
