"""The linear model and its moderation, against dense algebra and other libraries."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from msal_numpyro.study import linear_model
from msal_numpyro.study.counts import fold_changes
from msal_numpyro.study.design_arguments import read_design
from msal_numpyro.study.moderation import moderated


class Values(NamedTuple):
    start: np.ndarray
    sampling: np.ndarray
    scale: np.ndarray

    def working(self, fitted, variance):
        return self.start, self.sampling


def design_of(conditions, pairs=None, covariate=None, **more):
    n = len(conditions)
    given = (None if one is None else pd.Series(one) for one in (conditions, pairs, covariate))
    return read_design(range(n), np.ones(n, bool), *given, **more)


def contrast_of(y, design, sampling=1e-9):
    y = np.atleast_2d(y)
    model = linear_model.regression(Values(y, sampling + 0 * y, np.ones(len(y))), design)
    return model.contrast(design.contrasts[0])


def test_the_sandwich_is_that_of_dense_algebra():
    rng = np.random.default_rng(0)
    design = design_of(rng.integers(3, size=24), rng.integers(11, size=24), rng.normal(size=24))
    y, sampling = rng.normal(size=(1, 24)), rng.uniform(0.1, 2, (1, 24))
    components = np.array([[0.3, 1, 2, 0.7]])
    regression = linear_model.Regression(design, y, sampling, components, components)
    found = regression.contrast(design.contrasts[1])

    x, z = design.matrix, pd.get_dummies(design.subject).to_numpy(float)
    between = np.diag(components[0, design.condition]) + 0.7 * z @ z.T
    covariance = between + np.diag(sampling[0])
    weighted = np.linalg.solve(covariance, x).T
    solver = np.linalg.solve(weighted @ x, weighted)
    influence = design.contrasts[1] @ solver
    of_errors = z.T * influence
    of_residuals = of_errors @ (np.eye(24) - x @ solver)
    inflation = np.diag(of_errors @ between @ of_errors.T) / np.diag(
        of_residuals @ covariance @ of_residuals.T
    )
    of_residuals *= np.sqrt(inflation)[:, None]
    eigenvalues = np.linalg.eigvalsh(of_residuals @ covariance @ of_residuals.T)
    assert found.estimate == pytest.approx(influence @ y[0])
    assert sum(found.variance) == pytest.approx(influence @ covariance @ influence)
    np.testing.assert_allclose(found.residuals[0], of_residuals @ y[0], atol=1e-8)
    assert sum(found.expected) == pytest.approx(eigenvalues.sum())
    assert found.df == pytest.approx(eigenvalues.sum() ** 2 / np.sum(eigenvalues**2))


def test_one_response_has_the_mixed_model_of_statsmodels():
    rng = np.random.default_rng(0)
    subject, dose = rng.integers(30, size=70), rng.uniform(0, 9, 70)
    y = dose / 4 + 2 * rng.normal(size=30)[subject] + rng.normal(size=70)
    peer = sm.MixedLM(y, sm.add_constant(dose), subject).fit()
    found = contrast_of(y, design_of(dose, subject, trend=True))
    assert found.estimate == pytest.approx(peer.params[1], abs=0.01 * peer.bse[1])
    assert np.sqrt(sum(found.variance)) == pytest.approx(peer.bse[1], rel=0.03)


@pytest.mark.parametrize("copies", [1, 30])
@pytest.mark.parametrize("is_paired", [False, True])
def test_one_response_gets_the_t_test_and_its_copies_add_nothing(is_paired, copies):
    y = np.random.default_rng(0).normal(size=16) * np.repeat([1, 3], 8)
    design = design_of(np.arange(16) // 8, np.arange(16) % 8 if is_paired else None)
    contrast = contrast_of(np.tile(y, (copies, 1)), design)
    variance, df = moderated(contrast)
    peer = (stats.ttest_rel if is_paired else partial(stats.ttest_ind, equal_var=False))(
        y[8:], y[:8]
    )
    np.testing.assert_allclose(contrast.estimate / np.sqrt(variance), peer.statistic, 0.02)
    np.testing.assert_allclose(df, peer.df, 0.06)


def test_like_responses_share_their_variance_and_an_unlike_one_keeps_its_own():
    y = np.random.default_rng(0).normal(size=(200, 8))
    y[0] *= 30
    variance, df = moderated(contrast_of(y, design_of(np.arange(8) // 4)))
    assert np.median(df) > 25 and np.median(variance) == pytest.approx(0.5, rel=0.1)
    own = y[0].reshape(2, 4).var(1, ddof=1).sum() / 4
    assert df[0] < 8 and variance[0] > own / 2


def test_counts_that_do_not_vary_get_the_likelihood_ratio_test_of_poisson_rates():
    sizes = np.repeat([200, 3000], 5)
    rare = np.repeat([[0, 60], [2, 3], [6, 30]], 5, 1)
    counts = np.vstack([rare, np.outer([1, 2, 3], sizes - rare.sum(0)) / 6])
    (found,) = fold_changes(counts[None], design_of(np.arange(10) // 5), 0.95)
    totals = rare.reshape(3, 2, 5).sum(-1)
    expected = np.outer(totals.sum(1), [1 / 16, 15 / 16])
    peer = stats.power_divergence(totals, expected, axis=1, lambda_="log-likelihood")
    ratios = stats.norm.isf(found.p_value[:3] / 2) / np.sqrt(peer.statistic)
    # The cube root is a cautious approximation for a count of 0.
    assert 0.6 < ratios[0] < 1 and np.all((ratios[1:] > 0.85) & (ratios[1:] < 1))
