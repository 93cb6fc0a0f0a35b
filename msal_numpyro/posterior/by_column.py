"""A variable for each column of a table, so that ArviZ checks each on its own scale.

Each has its own dimension of rows, which leaves out those in which the data lack it, and repeats
those that were counted more than once.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from msal_numpyro.data.discrete_columns import Codes
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.data.name_matching import storable
from msal_numpyro.data.standardisation import SUBSAMPLE_ROWS, subsample_of_counted

# A column's variable cannot have the name of the whole table, or of one of its dimensions.
_TAKEN = ("x", "chain", "draw", "row", "feature")


class Tables(NamedTuple):
    """The observed table, or simulated ones with the leading axes (chains, draws).

    Attributes:
        x, codes: the measurements in the user's units, and any other columns.
        outcomes: the other observed sites of a user's model.
    """

    x: np.ndarray
    codes: Codes
    outcomes: Mapping[str, np.ndarray]


def by_column(
    table: InputTable, observed: Tables, tables: Tables, with_measurements: bool = True
) -> dict[str, xr.DataArray]:
    """Return the columns of some `tables`. Those that are no measurements are given by codes."""
    leading = ("chain", "draw")[: tables.x.ndim - 2]
    found: dict[str, xr.DataArray] = {}

    def add(name: str, values: np.ndarray, is_seen: np.ndarray, **attrs: object) -> None:
        name = storable(name).replace("/", ".")
        while name in (*_TAKEN, *found):
            name += "_column"
        size = max(len(is_seen), SUBSAMPLE_ROWS)
        index = subsample_of_counted(len(is_seen), is_seen * table.rows.copies, size)
        rows = {f"{name}_row": index}
        found[name] = xr.DataArray(values[..., index], rows, (*leading, *rows), attrs=attrs)

    for name, values in observed.outcomes.items():
        if values.shape == observed.x.shape[:1]:
            add(name, tables.outcomes[name], ~np.isnan(values))
        else:
            dims = *leading, *(f"{name}_dim_{axis}" for axis in range(values.ndim))
            found[name] = xr.DataArray(tables.outcomes[name], dims=dims)
    limits = table.limit_array
    for j, name in enumerate(table.names if with_measurements else ()):
        # Simulated values are censored where the data would have been.
        values = np.clip(tables.x[..., j], *limits[:, j])
        add(name, values, ~np.isnan(observed.x[:, j]))
    for column, codes in tables.codes.items():
        add(str(column.label), codes, observed.codes[column] >= 0, **column.legend)
    return found


def log_likelihood_by_column(
    log_likelihood: xr.Dataset, observed: Mapping[str, xr.DataArray]
) -> xr.Dataset:
    """Give each column the whole rows' log-likelihood, with which LOO-PIT leaves a row out.

    They are coordinates, since `az.loo` would refuse a group that had several variables.
    """
    values = log_likelihood["x"].to_numpy()
    coords: dict[str, tuple] = {}
    for name, column in observed.items():
        if (dim := f"{name}_row") in column.dims:
            rows = column[dim].to_numpy()
            is_whole = np.array_equal(rows, range(values.shape[-1]))
            of_rows = values if is_whole else values[..., rows]
            coords |= {dim: (dim, rows), name: (("chain", "draw", dim), of_rows)}
    return log_likelihood.assign_coords(coords)
