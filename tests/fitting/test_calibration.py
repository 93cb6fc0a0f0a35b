"""Whether the default fit is right. The slow runs give the figures of docs/validation.md."""

from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import msal_numpyro as msal
from benchmarks import studies
from benchmarks.studies import TRUTH, covered, simulate, study_data, true_rule, with_tails
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.variant import variant_named
from tests.agreement import LIMIT, largest_score
from tests.geweke import Case, draw_parameters

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def quantiles_of_truth(truth, result):
    """For each scalar parameter, the fraction of its posterior that lies below the true value."""
    true_of = np.argsort(studies.matched_order(truth, result.params))
    values = result.partition.fit.variant.scalars(take(truth, true_of))
    draws = result.partition.fit.variant.scalars(result.partition.fit.draws.params).reshape(
        len(values), -1
    )
    below = np.sum(draws < values[:, None], 1)
    return pd.Series((below + 0.5) / (draws.shape[1] + 1), result.summary().index)


def p_value_of_width(quantiles):
    """Test independent quantiles of the truth for intervals that are too narrow or too wide."""
    tail = stats.chi2.cdf(np.sum(stats.norm.ppf(quantiles) ** 2), len(quantiles))
    return 2 * min(tail, 1 - tail)


def ranks_among_draws(p, runs, fitted_scale=1.0, family=None):
    """Simulation-based calibration, with each draw's components ordered by their first mean.

    With a `family`, the prior is a learned one.
    """
    prior = msal.Prior(
        np.full(2, 6.0), p + 6.0, 5 * np.eye(p), np.zeros(p), np.zeros(p), np.diag([0.01, 1])
    )
    rng, ranks = np.random.default_rng(p), []

    def quantities(params):
        order = np.argsort((params.mu + params.alpha)[..., 0], -1)[..., None]
        each = [
            params.pi[..., None],
            params.mu,
            params.alpha,
            params.sigma[..., 0],
            np.linalg.slogdet(params.sigma)[1][..., None],
        ]
        each += [] if params.tail_shape is None else [params.tail_shape[..., None]]
        return np.take_along_axis(np.concatenate(each, -1), order, -2).reshape(
            *order.shape[:-2], -1
        )

    for run in range(runs):
        sigma = stats.invwishart.rvs(prior.degrees_of_freedom, prior.scale_matrix, 2, rng)
        mu, alpha = (np.linalg.cholesky(sigma) @ rng.normal(size=(2, 2, p, 1)))[..., 0]
        truth = Parameters(rng.dirichlet(prior.weight_concentration), 10 * mu, alpha, sigma)
        used = prior.replace(scale_matrix=fitted_scale * prior.scale_matrix)
        if family:
            case = Case(p, learned=True, family=family)
            drawn = {name: value[0] for name, value in draw_parameters(case, 50, rng).items()}
            truth = variant_named({"covariance": "full", "family": family}).from_sites(drawn)
            # Components that lie apart have modes that a short run can cover.
            gap = truth.mu + (1 - truth.spread[:, None]) * truth.alpha - case.prior.mu_mean
            truth = replace(truth, mu=truth.mu + 9 * gap)
            used = case.prior._replace(mu_covariance=100 * case.prior.mu_covariance)
        x = simulate(truth, 60, [p, run])[0]
        result = msal.fit(
            x, 2, prior=used, family=family or "sal", seed=run, num_chains=2, num_samples=250
        )
        draws = quantities(take(result.partition.fit.draws.params, np.s_[:, ::5])).reshape(100, -1)[
            :99
        ]
        ranks.append(np.sum(draws < quantities(truth), 0))
    return np.array(ranks)


