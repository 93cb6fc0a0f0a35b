"""The SAL and GIG distributions, for use in any NumPyro model."""

from msal_numpyro.distributions.gig import GeneralizedInverseGaussian
from msal_numpyro.distributions.sal import ShiftedAsymmetricLaplace
from msal_numpyro.numerics.bessel import log_bessel_k
from msal_numpyro.numerics.numpyro_internals import rebind_submodules

__all__ = ["GeneralizedInverseGaussian", "ShiftedAsymmetricLaplace", "log_bessel_k"]

rebind_submodules()
