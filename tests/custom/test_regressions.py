"""Weights that depend on predictors, and components that have their own slopes."""

import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import special
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from msal_numpyro.cli import main
from msal_numpyro.distributions import ShiftedAsymmetricLaplace
from tests.agreement import LIMIT, largest_score


def patients(seed=0, n=400, gap=3.0):
    """The log odds of the rarer class rise by 0.05 a year, and by 1 in the south."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(50, 15, n), "site": rng.choice(["north", "south"], n)})
    z = rng.random(n) < special.expit(0.05 * (table["age"] - 50) + (table["site"] == "south") - 1.5)
    return table.assign(level=np.exp(gap * z + rng.laplace(0, 0.2, n)).round(1)), z.to_numpy()


@pytest.fixture(scope="module")
def with_predictors():
    table, z = patients()
    table["other"] = np.maximum(np.random.default_rng(1).laplace(z), -1)
    table.loc[:19, "level"] = np.nan
    options = {
        "transform": {"level": "log"},
        "limits": {"other": (-1, None)},
        "rounding": {"level": 0.1, "other": 0},
    }
    return table, z, msal.fit(table, 2, predictors=["age", "site"], **options)


@pytest.mark.integration
def test_the_effects_are_those_of_a_logistic_regression_on_the_true_classes(with_predictors):
    table, z, result = with_predictors
    design = sm.add_constant(np.c_[table["age"], table["site"] == "south"])
    peer = sm.Logit(z, design).fit(disp=False)
    effects = result.effects()
    assert effects.index.tolist() == [(1, "age"), (1, "site: south")] and result.converged
    assert effects.index.names == ["component", "predictor"] and result.n_parameters == 15 + 2
    expected = np.c_[peer.params, peer.conf_int()][1:]
    assert (np.abs(effects - expected) < 0.5 * peer.bse[1:, None]).all(axis=None)
    blank = pd.DataFrame(
        {"level": np.nan, "other": np.nan, "age": [30, 80], "site": ["north", "south"]}
    )
    with warnings.catch_warnings(action="ignore"):
        found = result.predict_proba(blank)[:, 1]
        assert np.diff(result.impute(blank)["level"]) > 3
    np.testing.assert_allclose(found, peer.predict([[1, 30, 0], [1, 80, 1]]), atol=0.04)


@pytest.mark.integration
def test_predictors_survive_and_reach_every_answer(with_predictors, tmp_path):
    table, _, result = with_predictors
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.effects(), result.effects())
    np.testing.assert_allclose(loaded.extend(50).effects(), result.effects(), rtol=0.1)
    measured = table[["level", "other"]]
    with warnings.catch_warnings(action="ignore"):
        found = loaded.predict_proba(measured, predictors=table)
    np.testing.assert_allclose(found, result.probabilities, atol=0.01)
    with pytest.warns(msal.DataWarning, match="no predictors"):
        loaded.predict(measured[20:])
    with pytest.raises(msal.InputError, match="has 'east' in row 0"):
        loaded.predict(table[20:].assign(site="east"))
    idata = loaded.to_arviz(log_likelihood=True, posterior_predictive=True, thin=100)
    is_high = idata.posterior_predictive["x"].sel(feature="level").to_numpy() > 4
    assert np.corrcoef(is_high.mean((0, 1)), table["age"])[0, 1] > 0.5
    assert idata.log_likelihood["x"].sum("row").mean() == pytest.approx(
        result.log_likelihood, abs=15
    )
    loaded.report(tmp_path / "report.html")
    assert "1, site: south" in (tmp_path / "report.html").read_text()


@pytest.mark.integration
def test_a_fit_whose_coefficients_nuts_drew_is_extended_to_the_same_effects():
    old = msal.load(Path(__file__).parents[1] / "saved" / "format_5_predictors.nc")
    np.testing.assert_allclose(old.effects(), [[0.1132, 0.0716, 0.1662]], atol=1e-4)
    longer = old.extend()
    assert longer.converged
    np.testing.assert_allclose(longer.effects(), old.effects(), atol=0.015)


@pytest.mark.integration
def test_the_command_takes_predictors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table, z = patients()
    table.to_csv("t.csv", index=False)
    assert (
        main(
            [
                "fit",
                "t.csv",
                "--predictors",
                "age,site",
                "--transform",
                "log",
                "--components",
                "1-2",
            ]
        )
        == 0
    )
    assert "site: south" in capsys.readouterr().out
    assert pd.read_csv("msal-fit/effects.csv")["lower"].min() > 0
    assert main(["predict", "msal-fit", "t.csv", "--out", "new.csv"]) == 0
    np.testing.assert_array_equal(pd.read_csv("new.csv")["label"], z)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"predictors": np.ones(400)}, "1 different value"),
        ({"predictors": np.arange(399)}, "400 rows"),
        ({"predictors": np.r_[np.nan, 1:400]}, "has nan in row 0"),
        ({"predictors": np.c_[1:401, 2:402]}, "'predictor 2' follows from"),
        ({"predictors": {"id": [f"p{i}" for i in range(400)]}}, "at most 50"),
        ({"predictors": "weight"}, "names no column"),
        ({"predictors": "age", "groups": "site"}, "cannot go with groups"),
        ({"predictors": "age", "method": "em"}, "does not support predictors"),
        ({"predictors": "age", "n_components": 1}, "at least two"),
    ],
)
def test_bad_predictors_are_refused(arguments, message):
    with pytest.raises(msal.InputError, match=message):
        msal.fit(patients()[0], **{"n_components": 2, "variables": ["level"]} | arguments)


def test_the_draws_go_into_numpyros_own_tools(fitted, frame, x64):
    draws = {name: values[::100] for name, values in fitted.get_samples().items()}
    assert fitted.get_samples(group_by_chain=True)["mu"].shape == fitted.idata.posterior["mu"].shape
    found = log_likelihood(msal.marginal_sal_mixture, draws, frame.to_numpy(), fitted.prior)["x"]
    ours = fitted.to_arviz(log_likelihood=True, thin=100).log_likelihood["x"].to_numpy()
    np.testing.assert_allclose(found, ours.reshape(found.shape), atol=1e-6)
    new = Predictive(msal.sal_mixture, draws)(jax.random.key(0), None, fitted.prior, num_rows=500)
    np.testing.assert_allclose(new["x"].mean((0, 1)), frame.mean(), atol=0.2)
    with pytest.raises(msal.InputError, match="predictors="):
        fitted.effects()


def crossing_lines(seed, n=300):
    """Two skewed regressions, with the slopes 2 and -1, which cross in the middle."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-3, 3, n)
    z = (rng.random(n) < 0.35).astype(int)
    w = rng.exponential(size=n)
    return (
        t,
        (np.array([2, -1])[z] * t + 0.5 * w + 0.5 * np.sqrt(w) * rng.normal(size=n))[:, None],
        z,
    )


