"""One candidate's fit by EM."""

from dataclasses import dataclass

import numpy as np

from msal_numpyro import em
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.messages import Message, Option
from msal_numpyro.model.parameters import rescaled, take
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.problems import Cause, Problem
from msal_numpyro.result import Result
from msal_numpyro.tables.limits import check_memory


@dataclass(frozen=True)
class EMFit:
    """The counterpart of `GibbsFit` for EM, which is quick enough to need no screening run."""

    candidate: Candidate

    def whole_run(self) -> Result:
        """Run EM to the end."""
        x = self.candidate.data.own.x
        n_components = self.candidate.n_components
        check_memory(
            em.peak_numbers(len(x), x.shape[1], n_components),
            f"EM on {len(x):,} rows, {x.shape[1]} columns and {n_components} components",
            Message("Use fewer rows, or lower ", Option("n_components"), "."),
        )
        centre = x.mean(0)
        scale = x.std(0, ddof=1)
        rng = np.random.default_rng(self.candidate.options.seed)
        run = em.estimate((x - centre) / scale, n_components, rng)
        iterations = len(run.path) - 1
        problems = [Problem("at_singularity")] if run.at_pole else []
        if not run.converged:
            problems.append(Problem(Cause.TOO_FEW_ITERATIONS.code, {"iterations": iterations}))
        return self.candidate.result(
            rescaled(take(run.params, np.argsort(-run.params.pi)), centre, scale),
            Diagnostics(tuple(problems), em_iterations=iterations),
            prior=None,
        )
