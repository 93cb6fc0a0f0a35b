"""The updates of a learned prior's own parameters.

Within the sampler `shared_scale` is always a full matrix, and `log_volume` a vector with one entry
for each distinct sigma. The model's sites hold them in the shapes that their structure needs.
"""

import jax.numpy as jnp
from jax import Array, lax, nn

from msal_numpyro.model.learned_prior import (
    VOLUME_SPREAD,
    degrees_of_freedom_of,
    log_skewness_prior,
)
from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.metropolis import accepts, random_walk, symmetric_step
from msal_numpyro.sampler.target import Statistics, Target, fill, item

# A Metropolis step of the skewness variance costs almost nothing, so a sweep takes several.
_SKEWNESS_STEPS = 4
# A round is one step of the volumes and one of the pooling. It factors each sigma's scale twice.
_POOLING_ROUNDS = 2


def draw_shared_scale(
    stream: streams.Stream, target: Target, components: Components, prior_rate: Array
) -> Hyperparameters:
    """Draw the shared scale from its Wishart conditional, then rescale it against the volumes."""
    wishart_stream, step_stream, test_stream = streams.split(stream, 3)
    hyper = components.hyper
    assert hyper is not None
    p = target.columns.n_features
    d = target.scales.block_size(p)
    repeats = target.scales.repeats(p)
    nu = degrees_of_freedom_of(hyper.pooling, d)

    def add_precision(g: Array, rate: Array) -> Array:
        whitener = item(components.whitener, g)
        return rate + nu * jnp.exp(item(hyper.log_volume, g)) * (whitener.T @ whitener)

    rate = lax.fori_loop(0, target.n_sigmas, add_precision, prior_rate)
    power = (target.n_sigmas * nu + 2 * d + 1) / repeats
    # The shared scale's inverse is inverse Wishart, so it can be drawn as a sigma is.
    factor = target.scales.draw_whitener(wishart_stream, power, rate / repeats, target.columns)
    shared_scale = factor.T @ factor

    # Multiplying the shared scale by exp(step) and dividing every volume by it changes only their
    # own priors. The Wishart's determinant and the Jacobian give exp(power_of_size * step).
    power_of_size = d * p / repeats / 2
    step = symmetric_step(step_stream) / jnp.sqrt(power_of_size + target.n_sigmas)
    trace = target.columns.trace_of_product(prior_rate, shared_scale) / repeats
    of_volumes = _log_volume_prior(hyper.log_volume - step) - _log_volume_prior(hyper.log_volume)
    log_ratio = (
        power_of_size * step - jnp.expm1(step) * trace / 2 + target.of_sigmas(of_volumes).sum()
    )
    step = jnp.where(accepts(test_stream, log_ratio), step, 0)
    return hyper._replace(
        shared_scale=target.columns.padded(jnp.exp(step) * shared_scale),
        log_volume=hyper.log_volume - target.of_sigmas(jnp.full_like(hyper.log_volume, step)),
    )


def move_skewness_variance(
    stream: streams.Stream,
    target: Target,
    components: Components,
    statistics: Statistics,
    spread: Array,
    free_skewness: Array,
) -> Array:
    """Return the skewness variance after a few Metropolis steps of its logarithm.

    The alphas are integrated out. Given them, a small variance and small alphas would keep each
    other small.
    """
    assert components.hyper is not None
    p = target.columns.n_features
    # Given w, a component's rows estimate its alpha as `score / information`.
    information = statistics.gram[:, 1, 1]
    score = statistics.gram[:, 1, 2:] + information[:, None] * components.alpha
    white_score = jnp.sum(components.whitener * score[:, None], -1)
    squares = jnp.sum(white_score**2, -1) / spread**2
    information /= spread**2

    def log_density(log_variance: Array) -> Array:
        variance = jnp.exp(log_variance)
        widening = 1 + information * variance
        of_rows = jnp.sum(squares * variance / widening - p * jnp.log(widening)) / 2
        return of_rows + log_skewness_prior(log_variance, free_skewness)

    start = jnp.log(components.hyper.skewness_variance)
    step_size = 4 / jnp.sqrt(1.0 + target.n_components * p)
    return jnp.exp(random_walk(stream, log_density, start, step_size, _SKEWNESS_STEPS))


