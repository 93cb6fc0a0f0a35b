"""A segment of a chain: some draws of a kernel in NumPyro's `MCMC`, as a pure function.

`MCMC` is compiled for a fixed number of draws. So that one program serves segments of any length
and thinning, the kernels here take no sweep in the draws beyond those that were asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer import MCMC, Gibbs
from numpyro.infer.gibbs import GibbsState
from numpyro.infer.mcmc import MCMCKernel

from msal_numpyro.model.numpyro_models import sal_mixture
from msal_numpyro.model.parameters import Components
from msal_numpyro.sampler.chain import Chain, Draws, FixedRows, Model, ProgramKey, target_of
from msal_numpyro.sampler.kernel import Args, Kwargs, SALGibbs, SALGibbsState, first_state
from msal_numpyro.sampler.posteriors import Values
from msal_numpyro.sampler.rows import Rows
from msal_numpyro.sampler.sweep import Schedule, Sweep
from msal_numpyro.sampler.weights import WEIGHT_SITES, weights_among


def mixture_segment(
    key: ProgramKey,
    seed: Array,
    chain: Chain,
    fixed: FixedRows,
    model: Model,
    schedule: Schedule,
    num_draws: Array,
) -> tuple[Chain, Draws]:
    """Return a chain of `sal_mixture` after `num_draws` draws, and `key.max_draws` draws.

    The data, the prior and the numbers of rows, columns and components are all arguments, so one
    compiled program serves many tables.
    """
    x = chain.cells
    z = jnp.zeros(len(x), jnp.int32)
    outlier = z > 0 if key.variant.outliers.row_sites else None
    rows = Rows(x=x, z=z, w=jnp.ones(len(x)), outlier=outlier, **fixed._asdict())
    sweep = Sweep(target_of(key, model, x.shape[1]), key.cells, rows)
    row_sites = key.variant.row_sites
    posterior = _GivenPosterior(sweep, rows, row_sites, schedule, num_draws)
    kernel = _GivenGibbs(posterior, chain, row_sites if key.keep_latent else ())
    end, sites, fields = _run(kernel, seed, key.max_draws, ("nearest", "counts", "acceptance"))
    statistics = _named_rates(fields.pop("acceptance"))
    draws = Draws(sites.pop("components"), **fields, sites=sites, statistics=statistics)
    cells = None if fixed.low is None else end.z["x"]
    return Chain(end.z["components"], end.adaptation, cells, weights_among(end.z) or None), draws


def gibbs_segment(
    kernel: Gibbs,
    stored: Callable[[Values], Values],
    max_draws: int,
    seed: Array,
    state: GibbsState,
    sweeps: Array,
    num_draws: Array,
) -> tuple[GibbsState, Draws]:
    """Return the same for a user's model, whose blocks are `SALGibbs` and perhaps NUTS.

    `stored` picks what to keep from the values of all sites. The draws have no `components`, which
    are still among their `sites`.
    """
    thinned = _ThinnedGibbs(kernel, state, stored, sweeps, num_draws)
    end, sites, fields = _run(thinned, seed, max_draws, ("figures", "statistics"))
    return end.gibbs, Draws._make([None, *fields["figures"], sites, fields["statistics"]])


def _run(kernel: MCMCKernel, seed: Array, max_draws: int, fields: tuple[str, ...]) -> tuple:
    """Return the last state, the draws and the further fields."""
    mcmc = MCMC(kernel, num_warmup=0, num_samples=max_draws, progress_bar=False)
    mcmc.run(jax.random.wrap_key_data(seed, impl="threefry2x32"), extra_fields=fields)
    return mcmc.last_state, dict(mcmc.get_samples()), dict(mcmc.get_extra_fields())


def _named_rates(acceptance: dict[str, Array]) -> dict[str, Array]:
    return {f"{move}_acceptance_rate": rate for move, rate in acceptance.items()}


@dataclass(frozen=True)
class _GivenPosterior:
    """A `PosteriorSource` whose state holds the sweep's own arrays, so nothing is converted."""

    sweep: Sweep
    rows: Rows
    row_sites: tuple[str, ...]
    each_draw: Schedule
    num_draws: Array

    def schedule(self, number: Array, adapting: Array) -> Schedule:
        return self.each_draw._replace(sweeps=(number < self.num_draws) * self.each_draw.sweeps)

    def unpack(self, values: Values) -> tuple[Components, Rows]:
        changing = {name: values[name] for name in ("x", *self.row_sites)}
        return values["components"], self.rows._replace(**changing)

    def pack(self, components: Components, rows: Rows, like: Values) -> Values:
        changing = {name: getattr(rows, name) for name in ("x", *self.row_sites)}
        return {"components": components} | changing


