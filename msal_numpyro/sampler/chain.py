"""A stretch of one of `fit`'s chains: the sweep in NumPyro's driver, as a pure function.

The model is always `sal_mixture`, so its posterior is stated here and not read from a trace. Data,
prior, seed and the length of the stretch are all arguments, and one compilation serves them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.model.rows import Rows
from msal_numpyro.model.variant import Variant
from msal_numpyro.model.variants.cells import Exact
from msal_numpyro.sampler.assignments import Fit
from msal_numpyro.sampler.blocks import from_blocks, in_blocks
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.guard import with_guard
from msal_numpyro.sampler.hierarchy import Hierarchy
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.sweep import Position, next_draw
from msal_numpyro.sampler.target import Target


class Layout(NamedTuple):
    """All that a stretch depends on besides its arguments. It makes up to `draws`."""

    variant: Variant
    cells: Exact
    keep_latent: bool
    draws: int
    axis_name: str | None


class Table(NamedTuple):
    """Padded rows: their values, the known components or -1, and the ends of their cells."""

    x: Any
    present: Any
    known: Any = None
    low: Any = None
    high: Any = None


class Chain(NamedTuple):
    """Between stretches. z and w are drawn afresh from the rest, which is exact."""

    components: Components
    adaptation: Adaptation
    cells: Any = None


class Latent(NamedTuple):
    """Each row's variables, in the order of `Variant.row_sites`."""

    z: Any
    w: Any
    part: Any = None


class Draws(NamedTuple):
    """With the leading axes (chains, draws), or those of one chain or one draw."""

    components: Components
    log_likelihood: Any
    nearest: Any
    counts: Any
    latent: Latent | None = None


class Stretch(NamedTuple):
    """How many draws to make, of how many sweeps each, and whether they adapt."""

    draws: Any
    sweeps: Any
    warming: Any


# The type of each field that is itself a named tuple, for reading a checkpoint.
NESTED: dict[str, Any] = {
    "chains": Chain,
    "draws": Draws,
    "latent": Latent,
    "hyper": Hyperparameters,
}
NESTED |= {"components": Components, "adaptation": Adaptation}


class _State(NamedTuple):
    i: Any
    position: Position
    draw: Draws
    rng_key: Any


def target_of(layout: Layout, prior: Any) -> Target:
    """What `SALGibbs` would read from `sal_mixture` with this prior."""
    scales = layout.variant.scales
    own = (Hierarchy if isinstance(prior, LearnedPrior) else Conjugate).of(prior, scales)
    concentration = prior.weight_concentration
    return Target(
        layout.variant,
        layout.cells,
        own,
        concentration,
        layout.variant.priors(),
        0.0,
        layout.axis_name,
    )


def advance(
    layout: Layout, seed: Any, chain: Chain, table: Table, prior: Any, stretch: Stretch
) -> tuple[Chain, Draws]:
    """The chain at the end of the stretch, and its draws, of which the surplus repeat the last."""
    from numpyro.infer.mcmc import MCMC, MCMCKernel  # a program from the cache needs no NumPyro

    size, count = len(chain.components.mu), len(table.x)
    rows = _rows(layout, chain, table)
    target = with_guard(target_of(layout, prior), rows, None)

    def seen(position: Position) -> Draws:
        own = position.rows
        latent = jax.tree.map(lambda a: from_blocks(a, count), Latent(own.z, own.w, own.part))
        kept = latent if layout.keep_latent else None
        return Draws(position.components, *position.fit, position.counts, kept)

    class Kernel(MCMCKernel):
        sample_field = "draw"

        def init(self, rng_key: Any, *_: Any, **__: Any) -> _State:
            ones = jnp.ones(size)
            position = Position(
                chain.components, rows, Fit(jnp.zeros(()), ones), ones, chain.adaptation
            )
            return _State(jnp.zeros((), int), position, seen(position), rng_key)

        def sample(self, state: _State, *_: Any) -> _State:
            def drawn() -> _State:
                stage = {"warming": stretch.warming, "starting": state.i == 0}
                at = next_draw(
                    state.rng_key, state.i, target, state.position, stretch.sweeps, **stage
                )
                return _State(state.i + 1, at, seen(at), state.rng_key)

            return lax.cond(state.i < stretch.draws, drawn, lambda: state)

    mcmc = MCMC(Kernel(), num_warmup=0, num_samples=layout.draws, progress_bar=False)
    mcmc.run(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    end = mcmc.last_state.position
    cells = None if chain.cells is None else from_blocks(end.rows.x, count)
    return Chain(end.components, end.adaptation, cells), mcmc.get_samples()


def _rows(layout: Layout, chain: Chain, table: Table) -> Rows:
    x = table.x if chain.cells is None else chain.cells
    z, w = jnp.zeros(len(x), jnp.int32), jnp.ones(len(x))
    part, log_weight = z > 0 if layout.variant.outliers.row_sites else None, None
    if table.known is not None:
        known = table.known[:, None]
        possible = (known < 0) | (known == jnp.arange(len(chain.components.mu)))
        log_weight = jnp.where(possible, 0.0, -jnp.inf)
    whole = Rows(z, x, table.present, z, w, part, log_weight, table.low, table.high)
    return in_blocks(whole, layout.axis_name)
