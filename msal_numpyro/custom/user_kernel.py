"""The kernel of a user's model: `SALGibbs` on the mixture, and then NUTS on the user's sites."""

import time
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled
from numpyro.infer import NUTS, Gibbs
from numpyro.infer.gibbs import GibbsState

from msal_numpyro.custom.user_model import Sites, UserModel
from msal_numpyro.model.parameters import Components, factored, hyper_among
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.runtime import compiling
from msal_numpyro.runtime.driver import picked
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.sampler.kernel import SALGibbs
from msal_numpyro.sampler.moves.marginal import default_steps
from msal_numpyro.sampler.moves.slow_directions import find_slow_directions
from msal_numpyro.sampler.reading.reader import probe_values, weights_of
from msal_numpyro.sampler.segments import gibbs_segment
from msal_numpyro.sampler.sweep import Schedule

# Compiled code returns to Python after this many draws, so that the progress bar is updated and
# Ctrl-C takes effect.
_SEGMENT_DRAWS = 25
# NUTS uses a dense mass matrix for up to this many scalar parameters. The warm-up is too short to
# estimate a larger one.
_MAX_DENSE_MASS = 20


class UserChain(NamedTuple):
    """A chain's state between segments.

    Attributes:
        components: the mixture's parameters.
        blocks: the state of each of NumPyro's kernels, without the mixture's other sites.
        weights: those of the groups of rows, if there are any, by the names of their sites.
        cells: the latent values of the table's cells, if it has any.
    """

    components: Components
    blocks: tuple
    weights: Sites
    cells: np.ndarray | None = None

    def with_sites(self, unconstrained: Sites) -> "UserChain":
        """Return the chain with some of the user's sites at these values, as NUTS holds them."""
        mixture, *nuts = self.blocks
        return self._replace(
            blocks=(mixture, *(one._replace(z=one.z | unconstrained) for one in nuts))
        )


class UserKernel:
    """A `driver.Kernel`. Both of its blocks adapt in a chain's first `warmup_sweeps` at most."""

    is_sharded = False

    def __init__(self, model: UserModel, warmup_sweeps: int, keep_latent: bool) -> None:
        structure = model.structure
        self.steps = default_steps(structure.shapes["mu"][-1], structure.variant.mixing)
        self.sweep_seconds = 0.0
        self._model = model
        self._warmup_sweeps = warmup_sweeps
        self._by_row = {*structure.variant.row_sites, "x_latent"} & set(structure.shapes)
        self._keep_latent = keep_latent

        blocks: list = [(SALGibbs(model.function, moves=True), SALGibbs.sites)]
        if n_numbers := sum(value.size for value in model.unconstrained.values()):
            blocks.append((NUTS(model.function, dense_mass=n_numbers <= _MAX_DENSE_MASS), None))
        self._gibbs = Gibbs(blocks)
        self._first: GibbsState = jax.device_get(jax.jit(self._first_state)())
        # NumPyro's effect handlers are shared by all threads, so the model is traced in this one.
        segment = partial(gibbs_segment, self._gibbs, self._stored, _SEGMENT_DRAWS)
        arguments = np.zeros(2, np.uint32), self._first, 0, 0
        self._program = compiling.in_background(compiling.traced(segment, *arguments))

    def start(self, components: Components) -> UserChain:
        mixture, *nuts = self._first.block_states
        return UserChain(components, (mixture._replace(z={}), *nuts), {})

    def program(self, chain: UserChain) -> Future[Compiled]:
        return self._program

    def longest_segment(self, sweeps: int) -> int:
        return _SEGMENT_DRAWS

    def segment(
        self, seed: np.ndarray, chain: UserChain, schedule: Schedule, draws: int
    ) -> tuple[UserChain, Draws]:
        variant = self._model.structure.variant
        components = chain.components
        given = variant.to_sites(variant.unfactored(components)) | chain.weights
        given |= components.hyper._asdict() if components.hyper else {}
        given |= {} if chain.cells is None else {"x_latent": chain.cells}
        values = {name: given.get(name, x) for name, x in self._first.block_states[0].z.items()}
        # A block stops adapting once its count of steps has reached the length of the warm-up.
        least = 0 if schedule.adapting else self._warmup_sweeps
        mixture, *nuts = (block._replace(i=np.maximum(block.i, least)) for block in chain.blocks)
        state = self._first._replace(block_states=(mixture._replace(z=values), *nuts))

        began = time.perf_counter()
        program = self._program.result()
        state, found = jax.device_get(program(seed, state, int(schedule.sweeps), draws))
        self.sweep_seconds = (time.perf_counter() - began) / draws / int(schedule.sweeps)

        found = picked(found, np.s_[:draws])
        components = factored(variant.from_sites(found.sites), hyper_among(found.sites))
        kept = {*self._model.start, *GROUP_DIMS, *self._by_row} & set(found.sites)
        found = found._replace(components=components, sites={k: found.sites[k] for k in kept})
        mixture, *nuts = state.block_states
        weights = {name: mixture.z[name] for name in GROUP_DIMS if name in mixture.z}
        blocks = mixture._replace(z={}), *nuts
        return UserChain(picked(components, -1), blocks, weights, mixture.z.get("x_latent")), found

    def with_slow_directions(
        self, chains: list[UserChain], draws: Components
    ) -> list[UserChain] | None:
        found = find_slow_directions(draws, self._model.structure.variant)

        def with_directions(chain: UserChain) -> UserChain:
            mixture, *nuts = chain.blocks
            mixture = mixture._replace(adaptation=mixture.adaptation.with_directions(found))
            return chain._replace(blocks=(mixture, *nuts))

        return list(map(with_directions, chains)) if len(found) else None

    def _first_state(self) -> GibbsState:
        """Every site is given a value and the gradient is dropped, so XLA has little to compile."""
        values = probe_values(self._model.structure) | jax.device_put(self._model.unconstrained)
        values.pop("x_latent", None)
        key = jax.random.key_data(jax.random.key(0))
        state = self._gibbs.init(key, self._warmup_sweeps, values, (), {})
        mixture, *nuts = state.block_states
        # `Gibbs` recomputes the gradient and the energies before each step of NUTS.
        zero = jnp.zeros(())
        nuts = [one._replace(z_grad=one.z, potential_energy=zero, energy=zero) for one in nuts]
        return state._replace(block_states=(mixture, *nuts))

    def _stored(self, values: dict[str, Array]) -> dict[str, Array]:
        """Return what is kept of a draw. A user's own weights are averaged over the rows as pi."""
        if "pi" not in values:
            weights = weights_of(self._model.trace_given(values), self._model.structure)
            values = values | {"pi": jnp.average(weights, 0, self._model.first_terms.present)}
        return {k: v for k, v in values.items() if self._keep_latent or k not in self._by_row}
