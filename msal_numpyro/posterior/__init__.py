"""What becomes of the draws.

`record.py` has `Fit`, the frozen record of one mixture, and `partition.py` holds a division of its
components into clusters, which `clustering/` decides. The other files are functions of those.
`relabel.py` orders the draws, `diagnostics.py` and `collapse.py` judge them,
`criteria.py` and `evidence.py` compare fits, and `prediction.py` answers for rows. `profile.py`
and `of_rows.py` describe each cluster, and `novelty.py` marks new rows that belong to none.
`xarray_groups.py` and `inference_data.py` hand the draws to ArviZ.
"""
