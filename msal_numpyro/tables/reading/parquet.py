"""Read a Parquet file, keeping to the types that it declares."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from msal_numpyro.errors import InputError
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.reading.grid import ROW_NAME, Grid, as_text, distinct
from msal_numpyro.tables.reading.spelling import LARGEST_EXACT_INTEGER

UNNAMED_PANDAS_INDEX = "__index_level_0__"


def parquet_grid(content: bytes) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_memory(2 * cells, "unpacking it", "Use fewer rows.")
        table = file.read()
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"the Parquet file is damaged ({error}). Export it again.") from error
    if table.num_rows == 0 or table.num_columns == 0:
        raise InputError("the file has no data rows. Give a table with at least one.")
    names = [ROW_NAME if name == UNNAMED_PANDAS_INDEX else name for name in table.column_names]
    if distinct(names) != names:
        raise InputError(f"the column names {names} hold a duplicate. Give each its own.")
    columns = dict(zip(names, map(_typed, table.columns), strict=True))
    if UNNAMED_PANDAS_INDEX in table.column_names:
        columns = {ROW_NAME: as_text(columns.pop(ROW_NAME)), **columns}
    return Grid(columns, texts=frozenset(names))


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
    return as_text(column)
