"""A frame's index and column labels, which go with results that have its shape."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class FrameLabels(NamedTuple):
    """None where the user's table had none."""

    rows: pd.Index | None = None
    columns: pd.Index | None = None


def to_bytes(index: pd.Index) -> np.ndarray:
    """In Arrow's format, which keeps its type; labels of mixed types go as JSON."""
    import pyarrow as pa

    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    record: dict[str, Any] = {"names": list(index.names), "multi": isinstance(index, pd.MultiIndex)}
    record["range"] = (
        [index.start, index.stop, index.step] if isinstance(index, pd.RangeIndex) else None
    )
    record["plain"], columns = {}, {}
    for k, level in enumerate([] if record["range"] else levels):
        if level.dtype == object:
            record["plain"][k] = level.tolist()
        else:
            columns[str(k)] = level
    table = pa.Table.from_pandas(pd.DataFrame(columns), preserve_index=False)
    text = json.dumps(record, default=_as_json)
    table = table.replace_schema_metadata({**table.schema.metadata, "labels": text})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_bytes(packed: np.ndarray) -> pd.Index:
    """The inverse of `to_bytes`."""
    import pyarrow as pa

    table = pa.ipc.open_stream(packed.tobytes()).read_all()
    record, frame = (
        json.loads(table.schema.metadata[b"labels"], object_hook=_from_json),
        table.to_pandas(),
    )
    names, plain = list(map(_hashable, record["names"])), record["plain"]
    if record["range"]:
        return pd.RangeIndex(*record["range"], name=names[0])
    levels = [
        pd.Index(list(map(_hashable, plain[k])), object, tupleize_cols=False)
        if k in plain
        else pd.Index(frame[k])
        for k in map(str, range(len(names)))
    ]
    return (
        pd.MultiIndex.from_arrays(levels, names=names)
        if record["multi"]
        else levels[0].rename(names[0])
    )


def _as_json(label: Any) -> Any:
    if isinstance(label, np.number | np.bool_):
        return label.item()
    kind = "date" if type(label).__name__ == "date" else "time"
    return {kind: label.isoformat()} if hasattr(label, "toordinal") else str(label)


def _from_json(value: dict[str, Any]) -> Any:
    if set(value) == {"date"}:
        return pd.Timestamp(value["date"]).date()
    return pd.Timestamp(value["time"]) if set(value) == {"time"} else value


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label
