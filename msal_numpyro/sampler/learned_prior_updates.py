"""The update of the components under a learned prior, given z and w."""

from typing import NamedTuple

import jax.numpy as jnp

from msal_numpyro.model.learned_prior import LearnedPrior, degrees_of_freedom_of
from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.model.variants.scales import Scales
from msal_numpyro.numerics import Array, streams
from msal_numpyro.numerics.component_density import functions_for
from msal_numpyro.numerics.triangular import solve_right
from msal_numpyro.sampler import hyperparameters
from msal_numpyro.sampler.conjugate import log_scale_density
from msal_numpyro.sampler.statistics import eliminated, outer
from msal_numpyro.sampler.target import Statistics, Target, item, one_of


class Hierarchy(NamedTuple):
    """A `LearnedPrior` as the updates need it.

    Attributes:
        mu_mean, mu_precision: of the normal prior of each location.
        shared_rate: (p, p), the inverse of the scale of the shared scale's Wishart prior.
        floor, max_pooling, free_skewness: as in `LearnedPrior`.
    """

    mu_mean: Array
    mu_precision: Array
    shared_rate: Array
    floor: Array
    max_pooling: Array
    free_skewness: Array

    @classmethod
    def of(cls, prior: LearnedPrior, scales: Scales) -> "Hierarchy":
        """Convert a prior, in NumPy or JAX."""
        inverse = functions_for(prior.scale_matrix).xp.linalg.inv
        p = prior.n_features
        expected = scales.matrix(scales.one_site(prior.scale_matrix), p)
        rate = scales.block_size(p) * inverse(expected)
        mu_precision = inverse(prior.mu_covariance)
        return cls(
            prior.mu_mean, mu_precision, rate, prior.floor, prior.max_pooling, prior.free_skewness
        )

    def intercept_at(self, spread: Array) -> Array:
        """Return the c for which this prior is normal in `mu + c alpha`."""
        return 1 - spread

    def log_density(self, target: Target, component: Components, g: Array) -> Array:
        hyper = component.hyper
        assert hyper is not None
        spread = target.variant.mixing.spread(component.family_params)
        # A sigma that several components share has its prior divided equally among them.
        fraction = target.n_sigmas / target.n_components
        power, scale = _sigma_prior(target, hyper, g)
        of_alpha = outer(spread * component.alpha) / hyper.skewness_variance
        scale = fraction * scale + jnp.diag(self.floor) + of_alpha
        gap = component.mu + self.intercept_at(spread) * component.alpha - self.mu_mean
        # The normal density of alpha adds 1 to the power, and the term in the spread.
        return (
            log_scale_density(component.whitener, fraction * power + 1, scale)
            + target.columns.n_features * jnp.log(spread)
            - jnp.sum(self.mu_precision * outer(gap)) / 2
        )

    def draw(
        self, stream: streams.Stream, target: Target, components: Components, statistics: Statistics
    ) -> Components:
        """Take one scan of a partially collapsed Gibbs sampler.

        A component's intercept is `mu + c alpha`, with c from `intercept_at`. The order matters,
        because whatever a step integrates out must be drawn again before it is conditioned on:

        1. the shared scale, given the sigmas;
        2. the skewness variance, with the alphas integrated out, as they are until step 6;
        3. the pooling and the volumes, with the sigmas integrated out too;
        4. each sigma, given the intercepts;
        5. each intercept, given its sigma;
        6. each alpha, given both.
        """
        scale_stream, variance_stream, pooling_stream = streams.split(stream, 3)
        sigma_stream, location_stream = streams.split(streams.branch(stream, 3), 2)
        ones = jnp.ones_like(statistics.counts)
        spread = target.variant.mixing.spread(components.family_params) * ones
        hyper = hyperparameters.draw_shared_scale(
            scale_stream, target, components, self.shared_rate
        )
        variance = hyperparameters.move_skewness_variance(
            variance_stream, target, components, statistics, spread, self.free_skewness
        )

        # The regression is of the residuals, so its coefficients are steps from the present values.
        # The prior of alpha enters it as one more row, with regressors (0, 1) and response -alpha.
        prior_row = jnp.column_stack([0 * ones, ones, -components.alpha])
        gram = statistics.gram + outer(prior_row) * (spread**2 / variance)[:, None, None]
        without_alpha = eliminated(gram, 1)
        scatter = without_alpha[:, 2:, 2:] + jnp.diag(self.floor)
        scatter = target.scales.pool(target.masked(scatter))
        counts = target.scales.pool(statistics.counts)
        hyper = hyper._replace(skewness_variance=variance)
        hyper = hyperparameters.move_pooling_and_volumes(
            pooling_stream, target, hyper, self.max_pooling, scatter, counts
        )

        def draw_one(g: Array) -> Components:
            component = one_of(components._replace(hyper=None), g)
            power, scale = _sigma_prior(target, hyper, g)
            whitener = target.scales.draw_whitener(
                streams.branch(sigma_stream, target.sigma_of(g)),
                power + item(counts, target.sigma_of(g)),
                scale + item(scatter, target.sigma_of(g)),
                target.columns,
            )
            noise = target.columns.normal(streams.branch(location_stream, g), 2, 1)

            # The intercept's step is normal. A row of a Gram matrix holds the products with the
            # two regressors, and then those with the residuals.
            c = self.intercept_at(item(spread, g))
            of_intercept = item(without_alpha, g)[0]
            precision = whitener.T @ whitener
            gap = self.mu_mean - component.mu - c * component.alpha
            information = jnp.sum(precision * of_intercept[2:] + self.mu_precision * gap, 1)
            weight = jnp.maximum(of_intercept[0], 0)  # Rounding error could make it negative.
            root = target.columns.cholesky(weight * precision + self.mu_precision)
            white = solve_right(information[None], root, transpose=True) + noise[0]
            intercept_step = solve_right(white, root)[0]

            of_alpha = item(gram, g)[1]
            alpha_step = (of_alpha[2:] - of_alpha[0] * intercept_step) / of_alpha[1]
            alpha_step += solve_right(noise[1], whitener, transpose=True)[0] / jnp.sqrt(of_alpha[1])
            return component._replace(
                mu=component.mu + intercept_step - c * alpha_step,
                alpha=component.alpha + alpha_step,
                whitener=whitener,
            )

        drawn = target.for_components(draw_one, components._replace(hyper=None))
        return drawn._replace(hyper=hyper)


def _sigma_prior(target: Target, hyper: Hyperparameters, g: Array) -> tuple[Array, Array]:
    """Return the power and the scale of component g's sigma, in the form of `log_scale_density`."""
    d = target.scales.block_size(target.columns.n_features)
    repeats = target.scales.repeats(target.columns.n_features)
    nu = degrees_of_freedom_of(hyper.pooling, d)
    volume = jnp.exp(item(hyper.log_volume, target.sigma_of(g)))
    return (nu + d + 1) / repeats, nu * volume / repeats * hyper.shared_scale
