"""The approximate evidence of a mode, against importance sampling of the model itself."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from msal_numpyro import LearnedPrior
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Hyperparameters, Parameters, each
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior import evidence

PRIOR = LearnedPrior(np.full(2, 4.0), np.eye(2), np.zeros(2), 36 * np.eye(2), np.full(2, 1e-6))
# GAL's tail shape is held here, since the approximation treats it as known.
TAIL_SHAPE = 16.0
# The search takes modes within this of each other as tied, so the errors must differ by less.
TOLERANCE = 4.0


def component(family, theta):
    """One-component mixtures, from rows of (mean, s alpha, sigma's log-Cholesky factor)."""
    spread = TAIL_SHAPE**-0.5 if family == "gal" else 1.0
    root = np.zeros((len(theta), 1, 2, 2))
    root[:, 0, [0, 1], [0, 1]] = np.exp(theta[:, 4:6])
    root[:, 0, 1, 0] = theta[:, 6]
    alpha = theta[:, None, 2:4] / spread
    ones = np.ones((len(theta), 1))
    own = {"tail_shape": TAIL_SHAPE * ones} if family == "gal" else {}
    variant = variant_named({"covariance": "full", "family": family})
    return variant.parameters(ones, theta[:, None, :2] - alpha, alpha, root @ root.mT, **own)


def log_weights(family, rows, theta, hyper, log_volume):
    """(hyperparameters, theta): the log of likelihood times prior, as a density of theta."""
    params = component(family, theta)
    precision = np.linalg.inv(params.sigma[:, 0])
    log_det = 2 * theta[:, 4:6].sum(1)
    skew = theta[:, 2:4]
    of_theta = mixture_density.log_joint(params, rows)[:, 0].sum(1)
    of_theta += stats.multivariate_normal(PRIOR.mu_mean, PRIOR.mu_covariance).logpdf(
        theta[:, :2] - skew
    )
    of_theta += np.log(4) + 3 * theta[:, 4] + 2 * theta[:, 5]
    variance = hyper.skewness_variance[:, None]
    squares = np.einsum("nj,njk,nk->n", skew, precision, skew)
    of_skew = -np.log(2 * np.pi * variance) - log_det / 2 - squares / variance / 2
    df = hyper.pooling + 3
    scale = (df * np.exp(log_volume))[:, None, None] * hyper.shared_scale
    constant = df / 2 * np.linalg.slogdet(scale / 2)[1] - special.multigammaln(df / 2, 2)
    trace = scale.reshape(-1, 4) @ precision.reshape(-1, 4).T
    return of_theta + of_skew + constant[:, None] - np.outer(df + 3, log_det) / 2 - trace / 2


def hyperparameters(eta):
    """Hyperparameters from rows of seven free numbers, and the log prior density of those."""
    root = np.zeros((len(eta), 2, 2))
    root[:, [0, 1], [0, 1]] = np.exp(eta[:, :2])
    root[:, 1, 0] = eta[:, 2]
    hyper = Hyperparameters(
        root @ root.mT, 256 ** special.expit(eta[:, 3]), eta[:, 4:6], np.exp(eta[:, 6])
    )
    # By Bartlett's decomposition, since the shared scale is Wishart(2, identity / 2).
    log_prior = stats.chi([2, 1], scale=0.5**0.5).logpdf(np.exp(eta[:, :2])) + eta[:, :2]
    log_prior += stats.logistic(0, 0.5).logpdf(hyper.log_volume)
    log_prior = log_prior.sum(1) + stats.norm(0, 0.5**0.5).logpdf(eta[:, 2])
    log_prior += stats.logistic.logpdf(eta[:, 3])
    log_prior += stats.invgamma(0.5, scale=0.01).logpdf(hyper.skewness_variance) + eta[:, 6]
    return hyper, log_prior


def integrate(family, parts, rng):
    """The log evidence of a partition, and the posterior means, by adaptive importance sampling.

    Given the hyperparameters the components are independent, so every pairing of draws is used.
    """
    proposals = [(np.zeros(7), np.diag([0.2, 0.2, 0.3, 2, 1, 1, 4]))]
    for rows in parts:
        root = np.linalg.cholesky(np.cov(rows.T))
        middle = [*rows.mean(0), 0, 0, *np.log(np.diag(root)), root[1, 0]]
        widths = np.array([*rows.std(0), *4 * rows.std(0), 2, 2, 2 * rows[:, 1].std()])
        proposals.append((middle, np.diag(widths**2) / len(rows)))
    for n_draws in (700,) * 8 + (2000,):
        frozen = [stats.multivariate_t(*proposal, df=8, seed=rng) for proposal in proposals]
        eta, *thetas = (proposal.rvs(n_draws) for proposal in frozen)
        hyper, log_weight = hyperparameters(eta)
        log_weight -= frozen[0].logpdf(eta) + 3 * np.log(n_draws)
        given_hyper = []
        for g, (rows, theta) in enumerate(zip(parts, thetas, strict=True)):
            target = log_weights(family, rows, theta, hyper, hyper.log_volume[:, g])
            weights, log_total = mixture_density.normalise(target - frozen[g + 1].logpdf(theta), 1)
            given_hyper.append(weights)
            log_weight += log_total
        of_hyper, log_evidence = mixture_density.normalise(log_weight, 0)
        of_theta = [of_hyper @ given for given in given_hyper]
        proposals = [
            (weight @ draws, 0.7 * np.cov(draws.T, aweights=weight, ddof=0) + 0.3 * old.shape)
            for draws, weight, old in zip(
                [eta, *thetas], [of_hyper, *of_theta], frozen, strict=True
            )
        ]
    assert min(1 / np.sum(weight**2) for weight in (of_hyper, *of_theta)) > 10

    after = PRIOR.weight_concentration + [len(rows) for rows in parts]
    log_evidence += special.betaln(*after) - special.betaln(4, 4)
    means = each(
        lambda *values: np.concatenate(list(map(np.tensordot, of_theta, values, (1, 1)))),
        *(component(family, theta) for theta in thetas),
    )
    means.pi[:] = after / after.sum()
    typical = Hyperparameters(
        np.tensordot(of_hyper, hyper.shared_scale, 1),
        np.exp(of_hyper @ np.log(hyper.pooling)),
        of_hyper @ hyper.log_volume,
        np.exp(of_hyper @ np.log(hyper.skewness_variance)),
    )
    return log_evidence, means, typical


@cache
def modes(family):
    """Ways to put three clusters in two components, each with its exact evidence and estimate.

    The terms left out depend only on the model, so tables of other sizes are compared too.
    """
    rng = np.random.default_rng(0)
    shape = TAIL_SHAPE if family == "gal" else 1.0
    clusters = []
    for count, centre, scale in (
        (50, [-2, 0], 1.0),
        (30, [2, 1], 0.8),
        (8, [3, 6], 0.4),
        (400, [-9, 9], 1.0),
    ):
        w = rng.gamma(shape, 1 / shape, (count, 1))
        skew = (w - 1) * np.sqrt(shape) * [0.7, 0]
        clusters.append(centre + scale * (skew + np.sqrt(w) * rng.normal(size=(count, 2))))
    a, b, c, large = clusters
    ways = ([a], [b, c]), ([a, b], [c]), ([a, c], [b]), ([a[:12]], [b[:12]]), ([large], [a])
    partitions = [[np.vstack(part) for part in way] for way in ways]
    return [(parts, *integrate(family, parts, rng)) for parts in partitions]


def errors(family):
    """The approximate log evidence of each mode, less the exact one."""
    found = []
    for parts, exact, params, hyper in modes(family):
        n_rows = sum(map(len, parts))
        floor = mixture_density.nearest_row_distance(n_rows, 2)
        fit = sum(
            mixture_density.log_joint(params, rows, floor)[g].sum() for g, rows in enumerate(parts)
        )
        scales = variant_named({"covariance": "full"}).scales
        estimate = evidence.ModeEstimate(params, hyper, PRIOR, scales, n_rows)
        found.append(fit + evidence.log_occam_factor(estimate) - exact)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sal", "gal"])
def test_differences_between_modes_match_importance_sampling(family):
    assert np.ptp(errors(family)) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("term", ["_sigma_term", "_learned_location_term", "_hyperparameter_term"])
def test_the_comparison_notices_a_lost_term(term, monkeypatch):
    monkeypatch.setattr(evidence, term, lambda *_: 0.0)
    assert np.ptp(errors("sal")) > TOLERANCE


@pytest.mark.slow
def test_the_comparison_notices_a_prior_on_the_unscaled_skewness(monkeypatch):
    modes("gal")
    monkeypatch.setattr(Parameters, "spread", np.ones(2))
    assert np.ptp(errors("gal")) > TOLERANCE
