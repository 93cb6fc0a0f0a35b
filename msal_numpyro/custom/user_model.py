"""What `fit_model` needs to know of a user's NumPyro model, found by tracing it."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.infer.gibbs import prototype_trace

from msal_numpyro.data.categories import Columns
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError, ModelStructureError
from msal_numpyro.model import mixture_density
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.numpyro_models import TABLE_MARK
from msal_numpyro.model.prior import WEIGHT_CONCENTRATION, Prior
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.numerics import Array as AnyArray
from msal_numpyro.numerics.numpyro_internals import dependencies
from msal_numpyro.sampler.conjugate import Conjugate
from msal_numpyro.sampler.reading.audit import random_values
from msal_numpyro.sampler.reading.initial import known_components
from msal_numpyro.sampler.reading.reader import (
    COMPILE_QUICKLY,
    ModelFunction,
    Site,
    Trace,
    component_axes,
    distribution_at,
    learned_prior_of,
    log_prob,
    probe_values,
    read,
    rows_less_offset,
    runner,
    weights_of,
)
from msal_numpyro.sampler.reading.structure import find_structure, kernel_sites, latent_sites
from msal_numpyro.sampler.target import Target

Sites = dict[str, AnyArray]
_Tree = TypeVar("_Tree")

# ArviZ and the saved file use these for dimensions, or for the mixture's own sites.
_RESERVED_NAMES = ("chain", "draw", "component", "row", "feature", "other_feature", "pi")
# This many draws place a prior's quartiles well enough for a start.
_PRIOR_DRAWS = 100
# At most this many choices of the sites' component axes are tried. If none leaves the density
# unchanged, the draws are not relabelled.
_MAX_AXIS_GUESSES = 256


class Terms(NamedTuple):
    """What the model says of the mixture, at some values of the user's sites.

    Attributes:
        x, offset, component_offset, present, low, high: as in `Conditional`.
        log_weight: (n, G), what the user's weights and outcomes say of each row's component.
        weights: (n, G), the user's weights; equal ones if the model has the site pi.
        known, group: (n,), each row's known component or -1, and its group if it has one.
        log_prior: the terms of the user's sites that do not depend on z.
        recording: the resolution and the two limits of each cell, if the model has them.
        further: as in `Conditional`.
    """

    x: AnyArray
    offset: AnyArray
    component_offset: AnyArray
    present: AnyArray
    low: AnyArray
    high: AnyArray
    log_weight: AnyArray
    weights: AnyArray
    known: AnyArray
    group: AnyArray
    prior: Prior | LearnedPrior
    log_prior: AnyArray
    recording: tuple[AnyArray, ...]
    further: dict[str, AnyArray]

    @property
    def rows(self) -> Observed:
        """The rows less the offset that the components share, with any that they do not."""
        rows = rows_less_offset(self.x, self.offset, self.present, self.low, self.high)
        return rows._replace(offset=self.component_offset, **self.further)


class UserModel:
    """A model without arguments, which has the sites of `sal_mixture` and perhaps the user's own.

    Attributes:
        unconstrained, start: a central value of each of the user's latent sites, as NUTS holds it
            and as the model takes it.
        table: the rows as the model gave them to `sal_mixture`, if they are a constant.
        plate_axes: the components' axis in each site that lies in mu's plate.
        numbers_per_draw: the number of scalars in the user's sites, deterministic ones included.
        fixed: (G,), true for the components that have labelled rows.
        moves_rows: the names of the user's sites on which the rows or their offset depend.
        in_likelihood: those, and the sites on which the weights or an outcome depend.
        has_offset, has_row_weights, has_outcome: what makes its rows differ from a plain mixture's.
    """

    def __init__(self, function: ModelFunction) -> None:
        self.function = function
        jax.eval_shape(self._inspect)
        rng = np.random.default_rng(0)
        self.unconstrained, self.start, self._arbitrary = _compiled(self._first_values)()
        conditioned = handlers.condition(function, jax.device_put(self.start))
        self.structure = find_structure(conditioned, (), {})
        self._arbitrary |= random_values(self.structure, rng)
        self.terms = _compiled(self._terms)
        self.first_terms: Terms = self.terms(self.start)
        _check_possible(self.first_terms)
        n_components = self.first_terms.prior.n_components
        self.fixed = np.isin(np.arange(n_components), self.first_terms.known)

        parents = dependencies(lambda **values: self._terms(values), **self.start)
        self.moves_rows = parents.x | parents.offset
        self.in_likelihood = self.moves_rows | parents.log_weight
        terms: Terms = self.terms({name: self._arbitrary[name] for name in self.start})
        self._arbitrary_terms = terms
        with np.errstate(divide="ignore"):
            of_weights = np.log(terms.weights) * ("pi" not in self.structure.shapes)
        self.has_offset = bool(
            self.moves_rows or terms.offset.any() or np.any(terms.component_offset)
        )
        self.has_row_weights = bool(np.ptp(terms.weights, 0).any())
        without_outcome = mixture_density.restrict(of_weights.T, terms.known)
        self.has_outcome = not np.allclose(terms.log_weight.T, without_outcome, 0, 1e-9)

    @property
    def categorical(self) -> Columns:
        """The categorical columns that the model gave to `sal_mixture`."""
        submodels = self.structure.variant.submodels
        return next((one.columns for one in submodels if isinstance(one, Categorical)), ())

    def outcomes(self) -> dict[str, np.ndarray]:
        """Return the values of the user's observed sites. A factor has none."""

        def observed(values: Sites) -> Sites:
            return {
                name: jnp.asarray(site["value"])
                for name, site in self.trace_given(values).items()
                if site.get("is_observed")
                and name not in self.structure.observed
                and not isinstance(distribution_at(site), Unit)
            }

        return _compiled(observed)(self.start)

    def trace_given(self, values: Sites) -> Trace:
        """Return the trace at these values, with probe values at the mixture's other sites."""
        return runner(self.function)({**probe_values(self.structure), **values})

    def rows_given(self, pi: np.ndarray, sites: Sites) -> Observed:
        """Return the rows less their offset, with their weights and outcomes in `log_weight`."""
        terms: Terms = self.terms({name: sites[name] for name in self.start})
        if terms.group is not None:
            # A group that was not fitted takes the common weights.
            of_groups = np.vstack([*sites.get("group_pi", ()), pi])
            pi = of_groups[np.minimum(terms.group, len(of_groups) - 1)]
        of_pi = np.log(np.maximum(pi, mixture_density.TINY)) if "pi" in self.structure.shapes else 0
        return terms.rows._replace(log_weight=terms.log_weight + of_pi)

    def with_terms(self, recorded: Observed, given: Observed, sites: Sites) -> Observed:
        """Return the `recorded` rows with the weights and offsets of those `given` these sites."""
        terms: Terms = self.terms({name: sites[name] for name in self.start})
        shared = np.nan_to_num(terms.offset) + np.nan_to_num(self.first_terms.x - terms.x)
        by_component = np.zeros((len(self.fixed), 1)) if given.offset is None else given.offset
        offset = shared[:, None] + np.nan_to_num(by_component) if self.has_offset else None
        return recorded._replace(log_weight=np.asarray(given.log_weight), offset=offset)

    def unconstrain(self, values: Sites) -> Sites:
        """Return the user's sites as NUTS holds them."""
        trace = self.trace_given(values)
        return {k: np.asarray(biject_to(trace[k]["fn"].support).inv(values[k])) for k in self.start}

    def fingerprint(self) -> list[np.ndarray]:
        """Return some arrays that differ if the model, its data or its prior do."""
        return [*jax.tree.leaves(self._arbitrary_terms), *self.start.values()]

    def count_repeated_rows(self) -> int:
        """Return how many rows repeat an earlier one in their values and in their offset too."""
        terms = self._arbitrary_terms
        parts = [one for one in (terms.x, terms.offset, terms.component_offset) if one is not None]
        rows = np.hstack([one.reshape(len(one), -1) for one in parts])[terms.present]
        rows = np.nan_to_num(rows, nan=np.inf)
        return len(rows) - len(np.unique(rows, axis=0))

    def find_symmetry(self) -> dict[str, int | None] | None:
        """Find how to permute the user's sites with the components and keep the density as it is.

        Returns:
            The axis to permute in each of the user's sites, or None for a site that has none. If
            no choice of axes will do, the model tells its components apart, and this is None.
        """
        n_components = len(self.fixed)
        free = np.flatnonzero(~self.fixed)
        # A swap of two and a cycle of all generate every permutation.
        orders = np.tile(np.arange(n_components), (2, 1))
        orders[0, free[:2]] = free[:2][::-1]
        orders[1, free] = np.roll(free, 1)
        of_mixture = self.structure.variant.component_axes(self.structure.learned)

        @_compiled
        def log_densities(values: Sites) -> list[Array]:
            sites = [site for site in self.trace_given(values).values() if site["type"] == "sample"]
            # An arbitrary z may contradict a known label, which gives a log density of minus
            # infinity. Each such term is replaced by -1, so that the sums stay finite and can be
            # compared.
            return [jnp.nan_to_num(log_prob(site), neginf=-1.0).sum() for site in sites]

        def is_invariant(axes: dict[str, int | None], order: np.ndarray) -> bool:
            values = self._arbitrary | {"z": np.argsort(order)[self._arbitrary["z"]]}
            for name, axis in (of_mixture | axes).items():
                if axis is not None and name in values:
                    values[name] = np.take(values[name], order, axis)
            return np.allclose(log_densities(values), log_densities(self._arbitrary), 1e-10, 1e-9)

        choices = [
            [self.plate_axes[name]]
            if name in self.plate_axes
            else [None, *np.flatnonzero(np.equal(value.shape, n_components)).tolist()]
            for name, value in self.start.items()
        ]
        for guess in islice(product(*choices), _MAX_AXIS_GUESSES):
            axes = dict(zip(self.start, guess, strict=True))
            if all(is_invariant(axes, order) for order in orders):
                return axes
        return None

    def deterministic_sites(self, draws: Sites) -> dict[str, np.ndarray]:
        """Return the deterministic sites that can be computed from these (chains, draws) arrays."""

        def derived(**values: Array) -> dict[str, Array]:
            trace = self.trace_given(values)
            return {name: jnp.asarray(trace[name]["value"]) for name in self._deterministic}

        parents = dependencies(derived, **self._arbitrary) if self._deterministic else {}
        names = [name for name, used in parents.items() if used <= set(draws)]
        if not names:
            return {}

        def of_draw(values: Sites) -> dict[str, Array]:
            return {name: value for name, value in derived(**values).items() if name in names}

        latent = {name: draws[name] for name in self._arbitrary if name in draws}
        found = _compiled(jax.vmap(jax.vmap(of_draw)))(latent)
        return {name: np.asarray(value) for name, value in found.items()}

    def _inspect(self) -> None:
        """Note the sites' names, and refuse those that NUTS or a `Result` cannot take."""
        with handlers.block():
            trace = prototype_trace(self.function, jax.random.key(0), (), {})
        if not {"mu", "z", "x"} <= set(trace) or not trace["x"].get("is_observed"):
            raise ModelStructureError(
                "fit_model needs a model that calls sal_mixture once with its data, outside any "
                f"scope; this one has the latent sites {list(latent_sites(trace))}. For "
                "marginal_sal_mixture, use NumPyro's NUTS and then msal_numpyro.to_arviz."
            )
        self._names = [name for name in latent_sites(trace) if name not in kernel_sites(trace)]
        self._deterministic = [k for k, site in trace.items() if site["type"] == "deterministic"]
        for name in (*self._names, *self._deterministic):
            if name in _RESERVED_NAMES or "/" in name:
                raise ModelStructureError(
                    f"A Result cannot hold a site named {name!r}. Choose a name that has no '/' "
                    f"and is none of {_RESERVED_NAMES}."
                )
            if name in self._names and trace[name]["fn"].support.is_discrete:
                raise ModelStructureError(
                    f"The site {name!r} is discrete, and fit_model gives your sites to NUTS. Sum "
                    "it out, or run SALGibbs and DiscreteGibbs in numpyro.infer.Gibbs."
                )
        if parameters := [name for name, site in trace.items() if site["type"] == "param"]:
            raise ModelStructureError(
                f"fit_model would leave the numpyro.param sites {parameters} at their first "
                "values. Give each a prior with numpyro.sample, or make it a constant."
            )
        self.plate_axes = component_axes(trace)
        stored = *self._names, *self._deterministic
        self.numbers_per_draw = sum(jnp.size(trace[name]["value"]) for name in stored)
        table = (trace["x"].get("infer") or {}).get(TABLE_MARK)
        self.table = None if isinstance(table, jax.core.Tracer) else table

    def _first_values(self) -> tuple[Sites, Sites, Sites]:
        """Return the unconstrained start, the same constrained, and arbitrary values near it."""
        unconstrained = {}
        arbitrary = {}
        rng = np.random.default_rng(0)

        def central(site: Site) -> Array | None:
            if site["type"] != "sample" or site["name"] not in self._names:
                return None
            transform: Transform = biject_to(site["fn"].support)
            # Start at zero on the unconstrained scale, which usually means no offset, equal weights
            # or a scale of 1. Clip it to the prior's quartiles, in case the prior is far from zero.
            value = jnp.zeros(transform.inverse_shape(site["fn"].shape()))
            with suppress(NotImplementedError):  # An improper prior has no draws.
                draws = transform.inv(site["fn"].sample(jax.random.key(0), (_PRIOR_DRAWS,)))
                quartiles = jnp.quantile(draws, np.array([0.25, 0.75]), 0)
                value = jnp.nan_to_num(jnp.clip(value, *quartiles), posinf=0, neginf=0)
            unconstrained[site["name"]] = value
            arbitrary[site["name"]] = transform(value + 0.3 * rng.normal(size=value.shape))
            return jnp.asarray(transform(value))

        seeded = handlers.seed(self.function, 0)
        trace = runner(handlers.substitute(seeded, substitute_fn=central))({})
        return unconstrained, {name: trace[name]["value"] for name in self._names}, arbitrary

    def _terms(self, values: Sites) -> Terms:
        structure = self.structure
        found = read(runner(handlers.condition(self.function, dict(values))), structure)
        trace = self.trace_given(values)
        weights = weights_of(trace, structure)
        not_prior = {*structure.shapes, *structure.outcomes, *structure.observed}
        log_priors = [
            log_prob(site).sum()
            for name, site in trace.items()
            if site["type"] == "sample" and name not in not_prior
        ]
        recorded = distribution_at(trace["x"])
        is_exact = found.low is None
        return Terms(
            x=found.x,
            offset=found.offset,
            component_offset=found.component_offset,
            present=found.present,
            low=found.low,
            high=found.high,
            log_weight=jnp.zeros_like(weights) if found.log_weight is None else found.log_weight,
            weights=weights,
            known=known_components(found),
            group=found.group,
            prior=learned_prior_of(trace) or _as_prior(found.target),
            # A posterior mean can lie outside its site's support, as that of a correlation matrix's
            # Cholesky factor does. Such a site is left out.
            log_prior=jnp.nan_to_num(jnp.array([0.0, *log_priors]), neginf=0).sum(),
            recording=() if is_exact else (recorded.resolution, recorded.lower, recorded.upper),
            further=found.further,
        )


