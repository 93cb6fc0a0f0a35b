import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.studies import random_truth, simulate
from msal_numpyro.data.neighbours import find_strays, small_populations


def two_clusters(n, p, rng):
    return rng.normal(size=(n, p)) + 5 + 6 * (np.arange(n) % 2)[:, None]


@settings(max_examples=25)
@given(st.integers(80, 6000), st.integers(1, 30), st.integers(1, 4), st.integers(0, 99))
def test_mistyped_cells_are_found_in_any_units(n, p, count, seed):
    rng = np.random.default_rng(seed)
    x = two_clusters(n, p, rng)
    rows = np.sort(rng.choice(n, count, replace=False))
    x[rows, rng.integers(p, size=count)] += rng.uniform(50, 100, count)
    x *= rng.lognormal(0, 5, p)
    np.testing.assert_array_equal(np.flatnonzero(find_strays(x)), rows)


@pytest.mark.parametrize(("n", "p"), [(50, 2), (500, 1), (500, 3), (200, 12)])
def test_exponential_tails_are_seldom_taken_for_strays(n, p):
    tables = (simulate(random_truth(2, p, seed), n, seed)[0] for seed in range(100))
    assert sum(find_strays(x).any() for x in tables) <= 5


def test_a_far_cluster_missing_cells_and_ties_are_no_strays():
    rng = np.random.default_rng(0)
    x = np.round(np.r_[two_clusters(400, 3, rng), rng.normal(60, 1, (8, 3))])
    x[rng.random(x.shape) < 0.1] = np.nan
    x[0] = np.nan
    assert not find_strays(x).any()


@pytest.mark.parametrize("seed", range(5))
def test_missing_cells_neither_break_up_a_far_population_nor_hide_a_mistyped_cell(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[two_clusters(3000, 6, rng), rng.normal(60, 1, (12, 6))]
    x[rng.random(x.shape) < 0.25] = np.nan
    x[0, 0] = -90
    assert np.flatnonzero(find_strays(x)).tolist() == [0]


@pytest.mark.parametrize("p", [2, 8])
def test_a_small_population_is_found_and_a_tail_is_not(p):
    rng = np.random.default_rng(0)
    x = two_clusters(60_000, p, rng)
    assert not len(small_populations(x))
    x[:40] = rng.normal(size=(40, p)) + 5 + 9 * np.r_[1, -1, np.zeros(p - 2)]
    (found,) = small_populations(x)
    assert len(found) >= 15 and found.max() < 40
