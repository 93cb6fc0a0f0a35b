import numpy as np
import pytest
from scipy import stats

from msal_numpyro.clustering.merging import Merging, joined_components
from msal_numpyro.clustering.valleys import Valleys
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import take
from msal_numpyro.model.variant import variant_named
from msal_numpyro.posterior.prediction import simulate

ROWS = 5000


def normals(means, pi=None):
    """Return a mixture of nearly normal components of unit variance."""
    means = np.array(means, float).reshape(len(means), -1)
    count, p = means.shape
    pi = np.full(count, 1 / count) if pi is None else np.array(pi)
    arrays = pi, means, np.zeros_like(means), np.tile(np.eye(p), (count, 1, 1))
    variant = variant_named({"covariance": "full", "family": "gal"})
    return variant.parameters(*arrays, tail_shape=np.full(count, 60.0))


def rows_of(params):
    x, _ = simulate(take(params, None), np.zeros(ROWS, int), np.random.default_rng(1))
    x[: len(params.pi)] = params.centre  # Even the lightest component has a row.
    return x, mixture_density.normalise(mixture_density.log_joint(params, x))[0].T, np.ones(ROWS)


def joined(params, n_clusters=None, known=()):
    known = np.isin(range(len(params.pi)), known)
    merging = Merging(n_clusters, "valley")
    return sorted(joined_components(params, *rows_of(params), known, merging).members)


def ratio(params, x, probabilities, weights):
    valleys = Valleys(params, x, probabilities, weights, 0)
    return valleys.between([(0,), (1,)], np.array([[0, 1]])).ratio[0]


@pytest.mark.parametrize("distance", [1.5, 3, 4, 6])
@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_depth_is_that_of_the_smoothed_density(distance, missing):
    params = normals([[0, 0], [0.6 * distance, 0.8 * distance]])
    x, *rest = rows_of(params)
    x[: int(missing * ROWS), 0] = np.nan
    grid = np.linspace(0, distance / 2, 200)
    sd = np.hypot(1, 0.9 * ROWS**-0.2)
    smoothed = stats.norm.pdf(grid, 0, sd) + stats.norm.pdf(grid, distance, sd)
    assert ratio(params, x, *rest) == pytest.approx(min(smoothed / smoothed[0]), abs=0.1)


@pytest.mark.parametrize("shape", [stats.uniform(-3, 6), stats.t(4), stats.gamma(2, -1.5)])
def test_a_valley_that_only_the_components_have_is_none(shape):
    params = normals([-0.5, 4], [0.9, 0.1])
    x = shape.rvs((ROWS, 1), random_state=0)
    probabilities = mixture_density.normalise(mixture_density.log_joint(params, x))[0].T
    assert ratio(params, x, probabilities, np.ones(ROWS)) > 0.9 > ratio(params, *rows_of(params))


def test_rows_count_by_their_weights():
    params = normals([0, 2])
    x, probabilities, _ = rows_of(params)
    # Thinning the middle makes a valley, unless the rows that are left stand for the others.
    weights = np.where(abs(x[:, 0] - 1) < 0.5, 4.0, 1.0)
    kept = np.random.default_rng(0).random(ROWS) < 1 / weights
    rows = x[kept], probabilities[kept]
    assert (
        ratio(params, *rows, weights[kept]) > 0.9 > 0.6 > ratio(params, *rows, np.ones(kept.sum()))
    )


def test_a_ridge_is_one_cluster_and_a_valley_parts_it_from_another():
    ridge = [[0, 0], [2.3, 0], [4.6, 0], [6.9, 0]]
    assert joined(normals([*ridge, [3, 6]])) == [[0, 1, 2, 3], [4]]
    assert joined(normals(ridge)) == [[0, 1, 2, 3]]


def test_to_part_a_ridge_its_outlying_end_is_cut_off_and_its_bulk_left_whole():
    # The bulk's halves overlap less than the end does with its neighbour, but they are nearer.
    ridge = normals([0, 1.8, 4.4], [0.48, 0.48, 0.04])
    assert joined(ridge) == [[0, 1, 2]]
    assert joined(ridge, 2) == [[0, 1], [2]]


def test_with_the_number_given_a_shallow_valley_gives_way_before_a_small_distant_cluster():
    three = normals([0, 3.6, 12], [0.49, 0.49, 0.02])
    assert joined(three) == [[0], [1], [2]]
    assert joined(three, 2) == [[0, 1], [2]]


def test_a_small_cluster_stands_but_is_the_first_to_go_and_a_row_or_two_never_do():
    small = normals([0, 6, 40], [0.5, 0.49, 0.01])
    assert joined(small) == [[0], [1], [2]]
    assert joined(small, 2) == [[0], [1, 2]]
    assert joined(normals([6, 0, 40], small.pi), 2) == [[0, 2], [1]]
    assert joined(normals([0, 9, 40], [0.5, 0.5 - 1 / ROWS, 1 / ROWS])) == [[0], [1, 2]]


@pytest.mark.parametrize(("known", "n_clusters"), [([], 1), ([1], 2)])
def test_a_far_row_or_two_are_a_cluster_only_if_their_class_is_known(known, n_clusters):
    params = normals([[0, 0], [30, 0]], [1 - 1 / ROWS, 1 / ROWS])
    assert len(joined(params, known=known)) == n_clusters
