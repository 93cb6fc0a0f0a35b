"""Write a small fit whose labels are unusual categoricals: `python make_labels.py FILE`."""

import sys

import numpy as np
import pandas as pd

import msal_numpyro as msal


def table():
    position = np.arange(24)
    times = pd.date_range("2020-03-20", periods=24, tz="Europe/Rome", unit="ns")
    levels = {
        "bin": pd.cut(position, [0, 5, 30, 40]),
        "span": pd.cut(times, 2),
        "month": pd.Categorical(pd.period_range("2020-01", periods=24, freq="M")),
        "day": pd.Categorical(times),
    }
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    columns = pd.CategoricalIndex(pd.cut([1, 2], 2))
    return pd.DataFrame(msal.datasets.load_faithful()[:24].to_numpy(), index, columns)


if __name__ == "__main__":
    msal.fit(table(), 1, method="em").save(sys.argv[1])
