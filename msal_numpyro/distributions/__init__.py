"""The distribution of a row in each family, and the GIG, for use in any NumPyro model."""

from msal_numpyro.distributions.gig import GeneralizedInverseGaussian
from msal_numpyro.distributions.laplace import (
    GeneralizedAsymmetricLaplace,
    ShiftedAsymmetricLaplace,
)
from msal_numpyro.distributions.skew_t import SkewT
from msal_numpyro.numerics.bessel import log_bessel_k
from msal_numpyro.numerics.numpyro_internals import rebind_submodules

__all__ = [
    "GeneralizedAsymmetricLaplace",
    "GeneralizedInverseGaussian",
    "ShiftedAsymmetricLaplace",
    "SkewT",
    "log_bessel_k",
]

rebind_submodules()
