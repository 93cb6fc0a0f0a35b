"""The prior, the predictive checks and new rows, with ArviZ's own calls in either version."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import msal_numpyro as msal
from tests.conftest import brief_fit

IS_OLD = az.__version__.startswith("0.")
pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")


@pytest.fixture(scope="module")
def checked(frame):
    table = frame.rename(columns={"b": "x"}) * [1, 1000]
    table.iloc[:20, 1] = np.nan
    prior = msal.Prior.from_data(table, 2)
    result = brief_fit(table, 2, prior=prior, num_samples=300)
    return prior, result.to_arviz(log_likelihood=True, posterior_predictive=True, prior=True)


def test_each_column_has_its_own_calibrated_loo_pit(checked):
    _, idata = checked
    assert idata.posterior_predictive["x"].dims == ("chain", "draw", "row", "feature")
    for name, count in (("a", 500), ("x_column", 480)):
        pit = az.loo_pit(idata, y=name) if IS_OLD else az.loo_pit(idata, var_names=name)[name]
        assert pit.size == count and stats.kstest(np.ravel(pit), "uniform").pvalue > 0.01
    assert az.loo(idata).n_data_points == 500


@pytest.mark.integration
def test_arviz_draws_the_checks_and_finds_the_sensitivity(checked):
    _, idata = checked
    if IS_OLD:
        assert az.plot_ppc(idata, group="prior", var_names="a", num_pp_samples=5).lines
        assert az.plot_loo_pit(idata, y="x_column").lines
        sensitivity = az.psens(idata, var_names=["pi", "mu"])
    else:
        az.plot_ppc_dist(idata, group="prior_predictive", var_names="a", num_samples=5)
        az.plot_loo_pit(idata, var_names=["a", "x_column"])
        sensitivity = az.psense(idata, var_names="pi")
    assert 0 < sensitivity["pi"].max() < 0.05


def test_the_prior_groups_are_those_of_the_stated_prior(checked):
    prior, idata = checked
    draw = idata.posterior.isel(chain=1, draw=7)
    log_prior = idata.log_prior.isel(chain=1, draw=7)
    of_sigma = stats.invwishart(prior.degrees_of_freedom, prior.scale_matrix)
    assert log_prior["sigma"] == pytest.approx(sum(map(of_sigma.logpdf, draw["sigma"].values)))
    assert log_prior["pi"] == pytest.approx(stats.dirichlet([4, 4]).logpdf(draw["pi"].values))
    assert stats.kstest(idata.prior["pi"][0, :, 0], stats.beta(4, 4).cdf).pvalue > 0.001
    # Each table has its own draw's locations, which under this prior are far apart.
    means = (idata.prior["pi"] * (idata.prior["mu"] + idata.prior["alpha"])).sum("component")
    of_tables = idata.prior_predictive["a"].mean("a_row")
    assert stats.spearmanr(means[0, :, 0], of_tables[0]).statistic > 0.95


@pytest.mark.integration
def test_a_learned_prior_with_all_options_has_its_groups_and_labels(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(50, 9, 200), "sign": rng.integers(2, size=200)})
    table["y"] = np.exp(3 * (np.arange(200) % 2) + table["age"] / 20 + rng.laplace(0, 0.2, 200))
    options = {"predictors": "age", "regressors": "age", "transform": "log"}
    brief_fit(table, 2, **options).save(tmp_path / "fit.nc")
    idata = msal.load(tmp_path / "fit.nc").to_arviz(prior=True)
    assert idata.posterior["term"].values.tolist() == ["intercept", "age"]
    assert set(idata.prior_predictive.data_vars) == {"x", "y", "sign"}
    expected = 2.5 * np.log(table["y"]).std()
    assert abs(idata.prior["component_slopes"]).median() == pytest.approx(expected, rel=0.15)
    assert np.isfinite(idata.log_prior["coefficients"]).all()


def test_clusters_say_why_they_have_no_likelihood(fitted):
    with pytest.raises(msal.InputError, match=r"result\.to_arviz"):
        fitted.merge(2).to_arviz(log_likelihood=True)


def survival(x, prior, dose, site, time=None):
    shift = numpyro.sample("shift", dist.Normal(0, 2))
    z = msal.sal_mixture(x, prior, offset=shift * dose[:, None], categorical=site)
    with numpyro.plate("component", 2):
        hazard = numpyro.sample("hazard", dist.LogNormal(0, 2))
    numpyro.sample("time", dist.Exponential(hazard[z]), obs=time)


@pytest.mark.integration
def test_a_users_model_scores_new_rows_and_replicates_its_outcome(tmp_path):
    rng = np.random.default_rng(0)
    z = np.arange(300) % 3 == 0
    dose = rng.normal(size=300)
    x = pd.DataFrame({"level": 3 * z + dose + rng.laplace(0, 0.5, 300)})
    site = pd.Series(np.where(z ^ (rng.random(300) < 0.2), "b", "a"), name="site")
    time = rng.exponential(np.where(z, 0.2, 2))
    prior = msal.LearnedPrior.from_data(x, 2)
    result = msal.fit_model(survival, x, prior, dose, site, time)
    found = result.memberships(x, prior, dose, site, time)
    np.testing.assert_allclose(found, result.probabilities)

    with pytest.raises(msal.InputError, match="fitted columns"):
        result.memberships(x.add_prefix("log "), prior, dose, site)

    # This one row has only the second category, which must not be taken for the first.
    new = np.full((1, 1), np.nan), prior, np.zeros(1), pd.Series(["b"], name="site")
    joint = result.params.pi * result.categories()["estimate"][:, "site", "b"].to_numpy()
    np.testing.assert_allclose(result.memberships(*new)[0], joint / joint.sum(), atol=0.02)
    blank = result.memberships(*new[:3], pd.Series([None], name="site"))
    np.testing.assert_allclose(blank[0], result.params.pi, atol=0.02)
    joint *= stats.expon.pdf(0.5, scale=1 / result.get_samples()["hazard"].mean(0))
    found = result.memberships(*new, time=np.array([0.5]))
    np.testing.assert_allclose(found[0], joint / joint.sum(), atol=0.02)

    idata = result.to_arviz(posterior_predictive=True, prior=True, thin=10)
    assert idata.posterior_predictive["time"].mean() == pytest.approx(time.mean(), rel=0.1)
    assert {"hazard", "shift"} < set(idata.log_prior.data_vars) & set(idata.prior.data_vars)
    assert len(result.plot().axes) == 1
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.idata.observed_data["time"], time)
    with pytest.raises(msal.InputError, match="does not hold its model"):
        loaded.memberships(*new)


def test_a_sparse_prior_reports_its_occupied_components(frame):
    prior = msal.LearnedPrior.from_data(frame, 5).replace(weight_concentration=0.01)
    result = msal.fit(frame, prior=prior)
    assert result.converged and np.argmax(result.diagnostics.occupied) == 2
    assert "occupied: 2 (" in str(result)
