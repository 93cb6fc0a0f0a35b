"""Write clusters that `extend` spoiled in format 4: `python make_extended.py TIMES FILE`."""

import sys

import numpy as np
import pandas as pd

import msal_numpyro as msal

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.lognormal(np.repeat([0, 5], [40, 20]), 0.4)})
    options = {"groups": np.arange(60) % 2, "transform": "log", "n_components": 2}
    clusters = msal.cluster(table, num_chains=2, num_samples=10, **options)
    for _ in range(int(sys.argv[1])):
        clusters = clusters.extend(4)
    clusters.save(sys.argv[2])
