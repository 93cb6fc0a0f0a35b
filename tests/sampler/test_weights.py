"""The update of the groups' weights, against quadrature of their posterior."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.row_weights import GROUP_CONCENTRATION_RANGE
from msal_numpyro.numerics import streams
from msal_numpyro.sampler import weights
from msal_numpyro.sampler.rows import Rows
from msal_numpyro.sampler.target import Target

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = np.array([[30, 70], [55, 45], [12, 8], [90, 210], [0, 25]])
PRIOR = np.array([4.0, 2.0, 9.0])  # The last place is spare, and so is the last group.
DRAWS = 20_000


def by_quadrature():
    """Return the posterior means of pi, of the log concentration, and of two groups' weights."""
    pi = np.linspace(0, 1, 401)[1:-1, None]
    concentration = np.geomspace(*GROUP_CONCENTRATION_RANGE, 400)
    log_density = stats.beta.logpdf(pi, *PRIOR[:2]) + sum(
        stats.betabinom.logpmf(a, a + b, concentration * pi, concentration * (1 - pi))
        for a, b in COUNTS
    )
    mass = special.softmax(log_density)
    of_groups = [(concentration * pi + a) / (concentration + a + b) for a, b in COUNTS[[0, -1]]]
    return [np.sum(mass * value) for value in (pi, np.log(concentration), *of_groups)]


def by_the_update():
    """Return the same means, and their standard errors from batches of the draws."""
    group, z = (np.repeat(index.ravel(), COUNTS.ravel()) for index in np.indices(COUNTS.shape))
    rows = Rows(None, np.ones(len(z), bool), z.astype("i4"), None, group=group.astype("i4"))
    target = Target(None, 2, None, None, PRIOR, {})

    def step(state, number):
        components, groups = state
        stream = streams.branch(np.uint64(1), number)
        components, groups = groups.update(stream, target, components, rows, len(z), None)
        logarithm = jax.numpy.log(groups.group_concentration)
        found = components.pi[0], logarithm, groups.group_pi[0, 0], groups.group_pi[4, 0]
        return (components, groups), found

    components = Components(np.full(3, 0.5), np.zeros((3, 1)), None, None, {})
    start = components, weights.GroupWeights(np.full((6, 3), 0.5), np.array(30.0))
    draws = np.array(jax.lax.scan(step, start, np.arange(DRAWS))[1]).reshape(4, 40, -1).mean(-1)
    return draws.mean(1), draws.std(1) / 40**0.5


def test_the_update_samples_the_posterior_of_the_weights():
    means, errors = by_the_update()
    assert np.abs((means - by_quadrature()) / errors).max() < 4


@pytest.mark.slow
def test_a_miscounted_row_is_caught(monkeypatch):
    right = weights._log_rising_factorial
    monkeypatch.setattr(weights, "_log_rising_factorial", lambda a, n: right(a, n + (n > 0)))
    means, errors = by_the_update()
    assert np.abs((means - by_quadrature()) / errors).max() > 4
