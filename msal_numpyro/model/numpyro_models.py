"""The SAL mixture as NumPyro models: with its latent variables, and with them integrated out."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers

from msal_numpyro.data import categories
from msal_numpyro.data.predictors import named_predictors
from msal_numpyro.distributions.conditional_normal import RowNormal
from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.errors import InputError
from msal_numpyro.model.learned_prior import LearnedPrior, block_prior, hyperpriors
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.prior import Prior, sigma_prior
from msal_numpyro.model.row_weights import GROUP_CONCENTRATION_RANGE
from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.model.submodels.regression import Regression
from msal_numpyro.model.variant import Variant, variant_named
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics.linalg import cholesky, invert

# Under these keys, the sites' `infer` dicts keep what a trace would otherwise lose: the
# `LearnedPrior`, the rows' groups, the table as it was given, with its names, and whether the
# offset differs between the components.
GROUPS_MARK = "groups"
LEARNED_MARK = "learned_prior"
TABLE_MARK = "table"
OFFSET_MARK = "offset_by_component"
# The site of a submodel keeps that submodel and its data under this key.
SUBMODEL_MARK = "submodel"

_Sample = Callable[[str, dist.Distribution], Array]


def sal_mixture(
    x: ArrayLike | None,
    prior: Prior | LearnedPrior,
    *,
    num_rows: int | None = None,
    covariance: str = "full",
    weights: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    labels: ArrayLike | None = None,
    rounding: ArrayLike | None = None,
    contaminated: bool = False,
    mask: ArrayLike | None = None,
    family: str = "sal",
    limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    groups: ArrayLike | None = None,
    categorical: object = None,
) -> Array:
    """State a mixture of SAL distributions, with the sites pi, sigma, mu, alpha, z, w and x.

    Args:
        x: the rows, (n, p), as an array or a frame; or None to simulate. NaN cells are missing.
        prior: a `Prior`, which also fixes the number of components; or a `LearnedPrior`, which
            adds the sites `shared_scale`, `pooling`, `log_volume` and `skewness_variance`.
        num_rows: how many rows to simulate, if `x` is None.
        covariance: "full", "tied", "diag" or "spherical". The site `sigma` then has the shape
            (G, p, p), (p, p), (G, p) or (G,).
        weights: mixing weights, (G,) or (n, G), in place of the site `pi`.
        offset: added to each row's location; broadcasts to (n, p). With three axes it broadcasts
            to (n, G, p), and each component has its own, as in a mixture of regressions.
        labels: the known component of each row, or -1.
        rounding: the resolution of each column or cell, 0 where exact. With it, or with missing
            cells, the true rows are the site `x_latent`. Under `jit`, where NaN cannot be seen,
            pass `rounding=0` for missing cells.
        contaminated: adds the sites `outlier_share`, `inflation` and `outlier`.
        mask: False for rows to leave out.
        family: "sal", in which w is Exponential(1). "gal" adds the site `tail_shape`, and w is
            Gamma(tail_shape, tail_shape). "skew_t" adds the site `degrees_of_freedom`, and w is
            InverseGamma(degrees_of_freedom / 2, degrees_of_freedom / 2). In "normal", w is 1 and
            alpha is 0.
        limits: the lower and the upper limit of each column or cell; None or NaN for none. A
            cell at or beyond one is censored, and the true rows are the site `x_latent`.
        groups: the number of each row's group, from 0; known when the model is traced. Each group
            then has its own weights `group_pi`, which are Dirichlet(`group_concentration` pi).
        categorical: a table of categories with a row for each of x's, or the names of such columns
            of the frame x; known when the model is traced. It adds the site
            `category_probabilities`, and observes the levels' indicators as `categories`.

    Returns:
        z, of shape (n,): each row's component, on which further sites may depend.
    """
    variant = variant_named(
        {"covariance": covariance, "contaminated": contaminated, "family": family}
    )
    x, columns, indicators = _categories(x, categorical)
    variant = variant._replace(submodels=(Categorical(columns),) if columns else ())
    rows = {"weights": weights, "offset": offset, "labels": labels, "mask": mask, "groups": groups}
    cells = {"rounding": rounding, "limits": limits}
    further = {Categorical.field: indicators}
    return mixture(x, prior, variant, further, num_rows=num_rows, **rows, **cells)


def mixture(
    x: ArrayLike | None,
    prior: Prior | LearnedPrior,
    variant: Variant,
    further: Mapping[str, Any],
    *,
    num_rows: int | None = None,
    weights: Any = None,
    offset: Any = 0.0,
    labels: Any = None,
    rounding: Any = None,
    mask: Any = None,
    limits: Any = None,
    groups: Any = None,
) -> Array:
    """State `sal_mixture` for any variant. `further` has its submodels' data, by their fields."""
    infer = {TABLE_MARK: x, OFFSET_MARK: jnp.ndim(offset) == 3}
    if rounding is None and (limits is not None or _has_missing_cells(x)):
        rounding = 0.0
    x, num_rows = _rows(x, num_rows, prior)
    offset = _checked_offset(offset, num_rows, prior)
    if groups is not None and weights is not None:
        raise InputError("groups= draws each group's weights around pi, so leave weights= out.")
    weights, mu, alpha, sigma, family_params = sample_parameters(prior, variant, weights, {})
    if groups is not None:
        weights = _sample_group_weights(weights, np.asarray(groups), num_rows)
    of_submodels = {}
    for one in variant.submodels:
        if len(further[one.field]) != num_rows:
            raise InputError(f"categorical has {len(further[one.field])} rows, and x {num_rows}.")
        mark = {SUBMODEL_MARK: (one, further[one.field])}
        with numpyro.plate("component", prior.n_components):
            stated = one.distribution(prior.n_features)
            of_submodels[one.site] = jnp.asarray(numpyro.sample(one.site, stated, infer=mark))

    with numpyro.plate("row", num_rows), handlers.mask(mask=True if mask is None else mask):
        z = _sample_z(weights)
        for kind in variant.observations:
            observed = None if x is None else jnp.asarray(further[kind.field])
            stated = kind.row_distribution(of_submodels[kind.site][z])
            numpyro.sample(kind.observed_site, stated, obs=observed)
        values = family_params | of_submodels | {"z": z, "mu": mu, "alpha": alpha}
        for name, distribution in variant.row_distributions(family_params, z).items():
            values[name] = jnp.asarray(numpyro.sample(name, distribution))
        row = row_distribution(variant, values, sigma, offset, further)
        if rounding is None:
            numpyro.sample("x", row, obs=x, infer=infer)
        else:
            recorded = Recorded(numpyro.sample("x_latent", row), rounding, *(limits or ()))
            numpyro.sample("x", recorded, obs=x, infer=infer)
        if labels is not None:
            known = jnp.asarray(labels)
            numpyro.factor("labels", jnp.where((known < 0) | (known == z), 0.0, -jnp.inf))
    return z


