"""What a skew-t mixture says of rows, at known parameters, against simulation and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH
from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.moments import component_moments
from msal_numpyro.model.parameters import each, marginal, take
from msal_numpyro.model.variant import FAMILIES
from msal_numpyro.posterior import margins, prediction


def skew_t(params, nu):
    nu = nu * np.ones(len(params.pi))
    return replace(params, mixing=FAMILIES["skew_t"], degrees_of_freedom=nu)


def simulate(params, n_rows, seed=0):
    """Rows and their components, drawn without the package's code."""
    rng = np.random.default_rng(seed)
    z = rng.choice(len(params.pi), n_rows, p=params.pi)
    half = params.degrees_of_freedom[z, None] / 2
    w = half / rng.gamma(half)
    noise = np.linalg.cholesky(params.sigma)[z] @ rng.normal(size=(n_rows, params.mu.shape[1], 1))
    return params.mu[z] + w * params.alpha[z] + np.sqrt(w) * noise[..., 0], z


def impute(params, row, sides=None, known=None):
    censored = None if sides is None else np.array([sides])
    observed = Observed(np.array([row], float), censored=censored, known=known)
    return prediction.impute(take(params, None), observed)[0]


@pytest.mark.parametrize("nu", [1, 3, 100])
def test_without_skewness_the_cdf_and_quantiles_are_students(nu):
    params = replace(take(TRUTH[1], [0]), pi=np.ones(1), alpha=np.zeros((1, 2)))
    draws = take(marginal(skew_t(params, nu), [0]), None)
    student = stats.t(nu, params.mu[0, 0], np.sqrt(params.sigma[0, 0, 0]))
    levels = np.array([1e-6, 0.01, 0.3, 0.9, 0.9999])
    np.testing.assert_allclose(margins.cdf(draws, student.ppf(levels))[:, 0], levels, 1e-4)
    found = margins.quantiles(draws, levels, pooled=True)[:, 0]
    np.testing.assert_allclose(found, student.ppf(levels), 1e-3)
    np.testing.assert_allclose(
        margins.cdf(draws, np.array([-np.inf, np.inf]))[:, 0], [0, 1], 0, 1e-9
    )


@pytest.mark.parametrize("nu", [1, 5])
def test_quantiles_and_draws_match_simulation(nu):
    params = marginal(skew_t(TRUTH[1], nu), [0])
    x = simulate(params, 400_000)[0][:, 0]
    levels = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    quantiles = margins.quantiles(take(params, None), levels, pooled=True)
    errors = np.mean(x <= quantiles, 1) - levels
    assert (np.abs(errors) < 4 * np.sqrt(levels * (1 - levels) / len(x))).all()
    drawn, _ = prediction.simulate(
        take(params, None), np.zeros(20_000, int), np.random.default_rng(1)
    )
    assert stats.ks_2samp(drawn[:, 0], x).pvalue > 0.001


@pytest.mark.parametrize(("nu", "skewness"), [(1, 1), (1, 0), (5, 1)])
@pytest.mark.parametrize(
    ("sides", "level"), [([1, 0, 0], 0.99), ([1, -1, 0], 0.5), ([1, 1, 1], 0.8)]
)
def test_censored_probabilities_match_simulation(nu, skewness, sides, level):
    params = skew_t(replace(TRUTH[4], alpha=skewness * TRUTH[4].alpha), nu)
    x, _ = simulate(params, 400_000)
    limits = np.quantile(x, level, 0)
    row = np.where([sides], limits, np.nan)
    found = np.exp(mixture_density.log_joint(params, row, censored=np.array([sides]))).sum()
    assert found == pytest.approx(((x - limits) * sides >= 0).all(1).mean(), rel=0.06)


@pytest.mark.parametrize("nu", [1, 12])
def test_an_exact_cell_gives_a_missing_one_the_moments_of_its_density(nu):
    params = skew_t(TRUTH[1], nu)
    grid = np.linspace(-300, 300, 60_001)
    weights = np.exp(mixture_density.log_joint(params, np.c_[np.ones_like(grid), grid])).sum(0)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    np.testing.assert_allclose(impute(params, [1, np.nan])[:, 1], [mean, sd], 1e-6)


def test_moments_that_exist_match_simulation():
    params = skew_t(TRUTH[1], 12)
    x, z = simulate(params, 10**6)
    means, covariances = component_moments(params)
    np.testing.assert_allclose(means[0], x[z == 0].mean(0), atol=0.02)
    np.testing.assert_allclose(covariances[0], np.cov(x[z == 0].T), 0.03)
    np.testing.assert_allclose(impute(params, [np.nan] * 2), [x.mean(0), x.std(0)], atol=0.02)
    beyond = x[x[:, 0] > 3, 1]
    found = impute(params, [3, np.nan], [1, 0])[:, 1]
    np.testing.assert_allclose(found, [beyond.mean(), beyond.std()], atol=0.03 * beyond.std())


def test_a_components_missing_moments_get_stand_ins_and_a_warning():
    params = skew_t(TRUTH[1], np.array([3, 2]))
    with pytest.warns(msal.DataWarning, match=r"\[0, 1\].*covariance.*\[1\] have no mean"):
        means, covariances = component_moments(params)
    np.testing.assert_allclose(means, params.mu + [[3], [1]] * params.alpha)
    np.testing.assert_array_equal(covariances, params.dispersion)


@pytest.mark.parametrize(("nu", "mean_of_w"), [(3, 3), (1.5, 1)])
@pytest.mark.parametrize("skewness", [0, 1])
def test_a_blank_row_has_an_infinite_sd_and_a_finite_value(nu, mean_of_w, skewness):
    params = skew_t(replace(TRUTH[1], alpha=skewness * TRUTH[1].alpha), nu)
    with pytest.warns(msal.DataWarning, match="1 row.*infinite standard deviation"):
        mean, sd = impute(params, [np.nan] * 2)
    np.testing.assert_allclose(mean, params.pi @ (params.mu + mean_of_w * params.alpha))
    assert (sd == np.inf).all()


def test_one_draw_without_a_mean_decides_for_its_component():
    draws = each(lambda *values: np.stack(values), *(skew_t(TRUTH[1], nu) for nu in (2, 2.001)))
    with pytest.warns(msal.DataWarning):
        mean = prediction.impute(draws, Observed(np.full((1, 2), np.nan)))[0, 0]
    np.testing.assert_allclose(mean, TRUTH[1].pi @ TRUTH[1].centre)


def test_a_label_or_a_limit_that_rules_out_the_heavy_tail_leaves_the_sd_finite():
    params = skew_t(replace(TRUTH[1], alpha=np.ones((2, 2))), np.array([1, 30]))
    assert np.isfinite(impute(params, [np.nan] * 2, known=np.array([1]))).all()
    x, _ = simulate(params, 400_000)
    below = x[x[:, 0] < 3, 1]
    found = impute(params, [3, np.nan], [-1, 0])[:, 1]
    np.testing.assert_allclose(found, [below.mean(), below.std()], atol=0.03 * below.std())
    with pytest.warns(msal.DataWarning, match="infinite"):
        mean, sd = impute(params, [3, np.nan], [1, 0])[:, 1]
    beyond = x[x[:, 0] > 3, 1]
    assert np.quantile(beyond, 0.1) < mean < np.quantile(beyond, 0.9) < sd == np.inf
