"""From a table to the record of a fit. `pipeline.py` puts the steps in order."""
