"""Each conjugate update, on `fit`'s padded arrays, against SciPy or the model's own density."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from msal_numpyro import sal_mixture
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.assignments import draw_assignments, draw_w
from msal_numpyro.sampler.conjugate import update_weights
from msal_numpyro.sampler.contamination import update_outliers
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.hyperparameters import draw_shared_scale
from msal_numpyro.sampler.rows import count_used
from msal_numpyro.sampler.statistics import gather_statistics
from tests.sampler.padded import padded, target_and_members
from tests.simulator import Case, draw_joint, draw_parameters, spread_of

pytestmark = pytest.mark.usefixtures("x64")

P = 3
DRAWS = 4096
FIXED = Case(P, 3)
LEARNED = Case(P, 3, family="gal", learned=True, contaminated=True)
# The first component's rows fill more than one block, the second has few, and the third has none.
Z = np.random.default_rng(0).permutation(np.repeat([0, 1], [150, 4]))


@cache
def point(case):
    """Return a value of each site, and a table. A conditional holds whether they agree or not."""
    rng = np.random.default_rng(1)
    values = {name: value[0] for name, value in draw_parameters(case, 1, rng).items()}
    values |= {"z": Z, "w": rng.exponential(size=len(Z))}
    if case.contaminated:
        values["outlier"] = rng.binomial(1, 0.3, len(Z))
    return values, rng.normal(1, 2, (len(Z), P))


def draws_of(case, update):
    """Return many draws of `update(stream, target, components, rows, members, statistics)`."""

    @jax.jit
    def draw_all(model, components, rows):
        target, members = target_and_members(case, model, components, rows)
        statistics = gather_statistics(target, components, rows, members)

        def draw(number):
            stream = streams.branch(np.uint64(5), number)
            return update(stream, target, components, rows, members, statistics)

        return jax.lax.map(draw, np.arange(DRAWS))

    return jax.tree.map(np.asarray, draw_all(*padded(case, *point(case), 256)))


@cache
def drawn_components(case):
    def update(stream, target, components, rows, members, statistics):
        weight_stream, stream = streams.split(stream, 2)
        components = update_weights(weight_stream, target, components, statistics)
        return target.prior.draw(stream, target, components, statistics)

    return draws_of(case, update)


def assert_follow(draws, distribution):
    """Test each column of the draws, with a chance of 1 in 1,000 that any fails by accident."""
    p_values = stats.kstest(draws.reshape(len(draws), -1), distribution.cdf).pvalue
    assert p_values.min() > 1e-3 / p_values.size


def assert_standard_normal(draws):
    draws = draws.reshape(len(draws), -1)
    assert_follow(draws, stats.norm())
    assert np.abs(np.corrcoef(draws.T) - np.eye(draws.shape[1])).max() < 4.5 / len(draws) ** 0.5


def assert_wishart(matrices, df, rate):
    """Bartlett's decomposition turns a Wishart matrix into independent chi and normal variables."""
    root = np.linalg.cholesky(rate)
    factor = np.linalg.cholesky(root.mT @ matrices @ root)
    chi = stats.chi(np.reshape(df, (-1, 1)) - np.arange(P))
    diagonal = stats.norm.ppf(chi.cdf(factor.diagonal(0, 1, 2)))
    assert_standard_normal(np.c_[diagonal, factor[:, *np.tril_indices(P, -1)]])


def regression(g):
    """Return the textbook posterior: sigma's df and scale, and (mu, alpha)'s mean and precision."""
    values, x = point(FIXED)
    prior = FIXED.prior
    root_w = np.sqrt(values["w"][g == Z, None])
    design = np.c_[1 / root_w, root_w]
    response = x[g == Z] / root_w
    prior_mean = np.stack([prior.mu_mean, prior.alpha_mean])
    precision = prior.precision + design.T @ design
    mean = np.linalg.solve(precision, prior.precision @ prior_mean + design.T @ response)
    scale = prior.scale_matrix + response.T @ response
    scale += prior_mean.T @ prior.precision @ prior_mean - mean.T @ precision @ mean
    return prior.degrees_of_freedom + len(design), scale, mean, precision


