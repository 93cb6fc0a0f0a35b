"""Cluster the paper's two data sets, and fit a mixture to one."""

import pandas as pd

import msal_numpyro as msal

print("Old Faithful, with nothing given\n")
print(msal.cluster(msal.datasets.load_faithful()))

print("\nYeast proteins, in two clusters\n")
yeast = msal.datasets.load_yeast()
clusters = msal.cluster(yeast.drop(columns="site"), 2)
print(clusters, pd.crosstab(yeast["site"], clusters.labels, colnames=["cluster"]), sep="\n\n")

print("\nThe paper's model of Old Faithful\n")
print(msal.fit(msal.datasets.load_faithful(), n_components=2))
