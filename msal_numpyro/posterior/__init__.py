"""What becomes of the draws.

`record.py` has `Fit`, the frozen record of one mixture, and `partition.py` divides its components
into clusters. The other files are functions of those. `relabel.py` and `diagnostics.py` judge the
draws, `criteria.py` and `evidence.py` compare fits, and `prediction.py` answers for rows.
`xarray_groups.py` and `inference_data.py` hand the draws to ArviZ.
"""
