"""Submodels bring further columns into the mixture, with parameters of their own in each component.

`submodel` states what each must do. `categorical` is a kind of observation, and counts would be
another. `regression` moves each component's location with some regressors.
"""
