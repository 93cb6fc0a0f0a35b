"""Read a NumPyro model as the posterior that `SALGibbs` samples, or refuse it."""