def lines(mixture, t, y, prior):
    with numpyro.plate("component", 2):
        slope = numpyro.sample("slope", dist.Normal(0, 3))
    mixture(y, prior, offset=t[:, None, None] * slope[:, None])


def lines_by_hand(t, y):
    pi = numpyro.sample("pi", dist.Dirichlet(np.ones(2)))
    with numpyro.plate("component", 2):
        slope = numpyro.sample("slope", dist.Normal(0, 3))
        sigma = numpyro.sample("sigma", dist.InverseWishart(3.0, np.eye(1)))
        mu = numpyro.sample("mu", dist.MultivariateNormal(np.zeros(1), 10 * sigma))
        alpha = numpyro.sample("alpha", dist.MultivariateNormal(np.zeros(1), 10 * sigma))
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(pi))
        w = numpyro.sample("w", dist.Exponential(1.0))
        mean = (slope[z] * t)[:, None] + mu[z] + w[:, None] * alpha[z]
        numpyro.sample("x", dist.MultivariateNormal(mean, w[:, None, None] * sigma[z]), obs=y)


@pytest.mark.integration
def test_a_mixture_of_regressions_is_found_and_imputed(tmp_path):
    t, y, z = crossing_lines(0)
    is_missing = np.arange(300) < 5
    x = np.c_[y + 6 * z[:, None], y[:, 0] + np.random.default_rng(1).normal(0, 0.7, 300)]
    hidden = np.where(is_missing[:, None] & [False, True], np.nan, x)
    result = msal.fit_model(lines, msal.sal_mixture, t, hidden, msal.LearnedPrior.from_data(x, 2))
    np.testing.assert_allclose(
        result.summary()["estimate"][["slope[0]", "slope[1]"]], [2, -1], atol=0.1
    )
    assert result.converged and adjusted_rand_score(z, result.labels) > 0.9
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    # A row whose component is in doubt lies between the two lines.
    sure = np.flatnonzero(is_missing & (loaded.uncertainty < 0.01))
    np.testing.assert_allclose(loaded.imputed[sure, 1], y[sure, 0], atol=0.5)
    assert len(sure) > 2 and np.abs(loaded.imputed_sd[sure, 1] - 0.7).max() < 0.4
    simulated = loaded.to_arviz(posterior_predictive=True, thin=50).posterior_predictive["x"]
    np.testing.assert_allclose(simulated.std(("chain", "draw", "row")), x.std(0), rtol=0.1)
    loaded.report(tmp_path / "report.html")
    assert "A check of the model" in (tmp_path / "report.html").read_text()


