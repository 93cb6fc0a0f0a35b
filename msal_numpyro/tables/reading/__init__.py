"""Read delimited text, xlsx, Parquet, ARFF and FCS files as people and instruments save them."""

from msal_numpyro.tables.reading.table import read_table

__all__ = ["read_table"]
