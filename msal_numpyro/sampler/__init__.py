"""The Gibbs kernel: one pure function for each update or move, and the shell around them.

Start at `sweep.py`. It draws z and w in `assignments.py`, the weights in `weights.py`, and the
components in `conjugate.py` or `learned_prior_updates.py`. Then it takes the steps of `moves/`.
`logistic.py` moves the coefficients of weights that depend on predictors.
`cells.py` draws the true values behind rounded, censored and missing cells.
`target.py` is the posterior that they all sample. `kernel.py` has `SALGibbs`, which runs the sweep
in NumPyro's driver once `reading/` has found that posterior in a model.
"""
