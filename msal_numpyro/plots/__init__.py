"""Plots of a fit. Each returns its matplotlib figure, and can be read in black and white."""

from msal_numpyro.plots.estimates import criteria, intervals
from msal_numpyro.plots.predictive import predictive_check
from msal_numpyro.plots.rows import clusters, projection, uncertainty

__all__ = ["clusters", "criteria", "intervals", "predictive_check", "projection", "uncertainty"]
