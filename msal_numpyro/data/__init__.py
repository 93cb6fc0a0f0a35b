"""A table in memory. Nothing here reads a file or imports JAX.

- `measurements.py` and `conversion.py` make a matrix of the user's object. `per_row.py`,
  `per_group.py`, `known_labels.py` and `predictors.py` read what describes its rows.
- `table_checks.py`, `argument_checks.py` and `capacity.py` refuse what cannot be fitted.
- `detection_limits.py`, `rounding.py`, `ties.py`, `point_masses.py` and `neighbours.py` find how
  the cells were recorded. `transform_choice.py` chooses among the functions of `transforms.py`.
- `batch_shifts.py` finds how far a batch has moved its rows, and `gaps.py` whether it has several
  populations. `imputation.py` fills in missing cells for the steps that need complete rows.
- `observed.py` holds the rows, and `input_table.py` holds them with all those decisions.
- `new_rows.py` and `further_columns.py` read a later table in the same way, and `annotation.py`
  writes labels into an AnnData.
"""
