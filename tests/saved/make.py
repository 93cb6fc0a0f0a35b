"""Write a small fit that uses every part of the format: `python make.py FILE`."""

import sys

import numpy as np

import msal_numpyro as msal

if __name__ == "__main__":
    table = msal.datasets.load_faithful()[:40].rename(columns={"waiting": "waiting/min"})
    labels = [
        ("long" if x > 3 else "short") if i < 10 else None for i, x in enumerate(table["eruptions"])
    ]
    table.iloc[12, 0] = np.nan
    table = table.set_axis([f"row {i}" for i in range(40)])
    variant = {"covariance": "diag", "contaminated": True, "labels": labels, "family": "gal"}
    variant |= {
        "limits": {"waiting/min": (None, 84)},
        "counts": np.arange(40) % 2 + (np.arange(40) > 0),
    }
    msal.fit(table, [2], num_chains=2, num_samples=10, **variant).save(sys.argv[1])
