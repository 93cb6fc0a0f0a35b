import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.studies import random_truth
from msal_numpyro.model.parameters import Parameters, each
from msal_numpyro.posterior.relabel import find_order, rename, reorder


def shuffled_draws(size, p, seed):
    """Noisy copies of components with equal weights, each draw in its own order."""
    rng, truth = np.random.default_rng(seed), random_truth(size, p, seed)
    noise = 0.1 * rng.normal(size=(2, 2, 30, size, p))
    sigma = np.broadcast_to(truth.sigma, (2, 30, size, p, p))
    draws = Parameters(
        rng.dirichlet([200] * size, (2, 30)), truth.mu + noise[0], truth.alpha + noise[1], sigma
    )
    shuffle = np.argsort(rng.random((2, 30, size)), -1)
    return each(lambda value: reorder(value, shuffle), draws), shuffle


@settings(max_examples=25)
@given(st.integers(2, 6), st.integers(1, 4), st.integers(0, 99))
def test_any_switching_is_undone(size, p, seed):
    draws, shuffle = shuffled_draws(size, p, seed)
    order = find_order(draws, "assignment")
    origin = reorder(shuffle, order)
    assert (origin == origin[0, 0]).all()
    assert (np.diff(reorder(draws.pi, order).mean((0, 1))) <= 0).all()
    assert (rename(order, order) == np.arange(size)).all()


def test_the_papers_constraint_sorts_every_draw():
    draws, _ = shuffled_draws(3, 2, 0)
    assert (np.diff(reorder(draws.pi, find_order(draws, "pi"))) < 0).all()


def test_fixed_components_keep_their_labels():
    draws, _ = shuffled_draws(3, 2, 0)
    assert (find_order(draws, "assignment", np.array([False, True, False]))[..., 1] == 1).all()
