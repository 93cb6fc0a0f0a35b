"""Read a NumPyro model as the posterior that `SALGibbs` samples, or refuse it.

`structure.py` finds the model's sites, and `reader.py` its prior, weights and data. `audit.py`
checks that reading against the model's own density, and `initial.py` gives the first values.
"""
