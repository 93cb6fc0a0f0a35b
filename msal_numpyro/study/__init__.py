"""Compare the clusters between the samples of a study.

`design` checks each sample's condition, subject and covariates. `abundances` counts each cluster's
rows in each sample, and `markers` takes their medians. Both give these responses to one
`linear_model`, whose variances are shared among the responses by `moderation`. `changes` makes the
table of the results, and `shifts` warns of a change that may be a population that has moved.
"""
