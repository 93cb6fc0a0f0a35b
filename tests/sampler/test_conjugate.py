"""Each conditional law, in SciPy's terms, against ratios of the model's own log density."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from msal_numpyro.model.variants.cells import Exact
from msal_numpyro.sampler.reading.sites import to_components, to_rows
from numpyro.infer.util import log_density
from scipy import stats

from msal_numpyro import sal_mixture
from msal_numpyro.model.variant import variant_named
from msal_numpyro.numerics import streams
from msal_numpyro.sampler.assignments import update_assignments
from msal_numpyro.sampler.chain import Layout, target_of
from msal_numpyro.sampler.conjugate import update_weights
from msal_numpyro.sampler.guard import apply_guard
from msal_numpyro.sampler.reading.reader import read, runner
from msal_numpyro.sampler.reading.structure import find_structure
from msal_numpyro.sampler.statistics import gather_statistics
from tests.geweke import Case, draw_parameters, draw_rows

pytestmark = pytest.mark.usefixtures("x64")

P, DRAWS = 3, 4000


class Point:
    """One draw from the joint law, as the model and as the updates see it."""

    def __init__(self, z=None):
        case, rng = Case(P), np.random.default_rng(1)
        values, given = draw_rows(case, draw_parameters(case, 1, rng), rng)
        self.values = {name: value[0] for name, value in values.items()}
        self.values["z"] = np.array([0, 1, 0, 0, 1, 1, 0]) if z is None else z
        self.prior, self.x = case.prior, given["x"][0]
        arguments = (self.x, self.prior)
        structure = find_structure(sal_mixture, arguments, {})
        reading = read(runner(sal_mixture, arguments, {}), structure)
        self.target, self.rows = reading.target, to_rows(self.values, reading)
        self.components = to_components(self.values, structure)
        self.statistics = gather_statistics(self.target, self.components, self.rows)
        self._density = jax.jit(lambda v: log_density(sal_mixture, arguments, {}, v)[0])

    def log_density(self, **changed):
        return float(self._density(self.values | changed))

    def draws(self, update, *arguments):
        each = jax.vmap(
            lambda i: update(
                streams.branch(np.uint64(5), i), self.target, self.components, *arguments
            )
        )
        return jax.tree.map(np.asarray, jax.jit(each)(np.arange(DRAWS)))

    def laws(self, g):
        """Of sigma; and the mean and row covariance of (mu, alpha)."""
        law = self.target.prior.conditional(self.components, self.statistics)
        power, scale_root, root, pull = (np.asarray(field[g]) for field in law)
        mean = np.stack([self.values["mu"][g], self.values["alpha"][g]]) + np.linalg.solve(
            root.T, pull
        )
        return (
            stats.invwishart(power[0] - P - 1, scale_root @ scale_root.T),
            mean,
            np.linalg.inv(root @ root.T),
        )


@pytest.fixture(scope="module")
def point():
    with jax.enable_x64(True):
        return Point()


def test_the_law_of_mu_alpha_and_sigma(point):
    others, gaps = draw_parameters(Case(P), 4, np.random.default_rng(2)), []
    laws = [point.laws(g) for g in range(2)]
    for mu, alpha, sigma in zip(others["mu"], others["alpha"], others["sigma"], strict=True):
        ours = sum(
            wishart.logpdf(sigma[g])
            + stats.matrix_normal.logpdf([mu[g], alpha[g]], mean, rows, sigma[g])
            for g, (wishart, mean, rows) in enumerate(laws)
        )
        gaps.append(point.log_density(mu=mu, alpha=alpha, sigma=sigma) - ours)
    assert np.ptp(gaps) < 1e-8


def assert_drawn_from(draws, g, wishart, mean, rows):
    rng = np.random.default_rng(3)
    sigma = wishart.rvs(DRAWS, rng)
    pair = (
        mean
        + np.linalg.cholesky(rows) @ rng.normal(size=(DRAWS, 2, P)) @ np.linalg.cholesky(sigma).mT
    )
    ours = np.linalg.inv(draws.whitener[:, g].mT @ draws.whitener[:, g])
    found = np.hstack(
        [ours.reshape(DRAWS, -1), draws.mu[:, g], draws.alpha[:, g], (draws.mu + draws.alpha)[:, g]]
    )
    expected = np.hstack([sigma.reshape(DRAWS, -1), pair[:, 0], pair[:, 1], pair.sum(1)])
    assert stats.ks_2samp(found, expected).pvalue.min() > 1e-4


def test_components_are_drawn_from_that_law(point):
    assert_drawn_from(point.draws(point.target.prior.draw, point.statistics), 1, *point.laws(1))


def test_an_empty_component_is_drawn_from_the_prior():
    point = Point(z=np.zeros(7, int))
    prior = point.prior
    wishart = stats.invwishart(prior.degrees_of_freedom, prior.scale_matrix)
    mean, rows = np.stack([prior.mu_mean, prior.alpha_mean]), np.linalg.inv(prior.precision)
    assert_drawn_from(
        point.draws(point.target.prior.draw, point.statistics), 1, wishart, mean, rows
    )


def law_on_a_grid(grid, log_heights):
    heights = np.exp(log_heights - np.max(log_heights))
    reached = (np.cumsum(heights) - heights / 2) / heights.sum()
    return lambda value: np.interp(value, grid, reached)


def test_the_weights(point):
    grid = (np.arange(300) + 0.5) / 300
    law = law_on_a_grid(grid, [point.log_density(pi=np.array([a, 1 - a])) for a in grid])
    assert stats.kstest(point.draws(update_weights, point.statistics).pi[:, 0], law).pvalue > 1e-3


def test_z_and_w_of_a_row(point):
    grid, log_heights = np.linspace(-8, 4, 400), np.empty((2, 400))
    for (g, k), _ in np.ndenumerate(log_heights):
        z, w = (
            np.r_[own, point.values[name][1:]] for name, own in (("z", g), ("w", np.exp(grid[k])))
        )
        log_heights[g, k] = point.log_density(z=z, w=w) + grid[k]
    rows, _ = point.draws(update_assignments, point.rows)
    z, w = rows.z[:, 0, 0], rows.w[:, 0, 0]
    mass = np.exp(log_heights - log_heights.max()).sum(1)
    assert stats.binomtest(int(z.sum()), DRAWS, mass[1] / mass.sum()).pvalue > 1e-3
    g = mass.argmax()
    assert stats.kstest(np.log(w[z == g]), law_on_a_grid(grid, log_heights[g])).pvalue > 1e-3


def test_the_guard_refuses_an_apex_on_a_row(point):
    current = point.components
    drawn = current._replace(mu=np.stack([point.x[3] + 1e-5, current.mu[1] + 1]))
    target = replace(point.target, guard=1e-6)
    kept, _ = apply_guard(target, point.rows, drawn, current, np.ones(2))
    np.testing.assert_array_equal(kept.mu, [current.mu[0], drawn.mu[1]])


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_fit_states_the_posterior_that_the_model_does(kind, learned):
    settings = {"covariance": kind, "family": "gal", "contaminated": True}
    arguments = (np.zeros((4, P)), Case(P, learned=learned).prior)
    structure = find_structure(sal_mixture, arguments, settings)
    layout = Layout(structure.variant, Exact(), False, 1, None)

    def arrays(target):
        return jax.tree.leaves((target.prior, target.concentration))

    found = jax.jit(
        lambda: arrays(read(runner(sal_mixture, arguments, settings), structure).target)
    )()
    assert structure.variant == variant_named(settings)
    for one, other in zip(
        found, jax.jit(lambda: arrays(target_of(layout, arguments[1])))(), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=1e-12)
