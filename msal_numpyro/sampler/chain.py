"""One segment of one of `fit`'s chains: `SALGibbs` in NumPyro's driver, as a pure function.

The model is always `sal_mixture`, so the kernel is handed its posterior and need not trace the
model. The data, the prior, the numbers of rows, columns and components, the seed and the length
of the segment are all arguments. One compiled program thus serves many tables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics.columns import Columns
from msal_numpyro.numerics.density import Array as AnyArray
from msal_numpyro.sampler.cells import Exact
from msal_numpyro.sampler.moves.adaptation import Adaptation, Approximation
from msal_numpyro.sampler.rows import Rows
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.sampler.target import ComponentPrior, Target
from msal_numpyro.sampler.weights import GroupWeights


class Layout(NamedTuple):
    """All that a program depends on besides the shapes of its arguments.

    Attributes:
        keep_latent: whether each draw includes z and w.
        max_draws: the number of draws that a segment has room for.
        axis_name: the mesh axis over which the rows are sharded, if any.
    """

    variant: Variant
    cells: Exact
    keep_latent: bool
    max_draws: int
    axis_name: str | None


class Table(NamedTuple):
    """The fields of `Rows` that never change."""

    present: Array
    known: Array
    low: Array | None
    high: Array | None
    group: Array | None = None


class Model(NamedTuple):
    """The fields of `Target` that differ between the fits that share a program."""

    n_components: AnyArray
    n_features: AnyArray
    prior: ComponentPrior
    concentration: AnyArray
    guard: AnyArray


class Chain(NamedTuple):
    """A chain's state between segments.

    It omits z and w. Each segment first draws them from their conditional distribution, which
    leaves the posterior invariant.

    Attributes:
        adaptation: None if it has learned nothing yet.
        cells: the current latent values of the table's cells, or None to use the recorded values.
        groups: the weights of the groups of rows, or None to start them at pi.
    """

    components: Components
    adaptation: Adaptation | None = None
    cells: AnyArray = None
    groups: GroupWeights | None = None


class Draws(NamedTuple):
    """Draws with the leading axes (chains, draws), or those of one chain.

    Attributes:
        log_likelihood, nearest, counts: as in `sweep.Position`.
        sites: any further sites by name, such as z and w.
    """

    components: Components
    log_likelihood: AnyArray
    nearest: AnyArray
    counts: AnyArray
    sites: dict[str, AnyArray]


# The type of each field that is itself a named tuple, for reading a checkpoint.
NESTED: dict[str, Any] = {
    "chains": Chain,
    "draws": Draws,
    "components": Components,
    "hyper": Hyperparameters,
    "adaptation": Adaptation,
    "groups": GroupWeights,
    "approximations": Approximation,
}


def target_of(layout: Layout, model: Model, width: int) -> Target:
    """Return what `SALGibbs` would read from `sal_mixture`, for arrays of this width."""
    return Target(
        layout.variant,
        model.n_components,
        Columns(model.n_features, width),
        model.prior,
        model.concentration,
        layout.variant.priors(),
        model.guard,
        layout.axis_name,
    )


def advance(
    layout: Layout,
    seed: Array,
    chain: Chain,
    table: Table,
    model: Model,
    schedule: Schedule,
    num_draws: Array,
) -> tuple[Chain, Draws]:
    """Return the chain after `num_draws` draws, and the draws.

    The arrays always hold `layout.max_draws` draws. Those beyond `num_draws` repeat the last one.
    """
    # These imports wait until here because a program from the cache needs no NumPyro.
    from numpyro.infer import MCMC

    from msal_numpyro.sampler.kernel import SALGibbs
    from msal_numpyro.sampler.posteriors import GivenPosterior

    x = chain.cells
    z = jnp.zeros(len(x), jnp.int32)
    outlier = z > 0 if layout.variant.outliers.row_sites else None
    rows = Rows(x=x, z=z, w=jnp.ones(len(x)), outlier=outlier, **table._asdict())
    target = target_of(layout, model, x.shape[1])
    posterior = GivenPosterior(target, layout.cells, rows, chain, schedule, num_draws)
    kernel = SALGibbs._with_posterior(posterior, layout.keep_latent)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=layout.max_draws, progress_bar=False)
    mcmc.run(
        jax.random.wrap_key_data(seed, impl="threefry2x32"), extra_fields=("nearest", "counts")
    )
    end = mcmc.last_state
    sites = dict(mcmc.get_samples())
    draws = Draws(sites.pop("components"), **mcmc.get_extra_fields(), sites=sites)
    cells = None if table.low is None else end.z["x_latent"]
    groups = chain.groups and GroupWeights._make(map(end.z.get, GroupWeights._fields))
    return Chain(end.z["components"], end.adaptation, cells, groups), draws
