"""Exact moves that the paper's sweep lacks. They change how fast it mixes, not its target.

`rescale.py` and `marginal.py` move one component, with proposals that `adaptation.py` learns.
`slow_directions.py` moves the whole mixture.
"""
