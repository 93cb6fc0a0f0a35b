"""Plots of a fit or of its clusters.

Each returns its matplotlib figure.
"""

from msal_numpyro.plots.conditions import by_condition, comparison, markers
from msal_numpyro.plots.estimates import criteria, intervals
from msal_numpyro.plots.groups import abundance, heat_map
from msal_numpyro.plots.overview import batches, embedding, samples
from msal_numpyro.plots.predictive import predictive_check
from msal_numpyro.plots.regression_lines import regressions
from msal_numpyro.plots.run_agreement import stability
from msal_numpyro.plots.scatter_plots import clusters, projection, uncertainty

__all__ = [
    "abundance",
    "batches",
    "by_condition",
    "clusters",
    "comparison",
    "criteria",
    "embedding",
    "heat_map",
    "intervals",
    "markers",
    "predictive_check",
    "projection",
    "regressions",
    "samples",
    "stability",
    "uncertainty",
]
