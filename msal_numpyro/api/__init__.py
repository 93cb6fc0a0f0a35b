"""The functions that a user calls. Each checks its arguments, gets a record, and wraps it.

`fit.py` has `fit` and `select`, `cluster.py` and `fit_model.py` their namesakes, and `estimator.py`
the scikit-learn estimator around `fit`.
"""
