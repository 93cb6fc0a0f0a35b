"""Chains on a user's model, in the form that `fit`'s search, warm-up and sampling take.

A sweep is one step of NumPyro's `Gibbs`: `SALGibbs` on the mixture, then NUTS on the user's sites.
"""

import time
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS, Gibbs
from numpyro.infer.gibbs import GibbsState

from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.fitting.user_model import Sites, UserModel
from msal_numpyro.model.parameters import Components, Hyperparameters, Parameters, factored, take
from msal_numpyro.runtime import compiling
from msal_numpyro.runtime.chains import Posterior, in_threads, joined, picked
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.sampler.chain import Chain, Draws
from msal_numpyro.sampler.kernel import SALGibbs
from msal_numpyro.sampler.moves.marginal import Steps, default_steps
from msal_numpyro.sampler.moves.slow_directions import find_slow_directions
from msal_numpyro.sampler.reading.reader import probe_values, weights_of
from msal_numpyro.sampler.starts import from_partition
from msal_numpyro.sampler.sweep import Schedule

# Compiled code returns to Python after this many draws, so that the progress bar is updated and
# Ctrl-C takes effect.
_SEGMENT_DRAWS = 25
# NUTS uses a dense mass matrix for up to this many scalar parameters. The warm-up is too short to
# estimate a larger one.
_MAX_DENSE_MASS = 20


class UserState(NamedTuple):
    """What a `Chain` on a user's model holds as its `cells`: all but the mixture's parameters.

    Attributes:
        gibbs: the state of NumPyro's kernel.
        means: the means of the user's sites over the later half of the chain's last run.
    """

    gibbs: GibbsState
    means: Sites


