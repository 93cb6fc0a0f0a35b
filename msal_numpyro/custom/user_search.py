"""The search on a user's model, in which each mode has its own values of the user's sites."""

from itertools import combinations

import numpy as np

from msal_numpyro.custom.user_kernel import UserChain
from msal_numpyro.custom.user_model import Sites, UserModel
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.search import SHORT_RUN, START_SWEEPS, Mode, Search
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.posterior.evidence import ModeEstimate
from msal_numpyro.runtime.driver import Driver, picked
from msal_numpyro.sampler import starts
from msal_numpyro.sampler.sweep import Schedule

# Two orders of the components differ little at first, so each is run for this many sweeps.
_SWAP_SWEEPS = 100


class UserSearch(Search):
    """A mode is scored under its own offset, weights and outcomes.

    New partitions are made of the rows less the offset of the best mode so far, and their chains
    start with that offset.
    """

    # NUTS must tune its step size even in a short run.
    schedule = SHORT_RUN._replace(adapting=np.True_)

    def __init__(self, driver: Driver, candidate: Candidate, model: UserModel) -> None:
        super().__init__(driver, candidate, candidate.data.local)
        self._model = model
        self._is_symmetric = candidate.relabel != "none"
        self._best: Mode | None = None
        self._inherited = model.moves_rows
        # A new partition numbers its components anew, so it inherits only the mean of their slopes.
        self._averaged = {
            name: axis for name, axis in candidate.site_axes.items() if axis is not None
        }
        self._subtract_offset(model.start)

    def main_modes(self) -> list[Mode]:
        """Return the best distinct modes, best first. Later chains start at the first."""
        modes = self.thorough(self._regression() if self._model.moves_rows else None)
        # If the model tells its components apart, their order affects the posterior density. So
        # try swapping each pair, for as long as the best swap is an improvement.
        n_components = len(self._model.fixed)
        pairs = list(combinations(np.flatnonzero(~self._model.fixed), 2))
        for _ in range(0 if self._is_symmetric or not pairs else n_components - 1):
            orders = np.tile(np.arange(n_components), (len(pairs), 1))
            for order, (g, h) in zip(orders, pairs, strict=True):
                order[[g, h]] = h, g
            chains = [self.chain_at(take(modes[0].params, order)) for order in orders]
            swapped = self.run(chains, _SWAP_SWEEPS)[0]
            if swapped.log_evidence <= modes[0].log_evidence:
                break
            modes[0] = swapped
        self._best = modes[0]
        self._inherited = frozenset(self._model.start)
        self._averaged = {}
        return modes

    def chain_at(self, params: Parameters) -> UserChain:
        """Return a chain at these parameters, with the sites it inherits from the best mode."""
        chain: UserChain = super().chain_at(params)
        if self._best is None or not self._inherited:
            return chain
        best = dict(self._best.chain.blocks[1].z)
        for name, axis in self._averaged.items():
            best[name] = np.zeros_like(best[name]) + np.mean(best[name], axis, keepdims=True)
        return chain.with_sites({name: best[name] for name in self._inherited})

    def mode_at(self, estimate: ModeEstimate, sites: Sites, chain: UserChain | None) -> Mode:
        """Return the mode at this estimate, and at these means of the user's sites."""
        terms = self._model.terms({name: sites[name] for name in self._model.start})
        rows = self._model.rows_given(estimate.params.pi, sites)

        floor = mixture_density.nearest_row_distance(*rows.x.shape)
        log_joint = mixture_density.joint_of_rows(estimate.params, rows, floor, starts.NODES)
        mode = Mode.of(
            estimate._replace(prior=terms.prior), log_joint, chain, float(terms.log_prior)
        )
        if chain and (self._best is None or mode.log_evidence > self._best.log_evidence):
            self._best = mode
            self._subtract_offset(sites)
        return mode

    def _regression(self) -> Mode:
        """Return a mode that starts from the offset which best suits a single cluster.

        With a batch effect, partitions of the raw rows may separate the batches and not the
        clusters, and so may components that are free to differ. So the components are reset from a
        random partition before each sweep, which keeps them alike and leaves the offset to explain
        the batches.
        """
        rng = self.driver.rng

        def alike() -> UserChain:
            labels = rng.integers(self.data.n_components, size=len(self.data.x))
            return self.chain_at(starts.from_partition(self.data, labels, rng))

        chain = alike()
        one_sweep = Schedule(1, SHORT_RUN.steps, np.True_)
        for _ in range(START_SWEEPS):
            chain = chain._replace(components=alike().components)
            (chain,), draws = self.driver.advance([chain], 1, one_sweep)
            self._subtract_offset(picked(draws.sites, (0, 0)))
        return self.run([chain], START_SWEEPS)[0]

    def _subtract_offset(self, sites: Sites) -> None:
        terms = self._model.terms({name: sites[name] for name in self._model.start})
        self.data = self.data._replace(x=terms.rows.edges())