def marginal_sal_mixture(
    x: ArrayLike | None,
    prior: Prior | LearnedPrior,
    *,
    num_rows: int | None = None,
    covariance: str = "full",
    weights: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    priors: Mapping[str, dist.Distribution] | None = None,
    family: str = "sal",
) -> None:
    """State `sal_mixture` with z and w integrated out, for NUTS and SVI.

    Args:
        x: the rows, (n, p), with no missing cell; or None to simulate.
        prior, num_rows, covariance, weights, offset: as for `sal_mixture`.
        priors: distributions to replace those of any of the sites pi, sigma, mu, alpha,
            tail_shape and degrees_of_freedom. For all but pi, give that of one component.
        family: "sal"; "gal", with the site `tail_shape`; "skew_t", with `degrees_of_freedom`; or
            "normal".
    """
    if _has_missing_cells(x):
        raise InputError("x has NaN cells. Missing values need sal_mixture or fit.")
    variant = variant_named({"covariance": covariance, "family": family})
    replaced = dict(priors or {})
    sites = ["pi", "sigma", "mu", "alpha", *variant.sites]
    names = [name for name in sites if name not in variant.mixing.constants]
    if unknown := set(replaced) - set(names):
        raise InputError(f"priors may name {', '.join(names)}; got {sorted(unknown)}.")
    x, num_rows = _rows(x, num_rows, prior)
    offset = _checked_offset(offset, num_rows, prior)
    weights, mu, alpha, sigma, family_params = sample_parameters(prior, variant, weights, replaced)
    locations = mu + (offset[:, None] if offset.ndim == 2 else offset)
    components = variant.mixing.marginal(locations, alpha, sigma, family_params)
    with numpyro.plate("row", num_rows):
        numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=x)


