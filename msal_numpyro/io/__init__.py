"""Files: tables as people and instruments save them, and saved fits.

`table_file.py` takes a table through four steps, with the arguments in a `request.py`.

1. `unpacking.py` fetches and unpacks its bytes.
2. The reader of its format makes a `Grid` of named columns. Text is decoded (`decoding.py`) and
   split into rows (`separators.py`, `delimited.py`). In text and in a `workbook.py`, `layout.py`
   finds the header, `grid.py` gathers the columns, and `footers.py` drops rows of statistics.
3. `column_types.py` decides which columns are numbers, and parses them.
4. `missing_codes.py` and `censored_cells.py` find the missing cells and the detection limits.

`several_files.py` stacks the tables. `fcs/` has a cytometer's files, and `saved/` the saved fits.
"""
