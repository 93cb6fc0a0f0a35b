"""A cytometer's FCS files.

`keywords.py` and `events.py` read the two segments of a file. `sample.py` makes named, linear
channels of them, which `spillover.py` compensates. `writer.py` writes a copy with the clusters.
"""
