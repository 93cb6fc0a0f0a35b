"""The model of one short run: its rows, its prior, and a sampler for them."""

from dataclasses import replace

import numpy as np

from msal_numpyro.clustering.pool import Pool
from msal_numpyro.data.known_labels import component_names
from msal_numpyro.data.observed import Observed
from msal_numpyro.fitting.candidate import Candidate, default_prior
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule
from msal_numpyro.fitting.search import Search
from msal_numpyro.fitting.starting import posterior_of
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.model.learned_prior import MAX_POOLING, LearnedPrior
from msal_numpyro.model.parameters import take
from msal_numpyro.posterior import prediction, shares
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.driver import Driver
from msal_numpyro.runtime.mixture_kernel import MixtureKernel
from msal_numpyro.runtime.session import silent
from msal_numpyro.sampler.chain import Draws

# Larger mixtures take the prior of one of this size, since their components inform each other.
_MAX_PRIOR_COMPONENTS = 8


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
        size = min(n_components, _MAX_PRIOR_COMPONENTS)
        if size not in self._priors:
            # Only a run's labels count, and its small components need all the shrinkage there is.
            self._priors[size] = default_prior(data, size)._replace(
                max_pooling=MAX_POOLING, free_skewness=0.0
            )
        concentration = np.resize(self._priors[size].weight_concentration, n_components)
        prior = self._priors[size]._replace(weight_concentration=concentration)
        overview = data.overview._replace(num_rows=len(rows.x))
        data = replace(data, local=rows._replace(group=None), overview=overview)
        # A chain does not switch its labels within the few draws of a run.
        variant = options.variants[0].for_table(data.table)
        return Candidate(data, options, variant, classes, fixed, prior, "mean_pi")

    def fit(self, positions: np.ndarray, draws: Draws) -> Fit:
        """Return the record of a run that made these draws from these of the pool's rows."""
        # The criteria are taken at the recorded values, which is much quicker for rounded ones.
        rows = self.pool.data.local.take(positions)._replace(resolution=None)
        candidate = self.candidate(rows, draws.counts.shape[-1])
        table = candidate.data.table
        used = np.bincount(self.pool.rows.positions[positions], minlength=len(table.rows.x))
        table = replace(table, rows=table.rows._replace(used=used), total_rows=len(positions))
        candidate = replace(candidate, data=replace(candidate.data, table=table))
        sampled = ConvergenceRule(candidate).check(Chains([], 0, 1, draws))
        fit = summarise(candidate, sampled.draws, sampled.diagnostics)
        regularisation = self.pool.request.merging.regularisation
        fit = replace(fit, settings=fit.settings | {"regularisation": regularisation})
        return self._with_group_weights(fit) if table.groups else fit

    def _with_group_weights(self, fit: Fit) -> Fit:
        """Add draws of each group's weights given its rows. The common weights count as one row."""
        rows = self.pool.data.local._replace(counts=self.pool.rows.weights)
        common = prediction.memberships(take(fit.params, None), rows).sum(1)
        counts = shares.count_by_group([(common, fit.params.pi)], rows).expected[0]
        counts = np.pad(counts, ((0, len(fit.table.groups) - len(counts)), (0, 0)))
        gammas = np.random.default_rng(0).gamma(counts + fit.posterior.params.pi[:, :, None])
        gammas += np.finfo(float).tiny
        sites = fit.sites | {"group_pi": gammas / gammas.sum(-1, keepdims=True)}
        return replace(fit, draws=fit.posterior._replace(sites=sites))


def plain_search(candidate: Candidate, capacity: int, rng: np.random.Generator) -> Search:
    """Return what starts and advances chains of a candidate, with no moves that must adapt.

    Candidates of up to `capacity` components share one compiled program.
    """
    rows = candidate.data.local
    session = silent()
    posterior = posterior_of(candidate, rows, len(rows.x))
    kernel = MixtureKernel(posterior, session.peers, moves=False, capacity=capacity)
    return Search(Driver(kernel, session, rng), candidate, rows)
