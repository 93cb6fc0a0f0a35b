"""Read a Parquet file, keeping to the types that it declares."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading.grid import ROW_NAME, check_text_columns, check_unique
from msal_numpyro.tables.reading.spelling import LARGEST_EXACT_INTEGER

UNNAMED_PANDAS_INDEX = "__index_level_0__"


def parquet_columns(content: bytes) -> dict[str, pa.ChunkedArray]:
    try:
        table = pq.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"the Parquet file is damaged ({error}). Export it again.") from error
    if table.num_rows == 0 or table.num_columns == 0:
        raise InputError("the file has no data rows. Give a table with at least one.")
    names = [ROW_NAME if name == UNNAMED_PANDAS_INDEX else name for name in table.column_names]
    check_unique(names)
    columns = dict(zip(names, table.columns, strict=True))
    if UNNAMED_PANDAS_INDEX in table.column_names:
        columns = {ROW_NAME: _as_text(columns.pop(ROW_NAME)), **columns}
    return columns


def parquet_frame(columns: dict[str, pa.ChunkedArray], text_columns: list[str]) -> pd.DataFrame:
    check_text_columns(text_columns, list(columns))
    return pd.DataFrame(
        {
            name: (_as_text(column) if name in text_columns else _typed(column)).to_pandas()
            for name, column in columns.items()
        }
    )


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    if pa.types.is_decimal(kind) and kind.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())  # a direct cast rounds twice
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        extremes = pc.min_max(column).as_py().values()
        if all(abs(value or 0) <= LARGEST_EXACT_INTEGER for value in extremes):
            return column.cast(pa.int64())
    return _as_text(column)


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes that are not UTF-8
        texts = ["" if value is None else str(value) for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.large_string())
