"""Write a named consensus of a reduced table: `python make_consensus.py FILE`."""

import sys

import numpy as np

import msal_numpyro as msal

if __name__ == "__main__":
    x = (
        np.random.default_rng(0).normal(size=(45, 4))
        + 12 * np.eye(3, 4)[np.repeat([0, 1, 2], [20, 15, 10])]
    )
    clusters = msal.cluster(x, 3, reduce=2, runs=2, groups=np.arange(45) % 2)
    clusters.rename({0: "T", 2: "T"}).save(sys.argv[1])
