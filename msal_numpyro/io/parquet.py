"""Read a Parquet file, keeping to the types that it declares."""

import re

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.errors import InputError
from msal_numpyro.io.grid import ROW_NAME, Grid, as_text, distinct
from msal_numpyro.io.spelling import MAX_EXACT_INTEGER

UNNAMED_INDEX_LEVEL = re.compile(r"__index_level_[0-9]+__|__null_dask_index__")


def parquet_grid(content: bytes) -> Grid:
    """Return the columns, with a pandas index as text. Its unnamed levels come first."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_memory(2 * n_cells, "unpacking it", "Use fewer rows.")
        table = file.read()
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"the Parquet file is damaged ({error}). Export it again.") from error
    if table.num_rows == 0 or table.num_columns == 0:
        raise InputError("the file has no data rows. Give a table with at least one.")
    names = table.column_names
    if distinct(names) != names:
        raise InputError(f"the column names {names} hold a duplicate. Give each its own.")
    columns = dict(zip(names, map(_typed, table.columns), strict=True))
    levels = [as_text(columns.pop(name)) for name in names if UNNAMED_INDEX_LEVEL.fullmatch(name)]
    level_names = distinct([*columns, *[ROW_NAME] * len(levels)])[len(columns) :]
    columns = dict(zip(level_names, levels, strict=True)) | columns
    # A named index labels the rows too, and must not pass for a measurement.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns |= {name: as_text(columns[name]) for name in columns if name in index}
    return Grid(columns, texts=frozenset(columns))


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as float64, as int64 if a float could hold it exactly, or else as text."""
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    if pa.types.is_decimal(kind) and kind.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())  # A direct cast would round twice.
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        extremes = pc.min_max(column).as_py().values()
        if all(abs(value or 0) <= MAX_EXACT_INTEGER for value in extremes):
            return column.cast(pa.int64())
    return as_text(column)
