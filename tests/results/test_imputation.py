"""Draws of missing cells, against rejection sampling and by Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH, simulate
from msal_numpyro.model.censored_probability import draw_missing_cells
from msal_numpyro.model.parameters import take
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior import prediction


@pytest.mark.parametrize("family", ["sal", "gal", "skew_t", "normal"])
@pytest.mark.parametrize("first", ["exact", "censored", "missing"])
def test_draws_follow_the_rows_that_agree_with_the_given_cell(family, first):
    sigma = np.array([[[1, 0.6, -0.3], [0.6, 2, 0.5], [-0.3, 0.5, 1]]])
    variant = variant_named({"covariance": "full", "family": family})
    params = variant.parameters(
        np.ones(1), np.array([[0.0, 1, 2]]), np.array([[1.0, -1, 0.5]]), sigma
    )
    rng = np.random.default_rng(0)
    rows = prediction.simulate(take(params, None), np.zeros(400_000, int), rng)[0]
    agrees = {"exact": np.abs(rows[:, 0] - 2) < 0.05, "censored": rows[:, 0] > 2}
    rows = rows[agrees.get(first, np.s_[:8000]), 1:]
    x = np.tile([np.nan if first == "missing" else 2, np.nan, np.nan], (4000, 1))
    sides = np.tile([first == "censored", 0, 0], (4000, 1))
    drawn = draw_missing_cells(params, x, sides, rng)[0, -2:].T
    for direction in ([1, 0], [0, 1], [1, -1]):
        assert stats.ks_2samp(rows @ direction, drawn @ direction).pvalue > 0.001


def test_the_draws_have_the_moments_of_impute_and_leave_given_cells_alone(fitted, frame):
    new = (
        frame[:3]
        .mask(np.array([[0, 1], [1, 1], [0, 0]], bool))
        .set_axis(pd.Index(list("xyz"), name="id"))
    )
    drawn = fitted.impute(new, draws=4000)
    assert drawn.index.names == ["draw", "id"] and list(drawn) == ["a", "b"]
    pd.testing.assert_frame_equal(drawn.loc[7].mask(new.isna()), new)
    mean, sd = fitted.impute(new, return_sd=True)
    assert (np.abs(drawn.groupby("id").mean() - mean) <= 0.06 * sd + 1e-9).all(axis=None)
    np.testing.assert_allclose(drawn.groupby("id").std(), sd, rtol=0.1, atol=1e-9)
    assert fitted.impute(new.to_numpy(), draws=2).shape == (2, 3, 2)
    assert not fitted.impute(new, draws=2, seed=1).equals(fitted.impute(new, draws=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_rubins_rules_cover(figures):
    truth = TRUTH[1].pi @ TRUTH[1].centre[:, 1]
    covered = []
    count = 150
    for seed in range(count):
        x = simulate(TRUTH[1], 200, seed)[0]
        chance = np.where(x[:, 0] > np.median(x[:, 0]), 0.55, 0.1)
        x[np.random.default_rng([seed, 1]).random(200) < chance, 1] = np.nan
        result = msal.fit(x, 2, num_samples=200)
        drawn = result.impute(draws=20)[..., 1]
        between = (1 + 1 / 20) * drawn.mean(1).var(ddof=1)
        total = drawn.var(1, ddof=1).mean() / 200 + between
        margin = stats.t.ppf(0.975, min(19 * (total / between) ** 2, 199)) * np.sqrt(total)
        plain = result.imputed[:, 1], x[~np.isnan(x[:, 1]), 1]
        errors = [abs(one.mean() - truth) / stats.sem(one) for one in plain]
        covered.append([abs(drawn.mean() - truth) < margin, *np.less(errors, 1.96)])
    rubin, single, complete = np.mean(covered, 0)
    figures(count=count, rubin=rubin, single=single, complete=complete)
    assert 0.92 <= rubin <= 0.98
