"""The model of one short run: its rows, its prior, and a sampler for them."""

from dataclasses import replace

import numpy as np

from msal_numpyro.fitting.candidate import Candidate, default_prior
from msal_numpyro.fitting.pool import Pool
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule
from msal_numpyro.fitting.search import Search
from msal_numpyro.fitting.starting import posterior_of
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.parameters import take
from msal_numpyro.posterior import prediction, shares
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.driver import Driver
from msal_numpyro.runtime.mixture_kernel import MixtureKernel
from msal_numpyro.runtime.session import silent
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.tables.labels import component_names
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.rounding import spread_given_others


class RunModels:
    """Makes the models of one table's runs. Each prior is worked out once, from the whole pool."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._priors: dict[int, LearnedPrior] = {}

    def candidate(self, rows: Observed, n_components: int) -> Candidate:
        """Return the model of some rows, with their groups pooled and the known classes first."""
        data = self.pool.data
        options = self.pool.request.options
        known = data.overview.classes
        classes = known + [one for one in component_names(known, n_components) if one not in known]
        fixed = np.arange(n_components) < len(known)
        if n_components not in self._priors:
            self._priors[n_components] = self._regularised_prior(n_components)
        prior = self._priors[n_components]
        overview = data.overview._replace(num_rows=len(rows.x))
        data = replace(data, local=rows._replace(group=None), overview=overview)
        # A chain does not switch its labels within the few draws of a run of the usual length.
        relabel = "assignment" if options.num_samples else "mean_pi"
        return Candidate(data, options, options.variants[0], classes, fixed, prior, relabel)

    def fit(self, positions: np.ndarray, draws: Draws) -> Fit:
        """Return the record of a run that made these draws from the rows at these positions."""
        # The criteria are taken at the recorded values, which is much quicker for rounded ones.
        rows = self.pool.data.local.take(positions)._replace(resolution=None)
        candidate = self.candidate(rows, draws.counts.shape[-1])
        table = candidate.data.table
        used = np.bincount(self.pool.table_rows[positions], minlength=len(table.rows.x))
        table = replace(table, rows=table.rows._replace(used=used), total_rows=len(positions))
        candidate = replace(candidate, data=replace(candidate.data, table=table))
        sampled = ConvergenceRule(candidate).check(Chains([], 0, 1, draws))
        fit = summarise(candidate, sampled.draws, sampled.diagnostics)
        regularisation = self.pool.request.choices.regularisation
        fit = replace(fit, settings=fit.settings | {"regularisation": regularisation})
        return self._with_group_weights(fit) if table.groups else fit

    def _with_group_weights(self, fit: Fit) -> Fit:
        """Add draws of each group's weights given its rows, with the concentration held at 1."""
        common = prediction.memberships(take(fit.params, None), self.pool.data.local).sum(1)
        counts = shares.count_by_group([(common, fit.params.pi)], self.pool.data.local).expected[0]
        counts = np.pad(counts, ((0, len(fit.table.groups) - len(counts)), (0, 0)))
        gammas = np.random.default_rng(0).gamma(counts + fit.posterior.params.pi[:, :, None])
        gammas += np.finfo(float).tiny
        sites = {
            "group_pi": gammas / gammas.sum(-1, keepdims=True),
            "group_concentration": np.ones(gammas.shape[:2]),
        }
        return replace(fit, draws=fit.posterior._replace(sites=fit.sites | sites))

    def _regularised_prior(self, n_components: int) -> LearnedPrior:
        """Raise the floor by the part of each column's variance that the other columns explain.

        Otherwise nearly collinear columns would make components out of tiny residuals.
        """
        data = self.pool.data
        prior = default_prior(data, n_components)
        residual = data.scale * spread_given_others((data.sample.x - data.centre) / data.scale)
        explained = np.diag(prior.scale_matrix) - np.nan_to_num(residual, posinf=0) ** 2
        floor = self.pool.request.choices.regularisation * explained
        return prior._replace(floor=np.maximum(prior.floor, floor))


def plain_search(candidate: Candidate, rng: np.random.Generator) -> Search:
    """Return what starts and advances chains of a candidate, with no moves that must adapt."""
    rows = candidate.data.local
    session = silent()
    kernel = MixtureKernel(posterior_of(candidate, rows, len(rows.x)), session.peers, moves=False)
    return Search(Driver(kernel, session, rng), candidate, rows)