def move_pooling_and_volumes(
    stream: streams.Stream,
    target: Target,
    hyper: Hyperparameters,
    max_pooling: Array,
    scatter: Array,
    counts: Array,
) -> Hyperparameters:
    """Take Metropolis steps of the log volumes and of the log pooling, in turn.

    The sigmas are integrated out, since given those neither would move far. `scatter` and `counts`
    are each distinct sigma's sums of squares and its number of rows.
    """
    scales = target.scales
    columns = target.columns
    p = columns.n_features
    d = scales.block_size(p)
    repeats = scales.repeats(p)
    shared_log_det = columns.log_det(hyper.shared_scale)

    def log_constant(df: Array, log_det: Array) -> Array:
        """Return the log normalising constant of an inverse Wishart with a scale of this size."""
        return (df * log_det / 2 - columns.log_multivariate_gamma(df / 2, d)) / repeats

    def log_posterior(pooling: Array, log_volume: Array) -> Array:
        """Return each sigma's term: the marginal likelihood of its rows, and its volume's prior."""
        nu = degrees_of_freedom_of(pooling, d)
        # A sigma's prior scale is this multiple of the shared scale.
        multiples = nu * jnp.exp(log_volume) / repeats

        def of_sigma(g: Array) -> Array:
            # This is the ratio of the inverse Wishart's normalising constants, before and after
            # the rows.
            count, multiple = item((counts, multiples), g)
            prior_log_det = p * jnp.log(multiple) + shared_log_det
            posterior_scale = multiple * hyper.shared_scale + scales.project(
                item(scatter, g), columns
            )
            before = log_constant(nu, prior_log_det)
            after = log_constant(nu + repeats * count, columns.log_det(posterior_scale))
            return before - after

        log_likelihood = fill(target.n_sigmas, of_sigma, jnp.zeros_like(counts))
        return log_likelihood + _log_volume_prior(log_volume)

    State = tuple[Array, Array, Array]

    def step(number: Array, state: State) -> State:
        # Step 0 only evaluates the start. Odd steps move the volumes, and even ones the pooling.
        pooling, log_volume, density = state
        step_stream, test_stream = streams.split(streams.branch(stream, number), 2)
        of_volumes = number % 2 == 1
        steps = (number > 0) * symmetric_step(step_stream, counts.shape)
        # A log volume's posterior variance is about twice this. It sets only the step size.
        variance = (
            (1 / degrees_of_freedom_of(pooling, d) + 1 / (repeats * counts + 0.1)) * repeats / p
        )
        new_volume = log_volume + of_volumes * jnp.minimum(2.5 * jnp.sqrt(variance), 1) * steps
        new_pooling = pooling * jnp.exp(jnp.where(of_volumes, 0, steps[0] * 2 / (1.0 + d) ** 0.75))
        proposed = log_posterior(new_pooling, new_volume)
        allowed = (new_pooling >= 1) & (new_pooling <= max_pooling)
        # Given the pooling the volumes are independent, so each has its own test. The pooling has
        # one test, of the sum over the sigmas, whose outcome is `accept[0]`.
        gain = proposed - density
        accept = accepts(test_stream, jnp.where(of_volumes, gain, target.of_sigmas(gain).sum()))
        accept = (jnp.where(of_volumes, target.of_sigmas(accept), accept[0] & allowed)) | (
            number == 0
        )
        return (
            jnp.where(accept[0], new_pooling, pooling),
            jnp.where(accept, new_volume, log_volume),
            jnp.where(accept, proposed, density),
        )

    start = hyper.pooling, hyper.log_volume, jnp.zeros_like(counts)
    pooling, log_volume, _ = lax.fori_loop(0, 2 * _POOLING_ROUNDS + 1, step, start)
    return hyper._replace(pooling=pooling, log_volume=log_volume)


def _log_volume_prior(log_volume: Array) -> Array:
    """Return the logistic log density, up to a constant."""
    return log_volume / VOLUME_SPREAD - 2 * nn.softplus(log_volume / VOLUME_SPREAD)