@pytest.mark.integration
def test_the_textbook_posterior_is_the_models():
    values, x = point(FIXED)
    of_model = jax.jit(lambda values: log_density(sal_mixture, (x, FIXED.prior), {}, values)[0])
    others = draw_parameters(FIXED, 4, np.random.default_rng(2))
    gaps = []
    for number in range(4):
        other = {name: value[number] for name, value in others.items()}
        counts = np.bincount(Z, minlength=3)
        ours = stats.dirichlet.logpdf(other["pi"], FIXED.prior.weight_concentration + counts)
        for g, sigma in enumerate(other["sigma"]):
            df, scale, mean, precision = regression(g)
            pair = other["mu"][g], other["alpha"][g]
            ours += stats.invwishart.logpdf(sigma, df, scale)
            ours += stats.matrix_normal.logpdf(pair, mean, np.linalg.inv(precision), sigma)
        gaps.append(of_model(values | other) - ours)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("g", range(3), ids=["many rows", "few rows", "no rows"])
def test_pi_sigma_mu_and_alpha_under_a_fixed_prior(g):
    draws = drawn_components(FIXED)
    concentration = FIXED.prior.weight_concentration + np.bincount(Z, minlength=3)
    of_others = concentration.sum() - concentration[g]
    assert_follow(draws.pi[:, g], stats.beta(concentration[g], of_others))
    df, scale, mean, precision = regression(g)
    whitener = draws.whitener[:, g, :P, :P]
    assert_wishart(whitener.mT @ whitener, df, scale)
    gap = np.stack([draws.mu[:, g, :P], draws.alpha[:, g, :P]], 1) - mean
    assert_standard_normal(np.linalg.cholesky(precision).T @ gap @ whitener.mT)


@pytest.mark.parametrize("case", [FIXED, pytest.param(LEARNED, marks=pytest.mark.slow)])
def test_the_padding_stays_as_it_was(case):
    draws = drawn_components(case)
    assert not draws.mu[..., P:].any()
    assert not draws.alpha[..., P:].any()
    assert (draws.whitener[..., P:, :] == np.eye(4)[P:]).all()
    assert draws.pi[:, 3:].max() < 1e-300


@pytest.mark.slow
def test_mu_and_alpha_under_the_learned_prior():
    """Their conditional is normal, so its whitened score at a draw is standard normal."""
    values, x = point(LEARNED)
    draws = drawn_components(LEARNED)
    whitener = draws.whitener[:, :3, :P, :P]
    pairs = np.c_[draws.mu[:, :3, :P], draws.alpha[:, :3, :P]].reshape(DRAWS, -1)

    def of_model(pair, sigma, variance):
        mu, alpha = pair.reshape(3, 2, P).swapaxes(0, 1)
        changed = {"mu": mu, "alpha": alpha, "sigma": sigma, "skewness_variance": variance}
        return log_density(sal_mixture, (x, LEARNED.prior), LEARNED.settings, values | changed)[0]

    def derivatives(arguments):
        return jax.grad(of_model)(*arguments), jax.hessian(of_model)(*arguments)

    arguments = pairs, np.linalg.inv(whitener.mT @ whitener), draws.hyper.skewness_variance
    score, hessian = map(np.asarray, jax.lax.map(derivatives, arguments))
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(-hessian), score[..., None]))


@pytest.mark.slow
@pytest.mark.parametrize("g", range(3), ids=["many rows", "few rows", "no rows"])
def test_sigma_under_the_learned_prior(g):
    """It is drawn given the old intercept and the new hyperparameters, but not given alpha."""
    values, x = point(LEARNED)
    draws = drawn_components(LEARNED)
    hyper = draws.hyper
    spread = spread_of(LEARNED, values)[g, 0]
    stretch = np.where(values["outlier"], values["inflation"][g], 1)[g == Z, None] ** 0.5
    w = values["w"][g == Z, None]
    intercept = values["mu"][g] + (1 - spread) * values["alpha"][g]
    response = (x[g == Z] - intercept) / stretch / np.sqrt(w)
    design = (w - (1 - spread) / stretch) / np.sqrt(w)
    information = design.T @ design + spread**2 / hyper.skewness_variance[:, None, None]
    scatter = response.T @ response - response.T @ design @ design.T @ response / information

    nu = hyper.pooling + 2 * P - 1
    scale = (nu * np.exp(hyper.log_volume[:, g]))[:, None, None] * hyper.shared_scale[:, :P, :P]
    whitener = draws.whitener[:, g, :P, :P]
    scale += scatter + np.diag(LEARNED.prior.floor)
    assert_wishart(whitener.mT @ whitener, nu + len(w), scale)


