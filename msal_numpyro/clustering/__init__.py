"""Clusters: components that are joined, and the consensus of several short runs.

`pool` repairs the table, with `reduction` and `redundancy`, and `subsampling` takes each run's
rows. A `short_run` starts from many components (`splitting`) and goes down to fewer (`pruning`).
`merging` joins those of its best mixture that have no valley between them (`valleys`). `many_runs`
adds runs until their `agreement` is stable, and their `votes` label every row. The record is a
`consensus`, or else `merged` if the components are those of one fit.
"""
