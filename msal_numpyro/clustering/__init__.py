"""Clusters: components that are joined, and the consensus of several short runs.

A table goes through these modules in turn.

- `pool` repairs it. `reduction`, `redundancy` and `collinearity` choose its columns, and
  `alignment` takes out the shifts of its batches.
- `subsampling` takes each run's rows, and `dithering` breaks their ties.
- `short_run` fits mixtures to them, with the models of `run_model`. The first starts from
  `splitting`, and the smaller ones from `pruning`.
- `merging` joins the components of the best mixture, by what `valleys` measures, and by the
  `associations` among any categories.
- `many_runs` adds runs until their consensus, which `agreement` forms, is stable.
- `votes` labels every row, and `consensus` holds the result.

`merged` holds the clusters of a single fit. `naming` lets the user name clusters of either kind.
"""
