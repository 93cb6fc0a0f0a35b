"""The NumPyro model, its parameters, its priors and its variants."""
