"""Plots of a fit or of its clusters.

Each returns its matplotlib figure, and can be read in black and white.
"""

from msal_numpyro.plots.conditions import by_condition, comparison, markers
from msal_numpyro.plots.estimates import criteria, intervals
from msal_numpyro.plots.groups import abundance, heat_map
from msal_numpyro.plots.predictive import predictive_check
from msal_numpyro.plots.run_agreement import stability
from msal_numpyro.plots.scatter_plots import clusters, projection, uncertainty

__all__ = [
    "abundance",
    "by_condition",
    "clusters",
    "comparison",
    "criteria",
    "heat_map",
    "intervals",
    "markers",
    "predictive_check",
    "projection",
    "stability",
    "uncertainty",
]
