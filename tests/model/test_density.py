import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.studies import TRUTH, random_truth, simulate
from msal_numpyro.model import mixture_density
from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Components, Parameters, take
from msal_numpyro.model.variants.outliers import Contaminated
from msal_numpyro.numerics.component_density import log_scaled_bessel_k
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.criteria import Observed, pointwise


@pytest.mark.parametrize("p", [1, 2, 3, 4, 7])
def test_the_density_is_the_integral_over_w(p):
    law = random_truth(1, p, 0)
    x, _ = simulate(law, 3, 0)

    def given(w, row):
        return stats.multivariate_normal.pdf(
            row, law.mu[0] + w * law.alpha[0], w * law.sigma[0]
        ) / np.exp(w)

    expected = [integrate.quad(given, 0, 60, (row,), epsabs=0, points=[0.1, 1])[0] for row in x]
    np.testing.assert_allclose(np.exp(mixture_density.log_joint(law, x)[0]), expected, 1e-7)


@pytest.mark.parametrize("order", [0, 0.5, 1, 2.5, 24, pytest.param(249, marks=pytest.mark.slow)])
def test_bessel_k_holds_over_the_whole_range(order):
    u = np.array([1e-150, 1e-8, 0.3, 5, 700, 1e6])
    expected = [float(mpmath.log(mpmath.besselk(order, value)) + value) for value in u]
    np.testing.assert_allclose(log_scaled_bessel_k(order, u), expected, 1e-10, 1e-9)


def test_a_missing_cell_is_integrated_out_and_imputed():
    law = Parameters(
        **vars(TRUTH[2])
        | {
            "outliers": Contaminated(),
            "outlier_share": np.full(2, 0.2),
            "inflation": np.full(2, 9.0),
        }
    )
    grid, step = np.linspace(-150, 250, 80_001, retstep=True)
    heights = (
        np.exp(mixture_density.log_joint(law, np.stack([grid, 1.7 + 0 * grid], 1))).sum(0) * step
    )
    row = np.array([[np.nan, 1.7]])
    np.testing.assert_allclose(
        np.exp(mixture_density.log_joint(law, row)).sum(), heights.sum(), 1e-6
    )
    mean = np.average(grid, weights=heights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=heights))
    found = prediction.impute(take(law, None), Observed(row))[0]
    np.testing.assert_allclose(found, [[mean, 1.7], [sd, 0]], 1e-5)


def test_a_rounded_row_has_the_mean_density_of_its_cell():
    """Even in the cell that holds the pole."""
    law, width = TRUTH[1], 0.5
    rows = np.array([law.mu[0], [1.0, 6.0]])
    axis = (np.arange(400) + 0.5) / 400 - 0.5
    cell = width * np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    expected = [np.exp(mixture_density.log_joint(law, row + cell)).sum(0).mean() for row in rows]
    found = pointwise(law, Observed(rows, np.full((2, 2), width)))[:, 0]
    np.testing.assert_allclose(np.exp(found), expected, 0.03)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("p", [3, 70])
def test_the_quadratic_forms_are_the_same_in_parts_and_from_shared_whitened_rows(p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(p, 5))
    mu, alpha = rng.normal(size=(2, p))
    whitener = np.tril(rng.normal(size=(p, p)), -1) + np.eye(p)
    component = jax.device_put(Components(None, mu, alpha, whitener, {}))
    gap = x - mu[:, None]
    weighted = whitener.T @ whitener @ gap
    for white_x in (None, whitener @ x):
        forms = jax.jit(quadratic_forms)(component, x, white_x)
        np.testing.assert_allclose(forms.delta, np.sum(gap * weighted, 0))
        np.testing.assert_allclose(forms.tilt, alpha @ weighted)
