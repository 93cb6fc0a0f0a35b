"""The updates of a learned prior, and of the components under it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, nn

from msal_numpyro.model.hierarchy import (
    POOLING_RANGE,
    SKEWNESS_PRIOR,
    VOLUME_SPREAD,
    LearnedPrior,
    expected_scale,
    freedom_of,
    group_law,
)
from msal_numpyro.model.parameters import Components, Hyperparameters
from msal_numpyro.model.variants.scales import Scales, bartlett
from msal_numpyro.numerics import streams
from msal_numpyro.numerics.linalg import cholesky, eigenvalues, solve_left, solve_right, whitening
from msal_numpyro.numerics.streams import exchangeable_steps
from msal_numpyro.sampler.moves.candidates import choose_index
from msal_numpyro.sampler.statistics import Statistics
from msal_numpyro.sampler.target import Target, log_scale_density

_CANDIDATES = 6


class Hierarchy(NamedTuple):
    """A `LearnedPrior` as the updates need it. `shared_rate` is in blocks."""

    mu_mean: Array
    mu_precision: Array
    shared_rate: Array
    floor: Array

    @property
    def draws_together(self) -> bool:
        """The shared values move with the sigmas integrated out."""
        return True

    @classmethod
    def of(cls, prior: LearnedPrior, scales: Scales) -> "Hierarchy":
        block = scales.block_shape(1, prior.n_features)[1:]
        expected = expected_scale(prior, scales).reshape(block)
        of_mu, of_scale = (whitening(matrix)[0] for matrix in (prior.mu_covariance, expected))
        rate = block[-1] * of_scale.mT @ of_scale
        return cls(prior.mu_mean, of_mu.mT @ of_mu, rate, jnp.diag(prior.floor))

    def log_density(self, target: Target, components: Components) -> Array:
        """Of each component's mu, alpha and sigma, given what they share; up to a constant."""
        alpha, shared = components.alpha, components.hyper
        assert shared is not None
        power, scale = _sigma_law(shared, target.scales, *alpha.shape[-2:])
        spread = (
            scale + self._floor(target, alpha.shape[-2]) + _outer(alpha) / shared.skewness_variance
        )
        distance = jnp.sum(self.mu_precision * _outer(components.mu - self.mu_mean), (-2, -1))
        return log_scale_density(components, power + 1, spread) - distance / 2

    def draw(
        self, stream: streams.Stream, target: Target, components: Components, statistics: Statistics
    ) -> Components:
        """The shared values; then sigma given mu, with alpha integrated out; then those two."""
        s, scales = streams.split(stream, 4), target.scales
        (size, p), counts = components.mu.shape, statistics.counts
        shared = self._draw_shared(s[0], target, components)

        # The prior of alpha is one more row of the regression.
        prior_row = jnp.concatenate(
            [jnp.zeros((size, 1)), jnp.ones((size, 1)), -components.alpha], 1
        )
        gram = statistics.gram + _outer(prior_row) / shared.skewness_variance
        of_alpha = gram[:, 1, 1, None]
        rest = gram - _outer(gram[:, 1]) / of_alpha[..., None]
        scatter = rest[:, 2:, 2:] + self._floor(target, size)

        shared = _move_pooling(s[1], shared, scales.sums(scatter), scales.block_rows(counts, p))
        power, scale = _sigma_law(shared, scales, size, p)
        power = jnp.broadcast_to(power + counts[:, None], (size, p))
        whitener = scales.draw_whitener(s[2], power, cholesky(scale + scatter))

        precision = whitener.mT @ whitener
        root = cholesky(jnp.maximum(rest[:, :1, :1], 0) * precision + self.mu_precision)
        gap = self.mu_mean - components.mu
        pull = jnp.sum(precision * rest[:, :1, 2:] + self.mu_precision * gap[:, None], -1)
        noise = streams.normal(s[3], (2, size, 1, p))
        white = solve_right(pull[:, None], root, transpose=True) + noise[0]
        mu_step = solve_right(white, root)[:, 0]
        alpha_step = (gram[:, 1, 2:] - gram[:, 1, :1] * mu_step) / of_alpha
        alpha_step += solve_right(noise[1], whitener, transpose=True)[:, 0] * lax.rsqrt(of_alpha)
        return components._replace(
            mu=components.mu + mu_step,
            alpha=components.alpha + alpha_step,
            whitener=whitener,
            hyper=shared,
        )

    def _floor(self, target: Target, size: int) -> Array:
        return target.active(size)[:, None, None] * self.floor

    def _draw_shared(
        self, stream: streams.Stream, target: Target, components: Components
    ) -> Hyperparameters:
        """The shared scale and the skewness's variance, which are conjugate."""
        s, shared, whitener = streams.split(stream, 4), components.hyper, components.whitener
        assert shared is not None
        (size, p), scales = components.mu.shape, target.scales
        active = target.active(size)
        counted = scales.pool(active) > 0
        groups, blocks, d, _ = shape = scales.block_shape(size, p)
        freedom = freedom_of(shared.pooling, d)
        precision = scales.site(whitener.mT @ whitener).reshape(shape)
        volume = (counted * jnp.exp(shared.log_volume)).reshape(groups, 1, 1, 1)
        root = cholesky(self.shared_rate + freedom * jnp.sum(volume * precision, 0))
        diagonal = jnp.broadcast_to(d + counted.sum() * freedom - jnp.arange(d), (blocks, d))
        factor = solve_right(bartlett(s[0], diagonal).mT, root)
        common = factor.mT @ factor

        # Only the priors tell the shared scale's size from the volumes', so trade the two.
        steps = jnp.array([0, 2]) * streams.normal(s[1], ()) * (d * d * blocks + groups) ** -0.5
        height = d * d * blocks * steps - jnp.exp(steps) * jnp.sum(self.shared_rate * common)
        height = height / 2 + _log_volume_prior(shared.log_volume.ravel() - steps[:, None]).sum(
            1, where=counted
        )
        step = jnp.where(streams.exponential(s[2], ()) > height[0] - height[1], steps[1], 0)

        squares = jnp.sum(
            jnp.sum(whitener * components.alpha[:, None], -1) ** 2, where=active[:, None]
        )
        mass = streams.gamma(s[3], SKEWNESS_PRIOR[0] + active.sum() * p / 2)
        return Hyperparameters(
            jnp.exp(step) * common.reshape(shared.shared_scale.shape),
            shared.pooling,
            shared.log_volume - step,
            (SKEWNESS_PRIOR[1] + squares / 2) / mass,
        )


