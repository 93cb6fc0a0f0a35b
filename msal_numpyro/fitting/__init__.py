"""From a table to the record of one mixture.

1. `options.py` checks the arguments. `intake.py` and `dataset.py` prepare the table, and
   `candidate.py` states one model of it.
2. `starting.py` starts the chains, after `search.py` has found the main mode and `warmup.py` has
   tuned the moves.
3. `sampling.py` draws until the convergence rule holds, or `run_length.py` says to stop.
4. `summary.py` makes the record, with the problems of `problems_of_estimate.py`.

`model_choice.py` takes several candidates through those steps, by way of `trials.py`. `em_fit.py`
fits one by the algorithm of `em.py` instead.
"""
