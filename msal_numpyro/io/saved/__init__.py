"""Saved fits.

`netcdf.py` writes and reads the file, and `consensus_group.py` the part that holds the runs of
`cluster`. `migrations.py` brings a file of an earlier format up to the present one.
"""
