"""Read further columns of the fitted rows, such as markers that were not clustered on."""

import numpy as np
import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.tables import annotated, per_row
from msal_numpyro.tables.input_table import InputTable
from msal_numpyro.tables.limits import MAX_WIDE_COLUMNS
from msal_numpyro.tables.source import Source
from msal_numpyro.tables.table import as_frame, as_table
from msal_numpyro.tables.transforms import stated_transform


def further_columns(fitted: InputTable, data: object) -> Source:
    """Return the numeric columns of a table that has the fitted rows, as they are given."""
    layer = fitted.layer if annotated.is_anndata(data) else None
    data = annotated.measurements(data, layer, None, (), MAX_WIDE_COLUMNS)
    if (frame := as_frame(data)) is not None:
        frame = frame.drop(columns=[fitted.group_column], errors="ignore")
        data = numeric = frame.select_dtypes(["number", "bool"])
        if others := [name for name in frame if name not in numeric]:
            warn(DataWarning(f"Left out the columns {others!s:.200}, which are not numeric."))
    table = as_table(data)
    n_rows = len(fitted.rows.x)
    if table.values.shape[0] != n_rows:
        raise InputError(
            f"data must have the {n_rows:,} rows that were clustered, in the same order, but has "
            f"{table.values.shape[0]:,}."
        )
    positions = pd.Series(np.arange(n_rows))
    # An AnnData's names are text, even where a frame's were numbers.
    given = table.frame_labels.rows
    expected = fitted.frame_labels.rows
    if given is not None and expected is not None and not given.equals(expected):
        positions = per_row.aligned("table", positions.set_axis(given.map(str)), expected.map(str))
    values = table.values[positions.to_numpy()]
    return Source(values, table.names, table.named, stated_transform({}, table.names))
