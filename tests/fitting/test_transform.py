"""A transformed fit must answer in the user's units, as a fit of the logarithms would by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import msal_numpyro as msal
from tests.conftest import brief_fit, fit_and_listen


@pytest.fixture(scope="module")
def raw(frame):
    return frame.assign(a=np.exp(frame["a"] / 2))


@pytest.fixture(scope="module")
def pair(raw):
    by_hand = brief_fit(raw.assign(a=np.log(raw["a"])), 2)
    return brief_fit(raw, 2, transform={"a": "log"}), by_hand


def test_the_parameters_are_those_of_the_logarithms_and_the_printed_fit_says_so(pair, raw):
    result, by_hand = pair
    np.testing.assert_allclose(result.params.mu, by_hand.params.mu, atol=1e-6)
    np.testing.assert_array_equal(result.labels, by_hand.labels)
    np.testing.assert_array_equal(result.predict(raw), result.labels)
    assert "on the transformed scale: log of a" in repr(result)
    np.testing.assert_array_equal(result.idata.observed_data["x"], raw)


def test_densities_have_the_jacobian(pair, raw):
    result, by_hand = pair
    jacobian = -np.log(raw["a"]).sum()
    assert result.log_likelihood == pytest.approx(by_hand.log_likelihood + jacobian)
    assert result.score_samples(raw).sum() == pytest.approx(result.log_likelihood)
    idata = result.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(
        idata.log_likelihood["x"].sum("row"), idata.sample_stats["total_log_likelihood"]
    )
    grid = np.geomspace(1e-4, 1e8, 20_001)
    margin = np.exp(result.score_samples(pd.DataFrame({"a": grid, "b": np.nan})))
    assert integrate.trapezoid(margin, grid) == pytest.approx(1, abs=1e-3)


def test_quantiles_samples_and_imputations_are_in_the_users_units(pair, raw):
    result, by_hand = pair
    levels = [0.025, 0.5, 0.975]
    found = result.quantile(levels, "a", prob=0.9)
    expected = np.exp(by_hand.quantile(levels, "a", prob=0.9))
    np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-7)
    # An interval's end is interpolated between two draws, which depends a little on the scale.
    np.testing.assert_allclose(found, expected, 1e-3)
    np.testing.assert_allclose(result.cdf([-1, *found["estimate"]], "a"), [0, *levels], atol=1e-9)
    np.testing.assert_allclose(result.sample(50)["a"], np.exp(by_hand.sample(50)["a"]), 1e-5)
    new = pd.DataFrame({"a": [np.nan, 2.0], "b": [3.0, np.nan]})
    mean, sd = result.impute(new, return_sd=True)
    of_logs = by_hand.impute(new.assign(a=np.log(new["a"])))
    np.testing.assert_allclose(mean, of_logs.assign(a=np.exp(of_logs["a"])), 1e-5)
    assert ((sd > 0) == new.isna()).all(axis=None)
    pd.testing.assert_frame_equal(result.imputed, raw, check_exact=True)


def test_it_survives_saving_and_extending(pair, raw, tmp_path):
    pair[0].save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.score_samples(raw), pair[0].score_samples(raw))
    with pytest.warns(msal.ConvergenceWarning):
        trace = loaded.extend(20).idata.sample_stats["total_log_likelihood"].to_numpy()
    assert abs(trace[:, 50:].mean() - trace[:, :50].mean()) < 10


def test_plots_have_the_users_values_on_a_log_axis(pair, raw):
    ax = pair[0].plot().axes[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    drawn = np.concatenate([line.get_xdata() for line in ax.lines[:2]])
    np.testing.assert_allclose(np.sort(drawn), np.sort(raw["a"]))


def test_a_value_without_a_logarithm_is_named(pair, raw):
    bad = raw.assign(a=raw["a"].where(raw.index != 7, 0))
    for call in (lambda: msal.fit(bad, 2, transform={"a": "log"}), lambda: pair[0].predict(bad)):
        with pytest.raises(msal.InputError, match="'a' has 0 in row 7"):
            call()


def test_fit_hints_at_logs_only_where_the_rule_takes_them(raw, fitted):
    assert 'try transform="auto", which takes the log of a' in " ".join(
        repr(fit_and_listen(raw, 2, method="em")[0]).split()
    )
    assert "transform" not in repr(fitted)


def test_limits_and_rounding_are_in_the_users_units():
    true = np.random.default_rng(0).lognormal(1, 1.2, 1500)
    recorded = np.maximum(np.round(true), 2)
    result = brief_fit(recorded, 1, family="gal", transform="auto", limits="auto", num_samples=200)
    assert result.settings["limits"] == {"x1": [2, None]}
    assert result.diagnostics.rounding == pytest.approx([1])
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(result.quantile(levels), np.quantile(true, levels), 0.2)