def least_p_value(ranks):
    """Of a chi-square test of each quantity's ranks, with Bonferroni's correction."""
    counts = [np.bincount(column // 20, minlength=5) for column in ranks.T]
    return min(stats.chisquare(counts, axis=1).pvalue.min() * len(counts), 1)


@pytest.mark.parametrize(("p", "runs"), [slow(2, 250), slow(5, 250)])
def test_ranks_are_uniform(p, runs, figures):
    value = least_p_value(ranks_among_draws(p, runs))
    figures(p=p, runs=runs, p_value=value)
    assert value > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("family", "runs"), [("sal", 200), ("gal", 120)])
def test_ranks_are_uniform_under_the_learned_prior(family, runs, figures):
    value = least_p_value(ranks_among_draws(2, runs, family=family))
    figures(family=family, runs=runs, p_value=value)
    assert value > 0.001


@pytest.mark.slow
def test_ranks_reveal_a_wrong_prior():
    assert least_p_value(ranks_among_draws(2, 50, fitted_scale=4)) < 0.001


@pytest.mark.parametrize(
    ("study", "shape", "draws"),
    [
        slow(1, None, 5000),
        slow(4, None, 5000),
        *(slow(1, k, 2000) for k in (1, 3, 30)),
    ],
)
def test_the_posterior_agrees_with_nuts(study, shape, draws, x64, figures):
    truth, family = (
        (TRUTH[study], "sal") if shape is None else (with_tails(TRUTH[study], shape), "gal")
    )
    x = simulate(truth, 200, study)[0]
    result = msal.fit(x, 2, family=family, num_samples=2 * draws)
    start = {name: values[0, -1].to_numpy() for name, values in result.idata.posterior.items()}
    nuts = NUTS(
        msal.marginal_sal_mixture, init_strategy=init_to_value(values=start), dense_mass=True
    )
    mcmc = MCMC(nuts, num_warmup=700, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), x, msal.LearnedPrior.from_data(x, 2), family=family)
    runs = result.to_arviz(), msal.to_arviz(mcmc)
    for run in runs:  # components are ordered by weight, which the two may share equally
        order = np.argsort(run.posterior["mu"].values.mean((0, 1))[:, -1])
        for name, values in run.posterior.items():
            if "component" in values.dims:
                run.posterior[name] = values.copy(data=values.values[:, :, order])
    names = [name for name in start if name != "shared_scale"]  # its spread has no useful error
    for run, name in product(runs, {"pooling", "skewness_variance", "tail_shape"} & set(names)):
        run.posterior[name] = np.log(run.posterior[name])
    score = largest_score(*runs, names)
    figures(score=score)
    assert score < LIMIT


def test_the_default_fit_recovers_a_study_of_the_paper():
    """One data set, so the limits are wide. The slow tests check the intervals' level."""
    x, z = study_data(2, 0)
    result = msal.fit(x, len(TRUTH[2].pi))
    assert result.converged
    best = adjusted_rand_score(z, true_rule(TRUTH[2], x))
    assert adjusted_rand_score(z, result.labels) >= best - 0.05
    truth = take(TRUTH[2], np.argsort(studies.matched_order(TRUTH[2], result.params)))
    table = result.summary()
    scores = (result.partition.fit.variant.scalars(truth) - table["estimate"]) / table["sd"]
    # By Bonferroni's bound, the largest score passes this once in a thousand data sets.
    assert scores.abs().max() < stats.norm.isf(0.001 / 2 / len(scores))


@pytest.mark.slow
@pytest.mark.parametrize(("n_components", "p", "n_rows"), [(2, 2, 200), (3, 4, 450)])
def test_the_default_prior_and_stopping_rule_hold_their_level(n_components, p, n_rows, figures):
    """Each data set has a truth of its own, and every fit counts, converged or not.

    The default prior depends on the table, so coverage is near its level and not exactly at it.
    Over 200 data sets the standard errors are about 0.01 at 50%, and 0.005 at 95%.
    """
    quantiles = []
    converged = []
    for seed in range(200):
        truth = studies.random_truth(n_components, p, seed, separation=5)
        # Equal true weights would be at the very mode of their prior.
        truth = replace(truth, pi=np.random.default_rng(seed).dirichlet([8] * n_components))
        result = msal.fit(simulate(truth, n_rows, seed)[0], n_components, seed=seed)
        quantiles.append(quantiles_of_truth(truth, result))
        converged.append(result.converged)
    levels = np.array([0.5, 0.8, 0.95])
    coverage = [np.mean(np.abs(np.array(quantiles) - 0.5) < level / 2) for level in levels]
    figures(n_components=n_components, p=p, converged=sum(converged), coverage=coverage)
    assert np.all(np.abs(coverage - levels) <= [0.05, 0.04, 0.025])


