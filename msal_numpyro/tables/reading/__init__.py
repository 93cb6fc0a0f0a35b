"""Read delimited text, xlsx, Parquet, ARFF and FCS files as people and instruments save them.

`table.py` takes a file through four steps:

1. `source.py` fetches and unpacks its bytes.
2. The reader of its format makes a `Grid` of named columns. Text is decoded (`decoding.py`) and
   split into rows (`separators.py`, `delimited.py`). In text and in workbooks, `layout.py` finds
   the header, `grid.py` gathers the columns, and `footers.py` drops rows of statistics.
3. `columns.py` decides which columns are numbers, and parses them.
4. `missing.py` applies the codes for missing values, and `censoring.py` the detection limits.
"""

from msal_numpyro.tables.reading.table import read_table

__all__ = ["read_table"]