class UserSampler:
    """Runs chains on a user's model. It is a `sampling.Sampler`.

    Both kernels adapt in a chain's first `warmup_sweeps`, unless `is_warm` has been set.
    """

    def __init__(
        self,
        model: UserModel,
        warmup_sweeps: int,
        keep_latent: bool,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self.is_warm = False
        self.sweep_seconds = 0.0
        self._model = model
        self._warmup_sweeps = warmup_sweeps
        self._rng = rng
        self._progress = progress
        structure = model.structure
        self.steps = default_steps(structure.shapes["mu"][-1], structure.variant.mixing)
        self._by_row = {*structure.variant.row_sites, "x_latent"} & set(structure.shapes)
        self._keep_latent = keep_latent

        blocks: list = [(SALGibbs(model.function, moves=True), SALGibbs.sites)]
        if n_numbers := sum(value.size for value in model.unconstrained.values()):
            blocks.append((NUTS(model.function, dense_mass=n_numbers <= _MAX_DENSE_MASS), None))
        self._kernel = Gibbs(blocks)
        self._first_state = jax.jit(self._initial_state)()
        # NumPyro's effect handlers are shared by all threads, so the model is traced in this one.
        arguments = self._first_state, np.uint32(0), False, 0, 0
        self._program = compiling.in_background(compiling.traced(self._segment, *arguments))

    def fresh_state(self, unconstrained: Sites, means: Sites) -> UserState:
        """Return an unadapted state, with the sites in `unconstrained` set to those values."""
        mixture, *nuts = self._first_state.block_states
        blocks = mixture, *(state._replace(z=state.z | unconstrained) for state in nuts)
        return UserState(self._first_state._replace(block_states=blocks), means)

    def advance(
        self, chains: list[Chain], draws: int, schedule: Schedule
    ) -> tuple[list[Chain], Draws]:
        """Return the chains after this many more draws, and the new draws."""
        sweeps = int(schedule.sweeps)
        self._progress.expect(len(chains) * draws * sweeps)
        program = self._progress.waiting_for(self._program)
        states = [self._state_of(chain) for chain in chains]
        seconds = []
        pieces = []
        for done in range(0, draws, _SEGMENT_DRAWS):
            length = min(_SEGMENT_DRAWS, draws - done)

            def run(state: GibbsState, seed: np.uint32, length: int = length) -> tuple:
                began = time.perf_counter()
                with compiling.jax_settings():
                    state, stored = program(state, seed, self.is_warm, sweeps, length)
                stored = picked(jax.device_get(stored), np.s_[:length])
                seconds.append(time.perf_counter() - began)
                return state, stored

            seeds = self._rng.integers(2**32, size=len(chains), dtype=np.uint32)
            states, stored = map(list, zip(*in_threads(run, states, seeds), strict=True))
            pieces.append(self._as_draws(jax.tree.map(lambda *each: np.stack(each), *stored)))
            self._progress.advance(len(chains) * length * sweeps)
        self.sweep_seconds = sum(seconds) / (len(chains) * draws * sweeps)
        found = joined(pieces)
        ends = []
        for k, state in enumerate(states):
            means = {name: found.sites[name][k, draws // 2 :].mean(0) for name in self._model.start}
            ends.append(Chain(picked(found.components, (k, -1)), None, UserState(state, means)))
        return ends, found

    def with_slow_directions(self, chains: list[Chain], draws: Components) -> list[Chain] | None:
        """Return the chains with moves along these draws' slow directions, or None if none."""
        found = find_slow_directions(draws, self._model.structure.variant)
        if not len(found):
            return None
        taught = []
        for chain in chains:
            mixture, *nuts = chain.cells.gibbs.block_states
            mixture = mixture._replace(adaptation=mixture.adaptation.with_directions(found))
            gibbs = chain.cells.gibbs._replace(block_states=(mixture, *nuts))
            taught.append(chain._replace(cells=chain.cells._replace(gibbs=gibbs)))
        return taught

    def _initial_state(self) -> GibbsState:
        """Return the kernel's first state.

        Every site is given a value and the gradient is discarded, so that XLA has little to
        compile.
        """
        values = probe_values(self._model.structure) | jax.device_put(self._model.unconstrained)
        values.pop("x_latent", None)
        state = self._kernel.init(jax.random.key(0), self._warmup_sweeps, values, (), {})
        mixture, *nuts = state.block_states
        # `Gibbs` recomputes the gradient and the energies before each step of NUTS, so placeholders
        # are enough here.
        zero = jnp.zeros(())
        nuts = [one._replace(z_grad=one.z, potential_energy=zero, energy=zero) for one in nuts]
        return state._replace(block_states=(mixture, *nuts))

    def _segment(
        self, state: GibbsState, seed: Array, is_warm: Array, sweeps: Array, draws: Array
    ) -> tuple[GibbsState, Draws]:
        """Make up to `_SEGMENT_DRAWS` draws. Their `components` are still the model's sites."""
        kernel = self._kernel
        structure = self._model.structure
        keys = jax.random.split(jax.random.key(seed), len(state.block_states))
        mixture, *nuts = (
            block._replace(rng_key=key, i=jnp.maximum(block.i, is_warm * self._warmup_sweeps))
            for block, key in zip(state.block_states, keys, strict=True)
        )
        # The parameters may have been replaced, so z and w are drawn afresh, which is exact.
        state = state._replace(block_states=(mixture._replace(starting=jnp.array(True)), *nuts))

        def sweep(_: Array, pair: tuple[GibbsState, Sites]) -> tuple[GibbsState, Sites]:
            return kernel.sample(pair[0], (), {}), users_sites(pair[0])

        def users_sites(state: GibbsState) -> Sites:
            return state.block_states[1].z if nuts else {}

        def draw(state: GibbsState, number: Array) -> tuple[GibbsState, Draws]:
            # The user's sites are stored as they were before the last step of NUTS, since the
            # mixture's log-likelihood was worked out at those values.
            count = (number < draws) * sweeps
            state, before = lax.fori_loop(0, count, sweep, (state, users_sites(state)))
            mixture = state.block_states[0]
            values = kernel.get_constrain_fn((), {})(mixture.z | before)
            own = {k: v for k, v in mixture.z.items() if k not in self._by_row}
            if "pi" not in own:
                weights = weights_of(self._model.trace_given(values), structure)
                own["pi"] = jnp.average(weights, 0, self._model.first_terms.present)
            kept = *before, *(self._by_row if self._keep_latent else ())
            sites = {name: values[name] for name in kept}
            statistics = mixture.log_likelihood, mixture.nearest, mixture.counts
            return state, Draws._make((own, *statistics, sites))

        return lax.scan(draw, state, jnp.arange(_SEGMENT_DRAWS))

    def _state_of(self, chain: Chain) -> GibbsState:
        variant = self._model.structure.variant
        values = variant.to_sites(variant.unfactored(chain.components))
        values |= chain.components.hyper._asdict() if chain.components.hyper else {}
        mixture, *nuts = chain.cells.gibbs.block_states
        sites = {name: values.get(name, value) for name, value in mixture.z.items()}
        return chain.cells.gibbs._replace(block_states=(mixture._replace(z=sites), *nuts))

    def _as_draws(self, stored: Draws) -> Draws:
        structure = self._model.structure
        values: Sites = stored.components  # type: ignore[assignment]
        hyper = None
        if structure.learned:
            hyper = Hyperparameters(*(values[name] for name in Hyperparameters._fields))
        return stored._replace(components=factored(structure.variant.from_sites(values), hyper))


class UserSearch(Search):
    """The search, in which each mode has its own values of the user's sites.

    A mode is scored under its own offset, weights and outcomes. New partitions are made of the
    rows less the offset of the best mode so far, and their chains start with that offset.
    """

    def __init__(
        self, model: UserModel, sampler: UserSampler, posterior: Posterior, rng: np.random.Generator
    ) -> None:
        super().__init__(sampler, posterior, rng)  # type: ignore[arg-type]
        self._model = model
        self._sampler = sampler
        self._best: Mode | None = None
        self._inherited = model.moves_rows
        self._condition_on(model.start)

    def main_modes(self, is_symmetric: bool) -> list[Mode]:
        """Return the best distinct modes, best first. Later chains start at the first."""
        n_components = self._data.n_components
        modes = self.thorough(self._regression() if self._model.moves_rows else None)

        # If the model is not invariant to relabelling, the order of the components affects the
        # posterior density. So try swapping each pair, for as long as the best swap is an
        # improvement.
        pairs = list(combinations(np.flatnonzero(~self._model.fixed), 2))
        for _ in range(0 if is_symmetric or not pairs else n_components - 1):
            orders = np.tile(np.arange(n_components), (len(pairs), 1))
            for order, (g, h) in zip(orders, pairs, strict=True):
                order[[g, h]] = h, g
            chains = [self.chain_at(take(modes[0].params, order)) for order in orders]
            swapped = self._run(chains, SETTINGS.shortlist_sweeps)[0]
            if swapped.log_evidence <= modes[0].log_evidence:
                break
            modes[0] = swapped
        self._best = modes[0]
        self._inherited = frozenset(self._model.start)
        return modes

    def chain_at(self, params: Parameters) -> Chain:
        """Return a chain at these parameters, with the sites it inherits from the best mode."""
        best = self._best and self._best.chain.cells.gibbs.z
        inherited = {name: best[name] for name in self._inherited} if best else {}
        state = self._sampler.fresh_state(inherited, self._model.start)
        return super().chain_at(params)._replace(cells=state)

    def mode_at(
        self,
        params: Parameters,
        hyper: Hyperparameters | None,
        chain: Chain,
        log_joint: np.ndarray | None = None,
    ) -> Mode:
        """Return the mode at this estimate, and at the means of the user's sites in the chain."""
        self._condition_on(chain.cells.means)
        mode = super().mode_at(params, hyper, chain)
        log_prior = float(self._terms.log_prior)
        mode = mode._replace(
            log_evidence=mode.log_evidence + log_prior,
            log_occam_factor=mode.log_occam_factor + log_prior,
        )
        if self._best is None or mode.log_evidence > self._best.log_evidence:
            self._best = mode
        self._condition_on(self._best.chain.cells.means)
        return mode

    def _regression(self) -> Mode:
        """Return a mode that starts from the offset which best suits a single cluster.

        With a batch effect, partitions of the raw rows may separate the batches and not the
        clusters, and so may components that are free to differ. So the components are reset from a
        random partition before each sweep, which keeps them alike and leaves the offset to explain
        the batches.
        """

        def alike() -> Chain:
            labels = self._rng.integers(self._data.n_components, size=len(self._data.x))
            return self.chain_at(from_partition(self._data, labels, self._rng))

        chain = alike()
        one_sweep = Schedule(1, Steps(0, 0, 0, 0), np.True_)
        for _ in range(SETTINGS.start_sweeps):
            (chain,), _ = self._sampler.advance([alike()._replace(cells=chain.cells)], 1, one_sweep)
            self._condition_on(chain.cells.means)
        return self._run([chain], SETTINGS.start_sweeps)[0]

    def _log_joints(self, estimates: Parameters) -> list[None]:
        # Each mode has its own values of the user's sites, so they cannot be taken together.
        return [None] * len(estimates.pi)

    def _log_joint(self, params: Parameters) -> np.ndarray:
        return super()._log_joint(self._model.without_weights(params)) + self._terms.log_weight.T

    def _condition_on(self, values: Sites) -> None:
        self._terms = self._model.terms(values)
        self._data = self._data._replace(x=self._terms.rows.edges())
        self.posterior = self.posterior._replace(prior=self._terms.prior)
