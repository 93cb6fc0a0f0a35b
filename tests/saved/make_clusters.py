"""Write small clusters with groups and a transform: `python make_clusters.py FILE`."""

import sys

import numpy as np

import msal_numpyro as msal

if __name__ == "__main__":
    table = msal.datasets.load_faithful()[:60].assign(day=np.resize(["a", "b", "c", "d"], 60))
    table.loc[7, "waiting"] *= 100
    options = {"groups": "day", "transform": {"eruptions": "log"}, "n_components": 3}
    msal.cluster(table, 2, num_chains=2, num_samples=10, **options).save(sys.argv[1])
