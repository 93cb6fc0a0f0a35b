import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest

from msal_numpyro.distributions import ShiftedAsymmetricLaplace
from tests.conftest import brief_fit


def test_arviz_works_on_idata(fitted):
    idata, summary = fitted.idata, fitted.summary()
    assert idata.posterior["mu"].dims == ("chain", "draw", "component", "feature")
    assert list(idata.posterior["feature"]) == ["a", "b"]
    assert len(az.summary(idata, var_names=["pi", "mu", "alpha", "sigma"])) == 18
    np.testing.assert_allclose(az.rhat(idata)["pi"], summary["r_hat"][:2], 1e-6)
    assert az.hdi(idata)["mu"].shape == (2, 2, 2)
    az.plot_trace(idata, var_names=["pi"])
    assert plt.get_fignums()
    plt.close("all")


def test_pointwise_log_likelihood_and_predictive_draws(fitted, study):
    idata = fitted.to_arviz(log_likelihood=True, posterior_predictive=True, thin=2)
    total = idata.log_likelihood["x"].sum("row")
    np.testing.assert_allclose(total, idata.sample_stats["total_log_likelihood"], 1e-9)
    assert idata.posterior_predictive["x"].shape == (4, fitted.diagnostics.num_samples // 2, 500, 2)
    np.testing.assert_allclose(
        idata.posterior_predictive["x"].mean(("chain", "draw", "row")), study[0].mean(0), atol=0.1
    )
    single = brief_fit(study[0], 1, num_samples=200).to_arviz(log_likelihood=True, thin=2)
    assert list(az.compare({"one": single, "two": idata}).index) == ["two", "one"]


def test_the_criteria_follow_the_paper(fitted, study, x64):
    params = fitted.params
    law = ShiftedAsymmetricLaplace(params.mu, params.alpha, params.sigma)
    joint = params.pi * np.exp(law.log_prob(study[0][:, None]))
    np.testing.assert_allclose(fitted.score_samples(study[0]), np.log(joint.sum(1)))
    bic = 2 * np.log(joint.sum(1)).sum() - 15 * np.log(500)
    np.testing.assert_allclose(
        [fitted.bic, fitted.icl], [bic, bic + np.log(joint.max(1) / joint.sum(1)).sum()]
    )


def test_new_columns_are_matched_by_name(fitted, frame):
    shuffled = frame.assign(note="text")[["b", "note", "a"]]
    for new in (shuffled, pl.from_pandas(shuffled), frame.to_numpy()):
        np.testing.assert_allclose(fitted.predict_proba(new), fitted.probabilities)
    assert fitted.predict(frame.to_numpy()[3]) == fitted.predict(frame.iloc[3]) == fitted.labels[3]
    with pytest.raises(ValueError, match=r"lacks the fitted columns \['b'\]"):
        fitted.predict(frame[["a"]])
    with pytest.raises(ValueError, match="has 2 columns"):
        fitted.predict(np.ones((4, 3)))
    with pytest.raises(ValueError, match="too far"):
        fitted.predict([[1e300, 0]])


def test_samples_look_like_the_data(fitted, frame):
    rows, labels = fitted.sample(20_000, seed=1, return_labels=True)
    np.testing.assert_allclose(rows.cov(), frame.cov(), 0.15)
    assert np.mean(fitted.predict(rows) == labels) > 0.99
    assert fitted.sample(5, seed=1).equals(fitted.sample(5, seed=1))


def test_it_prints_and_pickles(fitted):
    assert "Converged" in repr(fitted)
    assert "mu a" in repr(fitted)
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)