@pytest.mark.parametrize(("study", "count"), [slow(study, 100) for study in TRUTH])
def test_a_study_of_the_paper(study, count):
    truth, shares, converged, near_the_best = TRUTH[study], [], [], []
    for replicate in range(count):
        x, z = study_data(study, replicate)
        result = msal.fit(x, len(truth.pi), seed=replicate)
        best = adjusted_rand_score(z, true_rule(truth, x))
        near_the_best.append(adjusted_rand_score(z, result.labels) >= best - 0.05)
        converged.append(result.converged)
        assert "gal" not in repr(result)
        shares.append(covered(truth, result).mean())
    assert np.mean(converged) >= 0.95
    assert 0.92 <= np.mean(shares) <= 0.98
    assert np.mean(near_the_best) >= 0.98


@pytest.mark.parametrize(("p", "count"), [slow(3, 30), slow(5, 30)])
def test_mu_is_covered_on_rounded_data(p, count, figures):
    shares, converged = [], 0
    for seed in range(count):
        truth = studies.random_truth(2, p, seed)
        step = np.sqrt(np.mean(np.diagonal(truth.sigma, 0, 1, 2) + truth.alpha**2, 0)) / 2
        result = msal.fit(np.round(simulate(truth, 620, seed)[0] / step) * step, 2)
        shares.append(covered(truth, result).filter(like="mu[").mean())
        converged += result.converged
    figures(p=p, count=count, converged=converged, coverage=np.mean(shares))
    assert np.mean(shares) >= 0.9
    assert converged == count


@pytest.mark.parametrize("count", [slow(25)])
def test_a_fifth_of_cells_missing(count, figures):
    shares, losses = [], []
    for replicate in range(count):
        x, z = study_data(4, replicate)
        x[np.random.default_rng(replicate).random(x.shape) < 0.2] = np.nan
        result = msal.fit(x, 2)
        shares.append(covered(TRUTH[4], result).mean())
        losses.append(
            adjusted_rand_score(z, true_rule(TRUTH[4], x)) - adjusted_rand_score(z, result.labels)
        )
    figures(count=count, coverage=np.mean(shares), loss=np.mean(losses))
    assert np.mean(shares) >= 0.9
    assert np.mean(losses) < 0.03


@pytest.mark.parametrize("count", [slow(8)])
def test_gross_outliers(count, figures):
    """5% of the rows are uniform on a square of side 100 around the data."""
    errors, areas, wild = [], [], np.arange(500) < 25
    for replicate in range(count):
        x, _ = study_data(1, replicate)
        x[wild] = np.random.default_rng(replicate).uniform(-50, 50, (25, 2))
        fits = [msal.fit(x, 2, contaminated=flag) for flag in (True, False)]
        sigmas = [fit.params.sigma[studies.matched_order(TRUTH[1], fit.params)] for fit in fits]
        errors.append([np.linalg.norm(sigma - TRUTH[1].sigma) for sigma in sigmas])
        areas.append(roc_auc_score(wild, fits[0].outlier_probabilities))
    robust, plain = np.mean(errors, 0)
    figures(count=count, robust=robust, plain=plain, auc=np.mean(areas))
    assert robust < plain / 2
    assert np.mean(areas) >= 0.95


@pytest.mark.slow
def test_the_guard_leaves_a_long_tables_intervals_calibrated(figures):
    """One coordinate of each mu is taken, so that the 80 quantiles are independent."""
    quantiles = []
    for seed in range(40):
        result = msal.fit(simulate(TRUTH[1], 50_000, seed)[0], 2, num_chains=2, num_samples=250)
        quantiles += list(quantiles_of_truth(TRUTH[1], result)[["mu[0, x1]", "mu[1, x2]"]])
    coverage = np.mean(np.abs(np.array(quantiles) - 0.5) < 0.475)
    value = p_value_of_width(quantiles)
    figures(coverage=coverage, p_value=value)
    assert value > 0.001


@pytest.mark.parametrize(("width", "least", "most"), [(1, 0, 0.01), (0.6, 0.9, 1), (1.6, 0.9, 1)])
def test_eighty_quantiles_reveal_intervals_of_the_wrong_width(width, least, most):
    errors = np.random.default_rng(0).normal(size=(500, 80))
    rejected = [p_value_of_width(row) < 0.001 for row in stats.norm.cdf(errors / width)]
    assert least <= np.mean(rejected) <= most
