import numpy as np
import pytest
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


@pytest.mark.parametrize("switched", [np.s_[:0], np.s_[137], np.s_[250:], np.s_[:]])
def test_a_switch_in_a_long_chain_is_found_however_brief(switched):
    rng, truth = np.random.default_rng(0), random_truth(3, 2, 0)
    draws = each(lambda value: np.tile(value, (2, 500) + (1,) * value.ndim), truth)
    draws.mu[:] += 0.1 * rng.normal(size=draws.mu.shape)
    shuffle = np.tile(np.arange(3), (2, 500, 1))
    shuffle[1, switched] = 1, 0, 2
    order = find_order(each(lambda value: reorder(value, shuffle), draws), "assignment")
    origin = reorder(shuffle, order)
    assert (origin == origin[0, 0]).all()
