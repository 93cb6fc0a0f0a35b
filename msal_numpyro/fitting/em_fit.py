"""One candidate's fit by EM."""

from dataclasses import dataclass

import numpy as np

from msal_numpyro import em
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.model.parameters import rescaled, take
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.result import Result
from msal_numpyro.tables.limits import check_memory


@dataclass(frozen=True)
class EMFit:
    """It has no short run, and is never cut short."""

    candidate: Candidate

    def whole_run(self, promising: object = None) -> Result:
        return _fit_em(self.candidate)


def _fit_em(candidate: Candidate) -> Result:
    x = candidate.data.own.x
    check_memory(
        em.peak_numbers(len(x), x.shape[1], candidate.size),
        f"EM on {len(x):,} rows, {x.shape[1]} columns and {candidate.size} components",
        "Use fewer rows, or lower n_components.",
    )
    centre, scale = x.mean(0), x.std(0, ddof=1)
    found = em.estimate(
        (x - centre) / scale, candidate.size, np.random.default_rng(candidate.options.seed)
    )
    messages = []
    if found.at_pole:
        messages.append(
            "EM moved an apex onto a row, the pole of the likelihood. The log-likelihood, BIC and "
            'ICL are inflated, and mu is that row. method="gibbs" has no such fault.'
        )
    if not found.converged:
        messages.append(f"Not converged: EM stopped after {em.MOST_ITERATIONS} iterations.")
    diagnostics = Diagnostics(
        found.converged,
        None if found.converged else "too few iterations",
        tuple(messages),
        em_iterations=len(found.path) - 1,
        at_pole=found.at_pole,
    )
    params = rescaled(take(found.params, np.argsort(-found.params.pi)), centre, scale)
    return candidate.result(params, diagnostics, prior=None)
