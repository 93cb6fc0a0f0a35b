"""The normal distribution of the rows, given z and w."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import MultivariateNormal
from numpyro.distributions.util import validate_sample

from msal_numpyro.numerics.linalg import cholesky, whitening


class RowNormal(MultivariateNormal):
    """Row i is normal with mean `loc[i]` and covariance `factor[i]^2 sigma[z[i]]`.

    Its density inverts G matrices, where NumPyro's would solve a system for each row. That is
    faster, and avoids the deadlock that `numerics/linalg.py` describes.
    """

    pytree_data_fields = ("whitener", "log_root_det")

    def __init__(self, loc: Array, factor: Array, sigma: Array, z: ArrayLike) -> None:
        whitener, log_root_det = whitening(sigma)
        self.whitener = whitener[z] / factor[..., None, None]
        self.log_root_det = log_root_det[z] + loc.shape[-1] * jnp.log(factor)
        super().__init__(loc, scale_tril=factor[..., None, None] * cholesky(sigma)[z])

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        white = jnp.sum(self.whitener * (value - self.loc)[..., None, :], -1)
        return -jnp.sum(white**2 + math.log(2 * math.pi), -1) / 2 - self.log_root_det