def _check_possible(terms: Terms) -> None:
    """Refuse a row that has no density in any component, at which the chains would be NaN."""
    has_offset = np.isfinite(terms.offset).all(1)
    has_component = np.isfinite(terms.log_weight.max(1))
    if (impossible := terms.present & ~(has_offset & has_component)).any():
        raise InputError(
            f"The model gives row {impossible.argmax()} (counting from 0) no density in any "
            "component. Look for NaN in its offset, weights or outcome, and for a label outside "
            f"-1 to {terms.log_weight.shape[1] - 1}."
        )


def _as_prior(target: Target) -> Prior:
    """Return a `Prior` made from the first component's prior.

    It is never sampled under: it serves to rank modes, and is reported with the result.
    """
    assert isinstance(target.prior, Conjugate)
    power, scale, mean, precision = (field[0] for field in target.prior)
    p = len(scale)
    repeats = target.scales.repeats(p)
    df = repeats * power[0] - target.scales.block_size(p) - 1
    concentration = target.concentration
    if concentration is None:
        concentration = jnp.full(target.n_components, WEIGHT_CONCENTRATION)
    # A single variance has p - 1 degrees of freedom fewer than the matrix that it stands for.
    df += p - target.scales.block_size(p)
    return Prior(concentration, df, repeats * scale, mean[0], mean[1], precision)


def _compiled(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """Return the function compiled, with its results in NumPy."""
    jitted = jax.jit(function, compiler_options=COMPILE_QUICKLY)
    return lambda *arguments: jax.device_get(jitted(*arguments))