def row_distribution(
    variant: Variant,
    values: Mapping[str, ArrayLike],
    sigma: Array,
    offset: ArrayLike,
    further: Mapping[str, Any],
) -> RowNormal:
    """Return the distribution of the true rows, given the other sites and sigma as (G, p, p)."""
    z, w, mu, alpha = (jnp.asarray(values[name]) for name in ("z", "w", "mu", "alpha"))
    of_rows = {name: jnp.asarray(values[name])[z] for name in variant.sites}
    part = variant.outliers.part_of_rows(of_rows, values.get("outlier"))
    # An outlier lies this many times as far from its location as an ordinary row would.
    outlier_scale = jnp.sqrt(jnp.atleast_1d(part.inflation))
    if jnp.ndim(offset) == 3:
        offset = jnp.asarray(offset)[jnp.arange(len(z)), z]
    if Regression.field in further:
        slopes = jnp.asarray(values[Regression.site])[z]
        offset = offset + jnp.einsum("nk,nkp->np", further[Regression.field], slopes)
    mean = offset + mu[z] + (outlier_scale * w)[..., None] * alpha[z]
    return RowNormal(mean, outlier_scale * jnp.sqrt(w), sigma, z)


def sample_parameters(
    prior: Prior | LearnedPrior,
    variant: Variant,
    weights: ArrayLike | None,
    replaced: Mapping[str, dist.Distribution],
) -> tuple[Array, Array, Array, Array, dict[str, Array]]:
    """State the prior, with the `replaced` distributions at some of its sites.

    Returns:
        The weights, mu, alpha, sigma as (G, p, p), and the variant's own parameters by name.
    """

    def sample(name: str, default: dist.Distribution) -> Array:
        chosen = replaced.get(name, variant.mixing.site_prior(name, default))
        if chosen.event_shape != default.event_shape:
            raise InputError(
                f"priors[{name!r}] needs the event shape {default.event_shape}, and has "
                f"{chosen.event_shape}. For independent entries, use .expand(shape).to_event()."
            )
        return jnp.asarray(numpyro.sample(name, chosen))

    prior = type(prior)(*(jnp.asarray(field) * 1.0 for field in prior))
    if weights is None:
        weights = sample("pi", dist.Dirichlet(prior.weight_concentration))
    components = numpyro.plate("component", prior.n_components)
    with components:
        family_params = {name: sample(name, default) for name, default in variant.priors().items()}
    if isinstance(prior, LearnedPrior):
        spread = jnp.asarray(variant.mixing.spread(family_params))[..., None]
        parameters = _learned(prior, variant.scales, spread, components, sample)
    else:
        parameters = _conjugate(prior, variant.scales, components, sample)
    return jnp.asarray(weights), *parameters, family_params


def _conjugate(
    prior: Prior, scales: Scales, components: numpyro.plate, sample: _Sample
) -> tuple[Array, Array, Array]:
    """State the sites of a `Prior`, and return mu, alpha and sigma as (G, p, p)."""
    with components if scales.per_component else nullcontext():
        site = sample("sigma", scales.inverse_wishart(*sigma_prior(prior, scales)))
    sigma = scales.matrices(site, prior.n_components, prior.n_features)

    # The matrix normal prior of (mu, alpha) is stated as that of mu, and that of alpha given mu.
    (of_mu, cross), (_, of_alpha) = prior.precision
    root = cholesky((sigma + sigma.mT) / 2)
    with components:
        mu_root = root / jnp.sqrt(of_mu - cross**2 / of_alpha)
        mu = sample("mu", dist.MultivariateNormal(prior.mu_mean, scale_tril=mu_root))
        mean = prior.alpha_mean - cross / of_alpha * (mu - prior.mu_mean)
        alpha = sample("alpha", dist.MultivariateNormal(mean, scale_tril=root / jnp.sqrt(of_alpha)))
    return mu, alpha, sigma


def _learned(
    prior: LearnedPrior,
    scales: Scales,
    spread: Array,
    components: numpyro.plate,
    sample: _Sample,
) -> tuple[Array, Array, Array]:
    """State the sites of a `LearnedPrior`, and return mu, alpha and sigma as (G, p, p)."""
    shape = prior.n_components, prior.n_features
    priors = hyperpriors(prior, scales)
    # The mark lets `SALGibbs` tell these sites from a user's own of the same names.
    shared_scale = numpyro.sample("shared_scale", priors.shared_scale, infer={LEARNED_MARK: prior})
    pooling = sample("pooling", priors.pooling)
    variance = sample("skewness_variance", priors.skewness_variance)
    with components if scales.per_component else nullcontext():
        log_volume = sample("log_volume", priors.log_volume)
        hyper = Hyperparameters(jnp.asarray(shared_scale), pooling, log_volume, variance)
        df, scale = block_prior(hyper, scales, *shape)
        site = sample("sigma", scales.inverse_wishart(df, scale.reshape(scales.shape(*shape))))
    sigma = scales.matrices(site, *shape)
    root = cholesky((sigma + sigma.mT) / 2)
    # This is -tr(diag(floor) / sigma) / 2, summed over the components.
    numpyro.factor("floor", -jnp.sum(invert(root) ** 2 * prior.floor) / 2)
    with components:
        alpha_root = jnp.sqrt(variance) / spread[..., None] * root
        alpha = sample("alpha", dist.MultivariateNormal(jnp.zeros(shape[1]), scale_tril=alpha_root))
        mean = prior.mu_mean - (1 - spread) * alpha
        return sample("mu", dist.MultivariateNormal(mean, prior.mu_covariance)), alpha, sigma


