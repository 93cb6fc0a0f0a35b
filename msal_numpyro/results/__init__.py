"""What a user gets back. Each class holds one frozen record, and computes nothing until asked.

`result_and_clusters.py` has `Result` and `Clusters`. Both inherit from `labelling.py`, which has
the labels, predictions, tests and files. `Result` also has the parameters and the distribution of
`fitted_mixture.py`. `extension.py` runs a fit's chains on, and `selection.py` holds the candidates
of `select`.
"""