def _move_pooling(
    stream: streams.Stream, shared: Hyperparameters, scatter: Array, rows: Array
) -> Hyperparameters:
    """The volumes and then the pooling, with the sigmas integrated out: given those, they stick."""
    s = streams.split(stream, 4)
    groups, blocks, d, _ = scatter.shape
    root = jnp.broadcast_to(cholesky(shared.shared_scale.reshape(blocks, d, d)), scatter.shape)
    relative = solve_right(solve_left(root, scatter), root, transpose=True)
    spectrum = jnp.maximum(eigenvalues(relative), 0).reshape(groups, -1)
    rows, freedom = rows[:, None], freedom_of(shared.pooling, d)

    def log_evidence(freedom: Array, log_volume: Array) -> Array:
        scale = freedom * jnp.exp(log_volume)[..., None]
        return (
            jnp.sum(freedom * jnp.log(scale) - (freedom + rows) * jnp.log(scale + spectrum), -1) / 2
        )

    reach = jnp.minimum(2 * jnp.sqrt((1 / freedom + 1 / (rows[:, 0] + 0.1)) / (blocks * d)), 1)
    volumes = shared.log_volume.ravel() + reach * exchangeable_steps(s[0], _CANDIDATES, (groups,))
    chosen, _ = choose_index(s[1], log_evidence(freedom, volumes) + _log_volume_prior(volumes))
    log_volume = volumes[chosen, jnp.arange(groups)]

    pooling = shared.pooling * jnp.exp(exchangeable_steps(s[2], _CANDIDATES, (1, 1)) * 0.8)
    half = (freedom_of(pooling, d) - jnp.arange(d)) / 2
    gammas = blocks * jnp.sum(lax.lgamma(half + rows / 2) - lax.lgamma(half), -1)
    height = jnp.sum(gammas + log_evidence(freedom_of(pooling, d), log_volume), -1, keepdims=True)
    allowed = (pooling[:, 0] >= POOLING_RANGE[0]) & (pooling[:, 0] <= POOLING_RANGE[1])
    (chosen,), _ = choose_index(s[3], jnp.where(allowed, height, -jnp.inf))
    return shared._replace(
        pooling=pooling[chosen, 0, 0], log_volume=log_volume.reshape(shared.log_volume.shape)
    )


def _sigma_law(shared: Hyperparameters, scales: Scales, size: int, p: int) -> tuple[Array, Array]:
    """The power and the scale of each component's sigma, as in `Conjugate`."""
    freedom, scale = group_law(shared, scales, size, p)
    power = (freedom + scale.shape[-1] + 1) / scales.sharers(size, p)
    return power, scales.shared_out(scale, size, p)


def _log_volume_prior(log_volume: Array) -> Array:
    return log_volume / VOLUME_SPREAD - 2 * nn.softplus(log_volume / VOLUME_SPREAD)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