@pytest.mark.integration
def test_slopes_can_be_written_by_hand():
    t, y, _ = crossing_lines(1)
    result = msal.fit_model(lines_by_hand, t, y)
    np.testing.assert_allclose(result.get_samples()["slope"].mean(0), [2, -1], atol=0.1)
    found = result.to_arviz(log_likelihood=True, thin=500).log_likelihood["x"][0, 0]
    draw = {name: values[0] for name, values in result.get_samples().items()}
    with jax.enable_x64(True):
        centres = draw["mu"] + t[:, None, None] * draw["slope"][:, None]
        terms = ShiftedAsymmetricLaplace(centres, draw["alpha"], draw["sigma"]).log_prob(y[:, None])
    np.testing.assert_allclose(found, special.logsumexp(terms, 1, draw["pi"]), atol=1e-8)


def test_an_offset_of_the_wrong_shape_is_refused():
    prior = msal.Prior.from_data(np.eye(5, 2), 3)
    for mixture in (msal.sal_mixture, msal.marginal_sal_mixture):
        with pytest.raises(msal.InputError, match=r"broadcast to \(5, 2\) or.* \(5, 3, 2\)"):
            mixture(np.eye(5, 2), prior, offset=np.zeros((5, 2, 3)))


@pytest.mark.slow
def test_the_slopes_agree_with_nuts(figures, x64):
    t, y, _ = crossing_lines(0)
    prior = msal.Prior.from_data(y, 2)
    ours = msal.fit_model(lines, msal.sal_mixture, t, y, prior, num_samples=2000)
    start = {name: values.mean(0) for name, values in ours.get_samples().items()}
    kernel = NUTS(
        lambda: lines(msal.marginal_sal_mixture, t, y, prior),
        init_strategy=numpyro.infer.init_to_value(values=start),
    )
    nuts = MCMC(
        kernel,
        num_warmup=500,
        num_samples=2000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    nuts.run(jax.random.key(0))
    score = largest_score(ours.idata, msal.to_arviz(nuts), ("pi", "mu", "alpha", "sigma", "slope"))
    figures(score=score)
    assert score < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("model", ["slopes", "predictors"])
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_the_intervals_of_regressions_hold_their_level(model, figures):
    covered = []
    for seed in range(20):
        if model == "slopes":
            t, y, _ = crossing_lines(seed)
            result = msal.fit_model(
                lines, msal.sal_mixture, t, y, msal.LearnedPrior.from_data(y, 2)
            )
            table, truth = result.summary().loc[["slope[0]", "slope[1]"]], [2, -1]
        else:
            rows = patients(seed, gap=1)[0].assign(
                noise=np.random.default_rng([seed, 1]).normal(size=400)
            )
            result = msal.fit(rows, 2, predictors=["age", "site", "noise"], transform="log")
            table, truth = result.effects(), [0.05, 1, 0]
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
    figures(model=model, intervals=len(covered), covered=sum(covered))
    assert np.mean(covered) > 0.87
