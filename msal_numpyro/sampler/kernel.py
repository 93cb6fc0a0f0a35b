"""`SALGibbs`, the kernel through which NumPyro's MCMC driver runs the sweep."""

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from msal_numpyro.data.argument_checks import check_count
from msal_numpyro.errors import InputError
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.numpyro_internals import sites_removed_by_user, sites_started_by_user
from msal_numpyro.sampler.moves.adaptation import Adaptation, initial_adaptation
from msal_numpyro.sampler.posteriors import ModelPosterior, PosteriorSource, Values
from msal_numpyro.sampler.reading.audit import audit
from msal_numpyro.sampler.reading.initial import initial_sites
from msal_numpyro.sampler.reading.reader import ModelFunction, Structure, Trace, read, runner
from msal_numpyro.sampler.reading.structure import REQUIRED, find_structure, kernel_sites
from msal_numpyro.sampler.sweep import MOVES, Position
from msal_numpyro.sampler.weights import weights_among

# These are the positional and the keyword arguments of a model.
Args = Sequence[object]
Kwargs = Mapping[str, object] | None


class SALGibbsState(NamedTuple):
    """The state of a chain. Any field can be collected with `extra_fields`.

    Attributes:
        i: the number of draws so far.
        z: the value of every site that the kernel owns. The name is NumPyro's.
        log_likelihood: that of the table, with the sites z and w integrated out.
        nearest: (G,), the least squared Mahalanobis distance from each location to a row.
        counts: (G,), the number of rows in each component.
        adaptation: what the moves learn in the first `num_warmup` draws.
        starting: whether the sites z and w have yet to be drawn.
        acceptance: each move's acceptance rate in the last sweep, or NaN if it was not taken.
    """

    i: Array
    z: Values
    log_likelihood: Array
    nearest: Array
    counts: Array
    adaptation: Adaptation | None
    num_warmup: Array
    starting: Array
    rng_key: Array
    acceptance: dict[str, Array]


class _Sites(tuple[str, ...]):
    """A tuple of the plain model's sites that is also a function of a trace.

    `numpyro.infer.Gibbs` calls it, and so gets the sites of the model's own variant too.
    """

    def __call__(self, trace: Trace) -> list[str]:
        return kernel_sites(trace)