@pytest.mark.slow
def test_the_shared_scale():
    def update(stream, target, components, *_):
        return draw_shared_scale(stream, target, components, target.prior.shared_rate)

    values, _ = point(LEARNED)
    hyper = draws_of(LEARNED, update)
    # A Metropolis step has since traded some of its size with the volumes.
    traded = np.exp(hyper.log_volume[:, 0] - values["log_volume"][0])
    nu = values["pooling"] + 2 * P - 1
    precisions = np.exp(values["log_volume"])[:, None, None] * np.linalg.inv(values["sigma"])
    rate = P * np.linalg.inv(LEARNED.prior.scale_matrix) + nu * precisions.sum(0)
    assert_wishart(traded[:, None, None] * hyper.shared_scale[:, :P, :P], P + 3 * nu, rate)


@pytest.mark.slow
def test_the_outlier_shares():
    case = replace(FIXED, contaminated=True)
    shares = draws_of(case, update_outliers).family_params["outlier_share"]
    prior = case.variant.priors()["outlier_share"]
    for g in range(3):
        outlier = point(case)[0]["outlier"][g == Z]
        counts = prior.concentration1 + outlier.sum(), prior.concentration0 + np.sum(1 - outlier)
        assert_follow(shares[:, g], stats.beta(*map(float, counts)))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(FIXED, id="sal", marks=pytest.mark.integration),
        pytest.param(replace(FIXED, family="gal"), id="gal", marks=pytest.mark.slow),
        pytest.param(replace(FIXED, family="skew_t"), id="skew_t", marks=pytest.mark.slow),
    ],
)
def test_z_and_w_of_a_row(case):
    """A table of copies of one row gives independent draws, across many blocks."""
    values, given = draw_joint(case, 1, np.random.default_rng(1))
    values = {name: value[0] for name, value in values.items()}
    row = given["x"][0].mean(0, keepdims=True)

    @jax.jit
    def draw(model, components, rows):
        target, _ = target_and_members(case, model, components, rows)
        arguments = target, components, rows, count_used(rows)
        return draw_w(np.uint64(1), *arguments, draw_assignments(np.uint64(2), *arguments))

    def of_model(z, log_w):
        latent = {"z": z[None], "w": jax.numpy.exp(log_w)[None]}
        return (
            log_density(sal_mixture, (row, case.prior), case.settings, values | latent)[0] + log_w
        )

    copies = values | {"z": np.zeros(DRAWS), "w": np.ones(DRAWS)}
    rows = draw(*padded(case, copies, row.repeat(DRAWS, 0), DRAWS))
    grid = np.linspace(-10, 10, 4001)
    log_joint = jax.jit(jax.vmap(jax.vmap(of_model, (None, 0)), (0, None)))(np.arange(3), grid)
    mass = np.exp(log_joint - np.max(log_joint)).ravel()
    cdf = ((np.cumsum(mass) - mass / 2) / mass.sum()).reshape(3, -1)
    # Ordered by z and then by w, the pair has one distribution function.
    pairs = zip(np.asarray(rows.z), np.log(rows.w), strict=True)
    levels = np.array([np.interp(log_w, grid, cdf[z]) for z, log_w in pairs])
    assert len(np.unique(levels)) == DRAWS
    assert_follow(levels, stats.uniform())


@pytest.mark.parametrize(
    ("covariance", "refused"), [("full", [True, False, False]), ("tied", [True, True, True])]
)
def test_the_guard_refuses_a_location_on_one_of_its_own_rows(covariance, refused):
    case = replace(FIXED, covariance=covariance, guard=1e-6)
    model, current, rows = padded(case, *point(case), 256)
    mu = current.mu.copy()
    mu[:3] = rows.x[np.flatnonzero(Z == 0)[-1]]

    @jax.jit
    def guarded(rows, drawn, current):
        target, members = target_and_members(case, model, current, rows)
        return apply_guard(target, rows, members, drawn, current)

    kept, _ = guarded(rows, current._replace(mu=mu), current)
    np.testing.assert_array_equal(kept.mu[:3], np.where(np.c_[refused], current.mu[:3], mu[:3]))
