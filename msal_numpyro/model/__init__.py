"""The NumPyro model, its parameters, its priors and its variants.

`numpyro_models.py` states the mixture, under the prior of `prior.py` or of `learned_prior.py`.
`variant.py` composes a family, a structure of sigma and any outliers from `variants/`, and any
categories and regressors from `submodels/`.
`parameters.py` holds a mixture's values, and `mixture_density.py` its density in NumPy.
"""
