"""Each variant of the model is an object that owns all that is particular to it.

There are three kinds: the structure of sigma (`scales`), the distribution of w (`mixing`), and
whether components have outliers (`outliers`). `model/variant.py` chooses among them.
"""