class _GivenGibbs(SALGibbs):
    """`SALGibbs` for `sal_mixture`, which is handed its posterior and need not read the model."""

    def __init__(self, posterior: _GivenPosterior, start: Chain, kept: tuple[str, ...]) -> None:
        super().__init__(sal_mixture)
        self._given = posterior
        self._start = start
        self._kept = {"components", *WEIGHT_SITES, *kept}

    def init(self, rng_key: Array, num_warmup: int, *_: object, **__: object) -> SALGibbsState:
        components, adaptation, _cells, weights = self._start
        values = self._given.pack(components, self._given.rows, {})
        values |= weights._asdict() if weights else {}
        return first_state(values, components.mu, adaptation, rng_key, num_warmup)

    def postprocess_fn(self, model_args: Args, model_kwargs: Kwargs) -> Callable[[Values], Values]:
        return lambda values: {name: values[name] for name in values if name in self._kept}

    def _posterior(self, args: Args, kwargs: Kwargs) -> _GivenPosterior:
        return self._given


class _ThinnedState(NamedTuple):
    """The number of draws so far, the state of `Gibbs`, and what is stored of the last draw."""

    i: Array
    gibbs: GibbsState
    z: Values

    @property
    def figures(self) -> tuple[Array, Array, Array]:
        mixture = self.gibbs.block_states[0]
        return mixture.log_likelihood, mixture.nearest, mixture.counts

    @property
    def statistics(self) -> dict[str, Array]:
        mixture, *nuts = self.gibbs.block_states
        found = _named_rates(mixture.acceptance)
        for state in nuts:
            found |= {"diverging": state.diverging, "acceptance_rate": state.accept_prob}
        return found


@dataclass(frozen=True, eq=False)
class _ThinnedGibbs(MCMCKernel):
    """NumPyro's `Gibbs` from a given state, with several sweeps to a draw."""

    kernel: Gibbs
    start: GibbsState
    stored: Callable[[Values], Values]
    sweeps: Array
    num_draws: Array

    sample_field = "z"

    def init(self, rng_key: Array, *_: object, **__: object) -> _ThinnedState:
        keys = jax.random.split(rng_key, len(self.start.block_states))
        mixture, *nuts = (
            block._replace(rng_key=jax.random.key_data(key))
            for block, key in zip(self.start.block_states, keys, strict=True)
        )
        # The parameters may have been replaced, so z and w are drawn afresh, which is exact.
        gibbs = self.start._replace(
            block_states=(mixture._replace(starting=jnp.array(True)), *nuts)
        )
        return _ThinnedState(jnp.zeros((), int), gibbs, mixture.z | _users_sites(gibbs))

    def sample(self, state: _ThinnedState, model_args: Args, model_kwargs: Kwargs) -> _ThinnedState:
        def sweep(_: Array, state: _ThinnedState) -> _ThinnedState:
            after = self.kernel.sample(state.gibbs, (), {})
            # The user's sites are stored as they were before the last step of NUTS, since the
            # mixture's log-likelihood was worked out at those values.
            values = after.block_states[0].z | _users_sites(state.gibbs)
            return _ThinnedState(state.i, after, values)

        state = lax.fori_loop(0, (state.i < self.num_draws) * self.sweeps, sweep, state)
        return state._replace(i=state.i + 1)

    def postprocess_fn(self, model_args: Args, model_kwargs: Kwargs) -> Callable[[Values], Values]:
        return lambda values: self.stored(self.kernel.get_constrain_fn((), {})(values))


def _users_sites(state: GibbsState) -> Values:
    """Return the sites of NUTS, unconstrained."""
    return {name: value for nuts in state.block_states[1:] for name, value in nuts.z.items()}
