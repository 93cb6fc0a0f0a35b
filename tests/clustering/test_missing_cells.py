"""Missing cells must neither make clusters nor hide them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from tests.clustering.test_cluster import brief_clusters


def planted(centres, sizes):
    rng = np.random.default_rng(0)
    z = rng.permutation(np.repeat(range(len(sizes)), sizes))
    return rng, np.array(centres)[z] + rng.normal(size=(len(z), len(centres[0]))), z


@pytest.mark.parametrize("cut", [120, 300])
def test_rows_that_lack_the_same_columns_are_no_cluster(cut):
    _, x, z = planted(8 * np.tile(np.eye(3), 2), [200] * 3)
    x[:cut, :2] = np.nan
    x[cut:, 4:] = np.nan
    with pytest.warns(msal.DataWarning, match="no rows have both 'x1' and 'x5'"):
        assert adjusted_rand_score(z, brief_clusters(x).labels) > 0.95


@pytest.mark.integration
@pytest.mark.parametrize("sizes", [[400, 300], [600, 24]])
def test_a_column_that_most_rows_lack_still_parts_the_others(sizes):
    rng, x, z = planted([[0, 0, 0, 0], [0, 0, 0, 15]], sizes)
    has = rng.random(len(z)) < 0.3
    x[~has, 3] = np.nan
    assert adjusted_rand_score(z[has], brief_clusters(x).labels[has]) == 1


@pytest.mark.integration
def test_principal_components_do_not_follow_the_missing_cells(tmp_path):
    rng, whole, z = planted(np.random.default_rng(1).normal(0, 1.5, (3, 60)), [300, 200, 150])
    x = whole.copy()
    x[rng.random(len(z)) < 0.4, :30] = np.nan
    brief_clusters(x).save(tmp_path / "clusters.nc")
    clusters = msal.load(tmp_path / "clusters.nc")
    assert adjusted_rand_score(z, clusters.labels) == 1
    np.testing.assert_allclose(clusters.predict_proba(x[:9]), clusters.probabilities[:9], atol=1e-6)
    np.testing.assert_array_equal(clusters.predict(whole), clusters.labels)


@pytest.mark.parametrize(
    "derived", [lambda a, b: 2.54 * b, np.add, np.divide], ids=["copy", "total", "ratio"]
)
def test_a_column_that_is_left_out_gives_the_cells_that_it_can(derived, tmp_path):
    rng, x, z = planted([[20, 20], [20, 30]], [150, 150])
    table = pd.DataFrame(x, columns=["a", "b"]).assign(c=derived(*x.T))
    chance = rng.random(len(z))
    table.loc[chance < 0.3, "b"] = np.nan
    table.loc[chance > 0.6, "c"] = np.nan
    brief_clusters(table.assign(d=7)).save(tmp_path / "clusters.nc")
    clusters = msal.load(tmp_path / "clusters.nc")
    assert "Left out: c" in repr(clusters) and adjusted_rand_score(z, clusters.labels) == 1
    for new in (table, table.assign(d=7).to_numpy()):
        np.testing.assert_array_equal(clusters.predict(new), clusters.labels)


@pytest.mark.parametrize("summary", ["sum", "mean"])
def test_a_summary_that_skips_missing_cells_is_the_column_left_out(summary):
    _, x, z = planted([[20, 20], [30, 30]], [150, 150])
    x[:90, 0] = np.nan
    parts = pd.DataFrame(x, columns=["a", "b"])
    clusters = brief_clusters(parts.assign(c=parts.agg(summary, axis=1)))
    assert "Left out: c (given by a, b)" in repr(clusters) and "90 missing cells" in repr(clusters)
    assert adjusted_rand_score(z, clusters.labels) == 1


@pytest.mark.integration
@pytest.mark.parametrize("spread", [0, 1])
def test_a_column_that_only_one_cluster_has_does_not_hide_the_others(spread):
    _, x, z = planted([[100, 0, 0, 0], [100, 0, 0, 10], [100, 0, 0, 20]], [150] * 3)
    x[z > 0, 1] = np.nan
    # In the complete rows, the last column is then a copy of the first, or is constant.
    x[z == 0, 3] = 0
    x[:, 3] += spread * x[:, 0]
    with warnings.catch_warnings(action="ignore", category=msal.DataWarning):
        clusters = msal.cluster(x)
    assert "Left out" not in repr(clusters) and adjusted_rand_score(z, clusters.labels) > 0.95


@pytest.mark.integration
def test_a_mistyped_cell_does_not_make_clusters_of_the_rows_that_lack_its_column():
    rng, x, z = planted(np.random.default_rng(1).normal(0, 1.5, (3, 80)), [100] * 3)
    x[rng.random(x.shape) < 0.3] = np.nan
    x[0, 0] = 999
    assert adjusted_rand_score(z[1:], brief_clusters(x).labels[1:]) == 1


def test_no_cell_is_deduced_from_a_column_that_is_only_correlated_with_it():
    _, x, _ = planted([[0, 0, 0], [100, 100, 0]], [150, 150])
    x[:100, 1] = np.nan
    clusters = brief_clusters(np.c_[x, 2 * x[:, 2]])
    assert "100 missing cells" in repr(clusters)


@pytest.mark.integration
def test_a_few_far_rows_with_small_counts_are_a_cluster():
    rng, x, z = planted([[0, 0], [8, 0], [30, 30]], [300, 300, 10])
    counts = np.where(z == 2, 1 + 19 * (np.cumsum(z == 2) == 1), rng.integers(1, 20, len(z)))
    assert adjusted_rand_score(z, brief_clusters(x, counts=counts).labels) > 0.99
