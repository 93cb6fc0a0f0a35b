import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msal_numpyro.distributions import log_bessel_k
from msal_numpyro.numerics.bessel_one_order import (
    log_k_of_half_integer_order,
    log_k_of_order_zero_or_half,
    log_k_of_real_order,
)
from msal_numpyro.numerics.component_density import log_scaled_bessel_k
from msal_numpyro.numerics.elementary import log, log_gamma

pytestmark = pytest.mark.usefixtures("x64")

ARGUMENTS = np.r_[np.logspace(-150, -3, 12), np.logspace(-2, 6, 41), 1.999999, 2.0, 2.000001]


def reference(order, x):
    with mpmath.workdps(30):
        return np.array([float(mpmath.log(mpmath.besselk(order, mpmath.mpf(v)))) for v in x])


def error(value, truth):
    return np.max(np.abs(np.asarray(value) - truth) / np.maximum(np.abs(truth), 1))


@pytest.mark.parametrize(
    "p",
    [p if p in (1, 2, 5, 200) else pytest.param(p, marks=pytest.mark.slow) for p in range(1, 201)],
)
def test_fast_path_matches_mpmath(p):
    order = 1 - p / 2
    assert error(log_bessel_k(order, ARGUMENTS), reference(order, ARGUMENTS)) < 1e-12


@pytest.mark.parametrize("order", [0, 0.5, -0.5, -1, -1.5, -4, -24.5, -99])
def test_a_half_integer_order_given_at_run_time_matches_mpmath(order):
    found = log_k_of_half_integer_order(np.float64(order), ARGUMENTS)
    assert error(found, reference(order, ARGUMENTS)) < 1e-12


@pytest.mark.parametrize("order", [0, 0.5, -0.5])
def test_a_low_order_given_at_run_time_matches_mpmath(order):
    found = log_k_of_order_zero_or_half(np.float64(order), ARGUMENTS)
    assert error(found, reference(order, ARGUMENTS)) < 1e-12


# The method changes at each half-integer, and again at 12.
@pytest.mark.parametrize("order", [0, 1e-9, -0.49, 0.5, 0.51, 1.5, -7.25, 11.99, 12.01, -60.6])
def test_a_real_order_given_at_run_time_matches_mpmath(order):
    found = log_k_of_real_order(np.float64(order), ARGUMENTS)
    assert error(found, reference(order, ARGUMENTS)) < 1e-11


@pytest.mark.parametrize(
    "order", [0.5, *(pytest.param(v, marks=pytest.mark.slow) for v in (0, 1, 4.5, 24, 0.3, -7.25))]
)
def test_derivative_matches_mpmath(order):
    x = np.array([1e-100, 1e-3, 0.7, 2.0, 9.0, 400.0])
    slope = jax.vmap(jax.grad(lambda v: log_bessel_k(order, v)))(x)
    k = mpmath.besselk
    truth = [float(-(k(order - 1, v) + k(order + 1, v)) / (2 * k(order, v))) for v in x]
    np.testing.assert_allclose(slope, truth, rtol=1e-10)


@pytest.mark.slow
def test_second_derivative_solves_the_bessel_equation():
    first = jax.grad(lambda v: log_bessel_k(1, v))
    x = jnp.array([0.3, 2.0, 7.0])
    slope, curvature = jax.vmap(first)(x), jax.vmap(jax.grad(first))(x)
    np.testing.assert_allclose(x**2 * (curvature + slope**2) + x * slope, x**2 + 1, rtol=1e-9)


@pytest.mark.integration
def test_general_orders_match_mpmath():
    for order in (0.001, 0.3, 0.49, 0.51, -7.25, 11.49, 11.99, 12.01, 120.6):
        truth, in_numpy = (
            reference(order, ARGUMENTS),
            log_scaled_bessel_k(np.array(order), ARGUMENTS),
        )
        assert error(log_bessel_k(order, ARGUMENTS), truth) < 1e-11
        assert error(in_numpy - ARGUMENTS, truth) < 1e-11


@pytest.mark.slow
def test_the_derivative_in_the_order_matches_mpmath():
    for order, x in [(0.3, 0.5), (-2.0, 3.0), (0.0, 1.0), (40.0, 1e-20)]:
        truth = mpmath.diff(lambda v, x=x: mpmath.log(mpmath.besselk(v, x)), order)
        assert jax.grad(log_bessel_k)(order, x) == pytest.approx(float(truth), rel=1e-7, abs=1e-9)


@pytest.mark.integration
def test_general_orders_match_tensorflow_probability():
    try:
        from tensorflow_probability.substrates.jax.math import log_bessel_kve
    except (ImportError, AttributeError):
        pytest.skip(
            "It needs tfp-nightly alone: uninstall tensorflow-probability, and reinstall that."
        )
    order, x = np.exp(np.random.default_rng(0).uniform([[-5], [-9]], [[5], [7]], (2, 2000)))
    assert error(log_bessel_k(order, x), np.asarray(log_bessel_kve(order, x)) - x) < 1e-9


@given(st.floats(min_value=1e-307, max_value=1e308))
def test_vectorised_log_matches_numpy(x):
    assert float(log(jnp.asarray(x))) == pytest.approx(np.log(x), rel=5e-16, abs=1e-300)


def test_vectorised_log_at_the_edges():
    values = log(jnp.array([0.0, np.inf, -1.0, np.nan, 1.0]))
    np.testing.assert_array_equal(values, [-np.inf, np.inf, np.nan, np.nan, 0.0])


def test_log_gamma_matches_mpmath():
    x = np.r_[np.logspace(-100, 30, 40), np.linspace(0.05, 20, 200)]
    with mpmath.workdps(30):
        truth = np.array([float(mpmath.loggamma(value)) for value in x])
    assert error(log_gamma(x), truth) < 1e-14
