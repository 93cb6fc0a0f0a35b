"""The family "normal", against SciPy and scikit-learn. Geweke's test of it is with the others."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior import prediction

SIGMA = np.array([[1, 0.6, 0.2], [0.6, 2, -0.5], [0.2, -0.5, 1]])
MU = np.array([1.0, -1, 0])
VARIANT = variant_named({"covariance": "full", "family": "normal"})
ONE = VARIANT.parameters(np.ones(1), MU[None], np.zeros((1, 3)), SIGMA[None])
X = (
    np.random.default_rng(0).multivariate_normal(MU[:2], SIGMA[:2, :2], 400)
    + 7 * (np.arange(400) < 150)[:, None]
)


def test_exact_missing_and_censored_cells_have_scipys_probabilities():
    x = np.array([[0.5, 1, -1], [0.5, np.nan, -1], [0.5, 1, np.nan]])
    sides = np.array([[0, 0, 0], [0, 0, 0], [-1, -1, 0]])
    expected = [
        stats.multivariate_normal(MU, SIGMA).logpdf(x[0]),
        stats.multivariate_normal(MU[::2], SIGMA[::2, ::2]).logpdf(x[1, ::2]),
        stats.multivariate_normal(MU[:2], SIGMA[:2, :2]).logcdf(x[2, :2]),
    ]
    found = mixture_density.log_joint(ONE, x, censored=sides)[0]
    np.testing.assert_allclose(found[:2], expected[:2], 1e-12)
    assert found[2] == pytest.approx(expected[2], abs=0.005)


def test_a_missing_cell_is_its_regression_on_the_others():
    draws = VARIANT.parameters(np.ones((1, 1)), ONE.mu[None], ONE.alpha[None], ONE.sigma[None])
    mean, sd = prediction.impute(draws, Observed(np.array([[2, np.nan, np.nan]])))[0, :, 1]
    assert (mean, sd**2) == pytest.approx((-1 + 0.6, 2 - 0.6**2))


@pytest.mark.integration
def test_the_fit_is_scikit_learns_and_survives_saving(tmp_path):
    msal.fit(X, 2, family="normal").save(tmp_path / "fit.nc")
    result = msal.load(tmp_path / "fit.nc").extend(10)
    peer = GaussianMixture(2, means_init=result.params.mu).fit(X)
    assert result.converged and not result.params.alpha.any() and "alpha" not in repr(result)
    np.testing.assert_allclose(result.params.mu, peer.means_, atol=0.02)
    np.testing.assert_allclose(result.params.sigma, peer.covariances_, atol=0.15)
    assert result.bic == pytest.approx(-peer.bic(X), abs=3) and result.n_parameters == 11
    summary = result.summary()
    assert summary.loc["mu[0, x1]", "sd"] == pytest.approx(stats.sem(X[150:, 0]), rel=0.1)
    assert summary["r_hat"].max() < 1.01
    sd = np.sqrt(result.params.sigma[0, 0, 0])
    expected = special.ndtr((2 - result.params.mu[0, 0]) / sd)
    assert result.cdf(2, "x1", component=0) == pytest.approx(expected, abs=0.005)
    result.report(tmp_path / "report.html")


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore")
def test_select_and_arviz_say_whether_skewness_is_needed(study):
    for x, best in ((X, "normal"), (study[0], "sal")):
        choice = msal.select(x, 2, family=["normal", "sal"], criterion="predictive", loo=True)
        assert choice.best.family == best
        table = choice.table
        penalties = table["overlap_penalty"] + table["search_penalty"]
        np.testing.assert_allclose(table["elpd"] - penalties, table["predictive"])
        np.testing.assert_allclose(table["elpd"], table["loo"], atol=6)
        draws = {
            fit.family: fit.to_arviz(log_likelihood=True, thin=4) for fit in choice.fits.values()
        }
        assert az.compare(draws).index[0] == best