def _sample_group_weights(pi: Array, groups: np.ndarray, num_rows: int) -> Array:
    """State the weights of each group, and return those of each row, (n, G)."""
    if groups.shape != (num_rows,) or groups.dtype.kind not in "iu" or groups.min() < 0:
        raise InputError(f"groups must be {num_rows} whole numbers from 0; got {groups!r:.60}.")
    prior = dist.LogUniform(*GROUP_CONCENTRATION_RANGE)
    around_pi = dist.Dirichlet(numpyro.sample("group_concentration", prior) * pi)
    mark = {GROUPS_MARK: jnp.asarray(groups, jnp.int32)}
    with numpyro.plate("group", int(groups.max()) + 1):
        return jnp.asarray(numpyro.sample("group_pi", around_pi, infer=mark))[groups]


def _sample_z(weights: Array) -> Array:
    try:
        return jnp.asarray(numpyro.sample("z", dist.Categorical(weights)))
    except AssertionError:  # This is all that NumPyro says of a missing random key.
        raise InputError(
            "The site 'z' has neither a value nor a random key. SALGibbs does not keep z and w, so "
            "ArviZ and NumPyro cannot work out the pointwise log-likelihood from its draws. Use "
            "msal_numpyro.to_arviz(mcmc, log_likelihood=True), or give NumPyro "
            "marginal_sal_mixture in place of sal_mixture. Both integrate them out."
        ) from None


def _categories(x: Any, given: Any) -> tuple[Any, categories.Columns, np.ndarray | None]:
    """Return x without any columns that `categorical` names, and the columns that it gives."""
    if given is None:
        return x, (), None
    if names := named_predictors(given):
        if absent := [name for name in names if name not in getattr(x, "columns", ())]:
            raise InputError(f"categorical names {absent}, which are not columns of a frame x.")
        given = x[names]
        x = x.drop(columns=names)
    frame = pd.DataFrame(given)
    values = [frame.iloc[:, j] for j in range(frame.shape[1])]
    width = np.shape(x)[1] if np.ndim(x) == 2 else 1
    found = map(categories.CategoricalColumn.of, values, count(width))
    # New rows may all lack a column, whose distribution still needs a level.
    columns = tuple(one._replace(levels=one.levels or ("",)) for one in found)
    return x, columns, categories.indicators_of(columns, values)


def _rows(
    x: ArrayLike | None, num_rows: int | None, prior: Prior | LearnedPrior
) -> tuple[Array | None, int]:
    """Return the table as a matrix of floats, if there is one, and the number of rows."""
    if not isinstance(prior, Prior | LearnedPrior):
        raise InputError(
            "prior must be a Prior or a LearnedPrior, such as Prior.from_data(x, 2); "
            f"got {prior!r:.60}."
        )
    if x is None:
        if num_rows is None:
            raise InputError("Without x, give num_rows: how many rows to simulate.")
        return None, num_rows
    x = jnp.asarray(x if isinstance(x, jax.Array) else np.asarray(x)) * 1.0
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.shape[1] != prior.n_features:
        raise InputError(f"The prior is for {prior.n_features} columns; x has shape {x.shape}.")
    return x, len(x)


def _checked_offset(offset: ArrayLike, num_rows: int, prior: Prior | LearnedPrior) -> Array:
    """Return an offset for each component as (n, G, p), and any other as it is."""
    offset = jnp.asarray(offset if isinstance(offset, jax.Array) else np.asarray(offset))
    shapes = (num_rows, prior.n_features), (num_rows, prior.n_components, prior.n_features)
    try:
        by_row = jnp.broadcast_to(offset, shapes[offset.ndim > 2])
    except ValueError:
        raise InputError(
            f"offset has the shape {offset.shape}. It must broadcast to {shapes[0]} or, for each "
            f"component to have its own, to {shapes[1]}."
        ) from None
    return by_row if offset.ndim == 3 else offset


def _has_missing_cells(x: ArrayLike | None) -> bool:
    if x is None or isinstance(x, jax.core.Tracer):
        return False
    return bool(np.isnan(np.asarray(x, float)).any())
