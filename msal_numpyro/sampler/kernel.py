"""The shell that puts the sweep inside NumPyro's MCMC driver."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, latent_sample_sites
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from msal_numpyro.errors import InputError
from msal_numpyro.numerics import streams
from msal_numpyro.parameters import ROW_SITES
from msal_numpyro.sampler.assignments import Fit
from msal_numpyro.sampler.audit import audit
from msal_numpyro.sampler.blocks import total
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.sampler.initial import initial_sites
from msal_numpyro.sampler.moves.adaptation import Adaptation, initial_adaptation
from msal_numpyro.sampler.reader import Reading, Structure, read, runner
from msal_numpyro.sampler.sites import to_components, to_rows, to_sites
from msal_numpyro.sampler.structure import OPTIONAL, REQUIRED, find_structure
from msal_numpyro.sampler.sweep import Position, sweep
from msal_numpyro.tables.arguments import check_count


class SALGibbsState(NamedTuple):
    """The state of a chain. Any field can be collected with `extra_fields`.

    - **i** - the number of draws so far.
    - **z** - the value of every site that the kernel owns.
    - **log_likelihood** - with z and w integrated out.
    - **nearest** - (G,), the least squared Mahalanobis distance from each apex to a row.
    - **counts** - (G,), the rows in each component.
    - **adaptation** - what the moves learn in the first **num_warmup** draws.
    - **starting** - whether z and w have yet to be drawn.
    """

    i: Any
    z: dict[str, Any]
    log_likelihood: Any
    nearest: Any
    counts: Any
    adaptation: Adaptation | None
    num_warmup: Any
    starting: Any
    rng_key: Any


class _Sites(tuple[str, ...]):
    """The usual sites' names; `numpyro.infer.Gibbs` calls it to get those of its model."""

    def __call__(self, trace: Any) -> list[str]:
        return [name for name in latent_sample_sites(trace) if name in (*self, *OPTIONAL)]


class SALGibbs(MCMCKernel):
    """The Gibbs sampler for `sal_mixture`, and for any model with the same conjugate sites.

    Args:
        model: the NumPyro model, from which the prior and the data are read at every draw.
        moves: add the moves that `fit` uses to the paper's sweep; they adapt in warm-up.
        sweeps: sweeps for each draw, which is cheaper than thinning.
        keep_latent: store z and w with each draw.
        guard: the least squared Mahalanobis distance from an apex to a row. The default is the
            paper's 1e-6, lowered for long tables.
    """

    sites = _Sites(("pi", *REQUIRED))
    sample_field = "z"
    default_fields = ("z", "log_likelihood")
    _axis_name: str | None = None

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        moves: bool = False,
        sweeps: int = 1,
        keep_latent: bool = False,
        guard: float | None = None,
    ) -> None:
        if not callable(model):
            raise InputError(f"model must be a NumPyro model, such as sal_mixture; got {model!r}.")
        if guard is not None and not 0 <= guard < np.inf:
            raise InputError(f"guard must be None or a number of at least 0; got {guard!r}.")
        self._model, self._moves, self._sweeps = model, moves, check_count("sweeps", sweeps)
        self._keep_latent, self._guard = keep_latent, guard
        self._structure: Structure | None = None

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def _sample_fn(self) -> Any:
        """The driver calls `init` on a continued run if this is None."""
        return self._structure

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> SALGibbsState:
        kwargs = model_kwargs or {}
        structure = find_structure(self._model, model_args, kwargs)
        audit(self._model, model_args, kwargs, structure)
        self._structure = structure
        reading = self._read(model_args, kwargs)
        # In a block of Gibbs, the offset and init_params are mere draws from the prior.
        in_block = GIBBS_SITES_KWARG in kwargs
        given = {} if in_block else dict(init_params or {})
        if unknown := sorted(set(given) - set(structure.shapes)):
            raise InputError(f"init_params has {unknown}, which are not sites of the model.")

        def start(key: Array, given: dict[str, Any]) -> SALGibbsState:
            x = reading.x if in_block else reading.x - reading.offset
            values = initial_sites(key, reading, structure, x)
            for name, value in given.items():
                if jnp.shape(value) != values[name].shape:
                    raise InputError(f"init_params[{name!r}] needs shape {values[name].shape}.")
                values[name] = jnp.asarray(value, values[name].dtype)
            state = self._state_at(values, key, num_warmup)
            return state._replace(starting=jnp.array(not {"z", "w"} <= set(given)))

        return start(rng_key, given) if is_prng_key(rng_key) else jax.vmap(start)(rng_key, given)

    def sample(self, state: SALGibbsState, model_args: Any, model_kwargs: Any) -> SALGibbsState:
        if not is_prng_key(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        reading = self._read(model_args, model_kwargs)
        stream = streams.branch(streams.from_key(state.rng_key), state.i)
        warming = state.i < state.num_warmup

        def step(index: Array, position: Position) -> Position:
            own = streams.branch(stream, index)
            return sweep(own, reading.target, position, warming, starting=index == 0)

        position = Position(
            to_components(state.z, reading.target.covariance),
            to_rows(state.z, reading, self._axis_name),
            Fit(state.log_likelihood, state.nearest),
            state.counts,
            state.adaptation,
        )
        position = lax.fori_loop(jnp.where(state.starting, 0, 1), self._sweeps + 1, step, position)
        return state._replace(
            i=state.i + 1,
            z=to_sites(position.components, position.rows, reading, state.z),
            **position.fit._asdict(),
            counts=position.counts,
            adaptation=position.adaptation,
            starting=jnp.array(False),
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        def stored(values: dict[str, Any]) -> dict[str, Any]:
            trace = runner(self._model, model_args, model_kwargs)(values)
            derived = {
                k: site["value"] for k, site in trace.items() if site["type"] == "deterministic"
            }
            return self._kept(values) | derived

        return stored

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        return dict

    def get_diagnostics_str(self, state: SALGibbsState) -> str:
        return f"log-likelihood {state.log_likelihood:.1f}"

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Nothing is cached: each draw reads the model afresh."""
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> "SALGibbs":
        wrapped = copy.copy(self)
        wrapped._model, wrapped._structure = wrapper(self._model), None
        return wrapped

    def _kept(self, values: dict[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in values.items() if self._keep_latent or k not in ROW_SITES}

    def _read(self, model_args: Any, model_kwargs: Any) -> Reading:
        assert self._structure is not None, "init must run first"
        reading = read(runner(self._model, model_args, model_kwargs), self._structure)
        target = replace(reading.target, axis_name=self._axis_name)
        guard: Any = self._guard
        if guard is None:
            guard = default_threshold(total(target, reading.present), reading.x.shape[1])
        return reading._replace(target=replace(target, guard=guard))

    def _state_at(self, values: dict[str, Any], key: Array, num_warmup: Any) -> SALGibbsState:
        assert self._structure is not None
        (size, p), dtype = values["mu"].shape, values["mu"].dtype
        fresh = initial_adaptation(size, p, self._structure.covariance, dtype)
        zero, ones = jnp.zeros((), dtype), jnp.ones(size, dtype)
        first, last = jnp.zeros((), int), jnp.asarray(num_warmup, int)
        adaptation = fresh if self._moves else None
        return SALGibbsState(
            first, values, zero, ones, ones, adaptation, last, jnp.array(True), key
        )
