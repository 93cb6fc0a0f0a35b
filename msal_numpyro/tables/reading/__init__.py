"""Read CSV, TSV, whitespace-separated, xlsx and Parquet files as people save them."""

from msal_numpyro.tables.reading.table import read_table

__all__ = ["read_table"]
