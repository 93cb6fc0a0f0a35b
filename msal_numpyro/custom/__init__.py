"""A user's own NumPyro model, which has the mixture's sites and perhaps others.

`user_model.py` traces the model. `user_kernel.py` adds NUTS on the user's sites to the Gibbs
kernel, and `user_search.py` looks for the main mode. `user_fit.py` takes those through the steps
of `fit`. `stated_model.py` writes out the model of `fit` itself, for draws from its prior.
`numpyro_run.py` hands a run that the user made in NumPyro to ArviZ.
"""
