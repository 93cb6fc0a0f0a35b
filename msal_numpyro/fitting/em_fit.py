"""One candidate's fit by EM."""

import numpy as np

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.errors.problems import Cause, Problem
from msal_numpyro.fitting import em
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.summary import record_of
from msal_numpyro.model.parameters import rescaled, take
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.record import Fit


def fit_by_em(candidate: Candidate) -> Fit:
    """Run EM to the end."""
    rows = candidate.data.local
    n_rows, p = rows.x.shape
    n_components = candidate.n_components
    check_memory(
        em.peak_numbers(n_rows, p, n_components),
        f"EM on {n_rows:,} rows, {p} columns and {n_components} components",
        Message("Use fewer rows, or lower ", Option("n_components"), "."),
    )
    centre = rows.x.mean(0)
    scale = rows.x.std(0, ddof=1)
    rng = np.random.default_rng(candidate.options.seed)
    run = em.estimate((rows.x - centre) / scale, n_components, rng)
    iterations = len(run.path) - 1
    problems = [Problem("at_singularity")] if run.at_pole else []
    if not run.converged:
        problems.append(Problem(Cause.TOO_FEW_ITERATIONS.code, {"iterations": iterations}))
    params = rescaled(take(run.params, np.argsort(-run.params.pi)), centre, scale)
    return record_of(
        candidate, params, rows, Diagnostics(tuple(problems), em_iterations=iterations)
    )