class SALGibbs(MCMCKernel):
    """The Gibbs sampler for `sal_mixture`, and for any model with the same conjugate sites.

    Args:
        model: the NumPyro model, from which the prior and the data are read at every draw.
        moves: add the moves that `fit` uses to the paper's sweep; they adapt in warm-up.
        sweeps: sweeps for each draw, which is cheaper than thinning.
        keep_latent: store z and w with each draw.
        guard: the least squared Mahalanobis distance from a location to a row. The default is
            the paper's 1e-6, lowered for long tables.

    Attributes:
        sites: the sites to give this kernel in a block of `numpyro.infer.Gibbs`.
    """

    sites = _Sites(("pi", *REQUIRED))
    sample_field = "z"
    default_fields = ("z", "log_likelihood")

    def __init__(
        self,
        model: ModelFunction,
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
        self._model = model
        self._moves = moves
        self._sweeps = check_count("sweeps", sweeps)
        self._keep_latent = keep_latent
        self._guard = guard
        # These are the tree and the leaves of the arguments last seen, and the structure found.
        self._audited: tuple[object, list[object], Structure] | None = None

    @property
    def model(self) -> ModelFunction:
        """The NumPyro model."""
        return self._model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: Args,
        model_kwargs: Kwargs,
    ) -> SALGibbsState:
        """Check the model, and start a chain.

        Args:
            rng_key: a random key, or one for each of several chains.
            num_warmup: the number of draws during which the moves adapt.
            init_params: values of some sites. The others come from a partition of the rows.
            model_args, model_kwargs: the model's arguments.

        Returns:
            The first state.
        """
        kwargs = model_kwargs or {}
        self._audited = None
        structure = self._structure(model_args, kwargs)
        conditional = read(runner(self._model, model_args, kwargs), structure)
        given = dict(init_params or {})
        # As a block of `Gibbs`, the kernel is handed draws from the prior for the sites that the
        # user did not start. Those make a poor start, so they are dropped, and so is the offset
        # that other blocks' draws give.
        if in_block := GIBBS_SITES_KWARG in kwargs:
            given = {name: given[name] for name in sites_started_by_user() & set(given)}
        if unknown := sorted(set(given) - set(structure.shapes)):
            raise InputError(f"init_params has {unknown}, which are not sites of the model.")

        def start(key: Array, given: Values) -> SALGibbsState:
            x = conditional.x if in_block else conditional.x - conditional.offset
            values = initial_sites(key, conditional, structure, x)
            for name, value in given.items():
                if jnp.shape(value) != values[name].shape:
                    raise InputError(f"init_params[{name!r}] needs shape {values[name].shape}.")
                values[name] = jnp.asarray(value, values[name].dtype)
            mu = values["mu"]
            adaptation = initial_adaptation(len(mu), mu.shape[1], structure.variant, mu.dtype)
            state = first_state(values, mu, adaptation if self._moves else None, key, num_warmup)
            return state._replace(starting=jnp.array(not {"z", "w"} <= set(given)))

        return start(rng_key, given) if is_prng_key(rng_key) else jax.vmap(start)(rng_key, given)

    def sample(self, state: SALGibbsState, model_args: Args, model_kwargs: Kwargs) -> SALGibbsState:
        """Return the state after one more draw."""
        if not is_prng_key(state.rng_key):
            # Chains take turns, because their loops over each component's rows differ in length.
            return jax.lax.map(lambda one: self.sample(one, model_args, model_kwargs), state)
        # A GPU would otherwise multiply float32 matrices with only three significant digits.
        with jax.default_matmul_precision("highest"):
            return self._next_state(state, self._posterior(model_args, model_kwargs))

    def _next_state(self, state: SALGibbsState, posterior: PosteriorSource) -> SALGibbsState:
        position = posterior.sweep.next_draw(
            streams.branch(streams.from_key(state.rng_key), state.i),
            Position(
                *posterior.unpack(state.z),
                state.adaptation,
                state.log_likelihood,
                state.nearest,
                state.counts,
                weights_among(state.z),
                state.acceptance,
            ),
            posterior.schedule(state.i, state.i < state.num_warmup),
            state.starting,
        )
        return state._replace(
            i=state.i + 1,
            z=posterior.pack(position.components, position.rows, state.z)
            | position.weights._asdict(),
            log_likelihood=position.log_likelihood,
            nearest=position.nearest,
            counts=position.counts,
            adaptation=position.adaptation,
            starting=jnp.array(False),
            acceptance=position.acceptance,
        )

    def postprocess_fn(self, model_args: Args, model_kwargs: Kwargs) -> Callable[[Values], Values]:
        """Return the function that picks what to store of a draw, with any deterministic sites."""

        def stored(values: Values) -> Values:
            trace = runner(self._model, model_args, model_kwargs)(values)
            derived = {
                k: site["value"] for k, site in trace.items() if site["type"] == "deterministic"
            }
            latent = *self._structure(model_args, model_kwargs).variant.row_sites, "x_latent"
            # NumPyro fails if it is told to remove a site that is not there.
            dropped = set(() if self._keep_latent else latent) - set(sites_removed_by_user())
            kept = {name: value for name, value in values.items() if name not in dropped}
            return kept | derived

        return stored

    def get_constrain_fn(
        self, model_args: Args, model_kwargs: Kwargs
    ) -> Callable[[Values], Values]:
        """Return the identity, since the state's values are already in their supports."""
        return dict

    def get_diagnostics_str(self, state: SALGibbsState) -> str:
        """Return the text for NumPyro's progress bar."""
        return f"log-likelihood {state.log_likelihood:.1f}"

    def refresh(
        self, state: SALGibbsState, model_args: Args, model_kwargs: Kwargs
    ) -> SALGibbsState:
        """Return the state as it is, since each draw reads the model afresh."""
        return state

    def wrap_model(self, wrapper: Callable[[ModelFunction], ModelFunction]) -> "SALGibbs":
        """Return a copy of this kernel for the model that `wrapper` makes of its own."""
        wrapped = copy.copy(self)
        wrapped._model = wrapper(self._model)
        wrapped._audited = None
        return wrapped

    def _posterior(self, args: Args, kwargs: Kwargs) -> PosteriorSource:
        structure = self._structure(args, kwargs)
        conditional = read(runner(self._model, args, kwargs), structure)
        return ModelPosterior(conditional, structure, self._sweeps, self._moves, self._guard)

    def _structure(self, args: Args, kwargs: Kwargs) -> Structure:
        """Return the structure, found and audited again if the arguments have changed."""
        kwargs = kwargs or {}
        leaves, tree = jax.tree.flatten(
            (args, {k: v for k, v in kwargs.items() if k != GIBBS_SITES_KWARG})
        )
        # Arguments are compared by identity. A tracer must not be kept beyond its trace.
        traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        leaves = [None if unknown else leaf for leaf, unknown in zip(leaves, traced, strict=True)]
        if self._audited is not None:
            known_tree, known, structure = self._audited
            if known_tree == tree and not any(traced) and all(map(operator.is_, known, leaves)):
                return structure
        structure = find_structure(self._model, args, kwargs)
        # With traced arguments the audit joins the compiled program, and would run at every draw.
        if self._audited is None or not any(traced):
            audit(self._model, args, kwargs, structure)
        self._audited = tree, leaves, structure
        return structure


def first_state(
    values: Values, mu: Array, adaptation: Adaptation | None, key: Array, num_warmup: int
) -> SALGibbsState:
    """Return the state of a chain at these values. `mu` gives only G and the floating type."""
    ones = jnp.ones(len(mu), mu.dtype)
    return SALGibbsState(
        i=jnp.zeros((), int),
        z=values,
        log_likelihood=jnp.zeros((), mu.dtype),
        nearest=ones,
        counts=ones,
        adaptation=adaptation,
        num_warmup=jnp.asarray(num_warmup, int),
        starting=jnp.array(True),
        rng_key=key,
        acceptance=dict.fromkeys(MOVES, jnp.full((), jnp.nan, mu.dtype)),
    )
