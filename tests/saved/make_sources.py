"""Write format_5_reduced.nc and format_5_left_out.nc, in a release of format 5."""

from pathlib import Path

import numpy as np

import msal_numpyro as msal


def tables():
    """Return, by name, a table of two clusters and the arguments with which it was clustered."""
    x = np.random.default_rng(0).normal(size=(60, 6)) + 8 * (np.arange(60) % 2)[:, None]
    with_total = np.column_stack([x[:, :2], x[:, :2].sum(1)])
    return {"reduced": (x, {"reduce": 2}), "left_out": (with_total, {})}


if __name__ == "__main__":
    for name, (x, options) in tables().items():
        msal.cluster(x, 2, runs=2, **options).save(Path(__file__).parent / f"format_5_{name}.nc")
