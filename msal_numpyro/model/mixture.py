"""The SAL mixture as NumPyro models: with its latent variables, and with them integrated out."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers

from msal_numpyro.distributions.recorded import Recorded
from msal_numpyro.distributions.rows import RowNormal
from msal_numpyro.errors import InputError
from msal_numpyro.model.hierarchy import LearnedPrior, block_prior, hyperpriors
from msal_numpyro.model.parameters import Hyperparameters
from msal_numpyro.model.prior import Prior, sigma_prior
from msal_numpyro.model.variant import Variant, variant_named
from msal_numpyro.model.variants.scales import DEFAULT_SCALES, Scales
from msal_numpyro.numerics.linalg import cholesky, invert

LEARNED_MARK = "learned_prior"


def sal_mixture(
    x: ArrayLike | None,
    prior: Prior | LearnedPrior,
    *,
    num_rows: int | None = None,
    covariance: str = DEFAULT_SCALES,
    weights: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    labels: ArrayLike | None = None,
    rounding: ArrayLike | None = None,
    contaminated: bool = False,
    mask: ArrayLike | None = None,
    family: str = "sal",
    limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Array:
    """A mixture of SAL distributions, with sites pi, sigma, mu, alpha, z, w and x. Returns z.

    Args:
        x: the rows, (n, p), or None to simulate `num_rows` of them. NaN cells are missing.
        prior: a `Prior`, which also fixes the number of components; or a `LearnedPrior`, which
            adds the sites `shared_scale`, `pooling`, `log_volume` and `skewness_variance`.
        covariance: "full", "tied", "diag" or "spherical". The site `sigma` then has the shape
            (G, p, p), (p, p), (G, p) or (G,).
        weights: mixing weights, (G,) or (n, G), in place of the site `pi`.
        offset: added to each row's apex; broadcasts to (n, p).
        labels: the known component of each row, or -1.
        rounding: the resolution of each column or cell, 0 where exact. With it, or with missing
            cells, the true rows are the site `x_latent`. Under `jit`, where NaN cannot be seen,
            pass `rounding=0` for missing cells.
        contaminated: adds the sites `outlier_share`, `inflation` and `outlier`.
        mask: False for rows to leave out.
        family: "gal" adds the site `tail_shape`, and lets w be Gamma(tail_shape, tail_shape).
        limits: the lower and the upper limit of each column or cell; None or NaN for none. A
            cell at or beyond one is censored, and the true rows are the site `x_latent`.
    """
    if rounding is None and (limits is not None or _has_missing_cells(x)):
        rounding = 0.0
    x, num_rows = _rows(x, num_rows, prior)
    variant = variant_named(
        {"covariance": covariance, "contaminated": contaminated, "family": family}
    )
    weights, mu, alpha, sigma, own = sample_parameters(prior, variant, weights, {})

    with numpyro.plate("row", num_rows), handlers.mask(mask=True if mask is None else mask):
        z = _sample_z(weights)
        own |= {
            name: numpyro.sample(name, fn)
            for name, fn in variant.row_distributions(own, jnp.asarray(z)).items()
        }
        row = row_law(variant, own | {"z": z, "mu": mu, "alpha": alpha}, sigma, offset)
        if rounding is None:
            numpyro.sample("x", row, obs=x)
        else:
            numpyro.sample(
                "x", Recorded(numpyro.sample("x_latent", row), rounding, *(limits or ())), obs=x
            )
        if labels is not None:
            known = jnp.asarray(labels)
            numpyro.factor("labels", jnp.where((known < 0) | (known == z), 0.0, -jnp.inf))
    return z


def marginal_sal_mixture(
    x: ArrayLike | None,
    prior: Prior | LearnedPrior,
    *,
    num_rows: int | None = None,
    covariance: str = DEFAULT_SCALES,
    weights: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    priors: Mapping[str, dist.Distribution] | None = None,
    family: str = "sal",
) -> None:
    """`sal_mixture` with z and w integrated out, for NUTS and SVI.

    `priors` replaces the law of any of the sites pi, sigma, mu, alpha and tail_shape; for all
    but pi, give the law of one component.
    """
    if _has_missing_cells(x):
        raise InputError("x has NaN cells. Missing values need sal_mixture or fit.")
    variant = variant_named({"covariance": covariance, "family": family})
    laws, names = dict(priors or {}), ["pi", "sigma", "mu", "alpha", *variant.sites]
    if unknown := set(laws) - set(names):
        raise InputError(f"priors may name {', '.join(names)}; got {sorted(unknown)}.")
    x, num_rows = _rows(x, num_rows, prior)
    weights, mu, alpha, sigma, own = sample_parameters(prior, variant, weights, laws)
    apex = mu + jnp.expand_dims(offset, -2) if jnp.ndim(offset) else mu + offset
    components = variant.mixing.marginal(apex, alpha, sigma, own)
    with numpyro.plate("row", num_rows):
        numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=x)


def row_law(variant: Variant, values: dict[str, Any], sigma: Array, offset: Any) -> RowNormal:
    """Of the true rows, given all other sites."""
    z, w = values["z"], values["w"]
    of_rows = {name: jnp.asarray(values[name])[z] for name in variant.sites}
    part = variant.outliers.part_of_rows(of_rows, values.get("outlier"))
    stretch = jnp.sqrt(jnp.atleast_1d(part.inflation))
    mean = offset + values["mu"][z] + (stretch * w)[..., None] * values["alpha"][z]
    return RowNormal(mean, stretch * jnp.sqrt(w), sigma, z)  # covariance stretch^2 w sigma[z]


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
        chosen = replaced.get(name, default)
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
        own = {name: sample(name, default) for name, default in variant.priors().items()}
    if isinstance(prior, LearnedPrior):
        spread = jnp.asarray(variant.mixing.spread(own))[..., None]
        parameters = _learned(prior, variant.scales, spread, components, sample)
    else:
        parameters = _conjugate(prior, variant.scales, components, sample)
    return jnp.asarray(weights), *parameters, own


def _conjugate(
    prior: Prior, scales: Scales, components: numpyro.plate, sample: Callable[..., Array]
) -> tuple[Array, Array, Array]:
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
    sample: Callable[..., Array],
) -> tuple[Array, Array, Array]:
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
    numpyro.factor("floor", -jnp.sum(invert(root) ** 2 * prior.floor) / 2)
    with components:
        alpha_root = jnp.sqrt(variance) / spread[..., None] * root
        alpha = sample("alpha", dist.MultivariateNormal(jnp.zeros(shape[1]), scale_tril=alpha_root))
        mean = prior.mu_mean - (1 - spread) * alpha
        return sample("mu", dist.MultivariateNormal(mean, prior.mu_covariance)), alpha, sigma


def _sample_z(weights: Array) -> Any:
    try:
        return numpyro.sample("z", dist.Categorical(weights))
    except AssertionError:  # all that NumPyro says of a missing key
        raise InputError(
            "The site 'z' has neither a value nor a random key. SALGibbs does not keep z and w, so "
            "ArviZ and NumPyro cannot work out the pointwise log-likelihood from its draws. Use "
            "msal_numpyro.to_arviz(mcmc, log_likelihood=True), which integrates them out."
        ) from None


def _rows(x: Any, num_rows: int | None, prior: Any) -> tuple[Array | None, int]:
    if x is None:
        if num_rows is None:
            raise InputError("Without x, give num_rows: how many rows to simulate.")
        return None, num_rows
    x = jnp.asarray(x if isinstance(x, jax.Array) else np.asarray(x)) * 1.0
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.shape[1] != prior.n_features:
        raise InputError(f"The prior is for {prior.n_features} columns; x has shape {x.shape}.")
    return x, len(x)


def _has_missing_cells(x: Any) -> bool:
    if x is None or isinstance(x, jax.core.Tracer):
        return False
    return bool(np.isnan(np.asarray(x, float)).any())
