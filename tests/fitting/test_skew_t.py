"""The skew-t family, through each of the package's interfaces."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, matched_order
from msal_numpyro.cli import main
from msal_numpyro.model.parameters import as_dict
from tests.io.test_storage import assert_same
from tests.model.test_skew_t import simulate, skew_t

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")

HEAVY = skew_t(TRUTH[1], np.array([3, 30]))


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(simulate(HEAVY, 500)[0], columns=["a", "b"])


@pytest.fixture(scope="module")
def result(table):
    return msal.fit(table, 2, family="skew_t", num_samples=200)


@pytest.mark.integration
def test_it_learns_each_components_tails(result):
    heavy, light = result.params.degrees_of_freedom[matched_order(HEAVY, result.params)]
    assert heavy < 6 < light
    assert result.idata.posterior["degrees_of_freedom"].dims == ("chain", "draw", "component")
    assert (result.family, result.n_parameters) == ("skew_t", 17)
    assert repr(result).startswith("Skew-t mixture")


@pytest.mark.integration
def test_it_predicts_samples_plots_and_is_saved(result, table, tmp_path, x64):
    params = result.params
    rows = msal.distributions.SkewT(
        params.mu, params.alpha, params.sigma, params.degrees_of_freedom
    )
    expected = np.log(np.exp(rows.log_prob(table.to_numpy()[:, None])) @ params.pi)
    # Prediction interpolates log K, which component_density.py promises only to 2e-8.
    np.testing.assert_allclose(result.score_samples(table), expected, 0, 2e-8)
    np.testing.assert_array_equal(result.predict(table), result.labels)
    assert stats.ks_2samp(result.sample(5000), table).pvalue.min() > 0.001
    assert stats.kstest(result.sample(100)["b"], lambda x: result.cdf(x, "b")).pvalue > 0.001
    assert result.cdf(result.quantile(0.999, "a"), "a") == pytest.approx(0.999)
    assert result.plot().axes
    assert len(msal.plots.predictive_check(result).axes) == 4
    assert len(msal.plots.intervals(result).axes) == 5
    result.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), result, table)


@pytest.mark.integration
def test_it_fits_with_every_other_variant():
    x, z = simulate(HEAVY, 500)
    x[10:60:2, 1] = np.nan
    result = msal.fit(
        x.round(1),
        2,
        family="skew_t",
        covariance="tied",
        contaminated=True,
        labels=np.where(np.arange(500) < 10, z, -1),
        limits={0: (None, 12)},
        num_samples=200,
    )
    assert result.diagnostics.censored_cells > 0
    assert np.mean(result.labels == z) > 0.9
    # One row has a missing cell beside a censored one, and so no exact cell to bound its tails.
    with pytest.warns(msal.DataWarning, match="infinite standard deviation"):
        assert np.isfinite(result.imputed).all()


@pytest.mark.integration
def test_a_list_chooses_it_for_heavy_tails(table):
    choice = msal.select(
        table, 2, family=["sal", "skew_t"], criterion="predictive", num_samples=200
    )
    assert choice.best.family == "skew_t"


@pytest.mark.slow
def test_gibbs_and_nuts_agree_on_the_degrees_of_freedom(table, result, x64):
    x = table.to_numpy()
    start = init_to_value(values=as_dict(result.params))
    medians = []
    for kernel in (
        msal.SALGibbs(msal.sal_mixture, moves=True),
        NUTS(msal.marginal_sal_mixture, init_strategy=start),
    ):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(0), x, msal.Prior.from_data(x, 2), family="skew_t")
        medians.append(np.median(np.min(mcmc.get_samples()["degrees_of_freedom"], 1)))
    assert medians[0] == pytest.approx(medians[1], rel=0.15)


@pytest.mark.integration
def test_the_estimator_says_when_a_covariance_does_not_exist():
    x, _ = simulate(skew_t(TRUTH[1], 2.5), 500)
    with pytest.warns(msal.DataWarning, match="too heavy for a covariance"):
        model = msal.SALMixture(2, family="skew_t", num_samples=200, random_state=0).fit(x)
    assert np.isfinite(model.means_).all()
    np.testing.assert_allclose(model.precisions_ @ model.covariances_, [np.eye(2)] * 2, atol=1e-9)


@pytest.mark.integration
def test_the_command_fits_it(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("table.csv", index=False)
    main(["fit", "table.csv", "--components", "2", "--family", "skew_t", "--samples", "200"])
    assert "degrees of freedom" in capsys.readouterr().out
    assert msal.load(next(tmp_path.rglob("*.nc"))).family == "skew_t"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize("nu", [3, 8])
def test_intervals_hold_their_level(nu, figures):
    truth = skew_t(TRUTH[1], nu)
    fits = [msal.fit(simulate(truth, 500, seed)[0], 2, family="skew_t") for seed in range(20)]
    hits = pd.concat([covered(truth, fit) for fit in fits])
    of_nu = hits.filter(like="degrees_of_freedom")
    converged = sum(fit.converged for fit in fits)
    figures(nu=nu, converged=converged, coverage=hits.mean(), of_nu=of_nu.mean())
    assert len(of_nu) == 40
    assert min(hits.mean(), of_nu.mean()) >= 0.87
