"""Plots of a fit or of its clusters.

Each returns its matplotlib figure, and can be read in black and white.
"""

from msal_numpyro.plots.estimates import criteria, intervals
from msal_numpyro.plots.groups import abundance, comparison, heat_map
from msal_numpyro.plots.predictive import predictive_check
from msal_numpyro.plots.rows import clusters, projection, uncertainty

__all__ = [
    "abundance",
    "clusters",
    "comparison",
    "criteria",
    "heat_map",
    "intervals",
    "predictive_check",
    "projection",
    "uncertainty",
]
