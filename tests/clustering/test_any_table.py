"""What `cluster` must do on any table: planted ones, real ones, and those of every size."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.planted import planted_table
from msal_numpyro import plots
from msal_numpyro.clustering import subsampling

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
integration = pytest.mark.integration


def count_found(tables, is_given):
    return sum(
        table.is_found_by(msal.cluster(table.x, is_given * len(table.shapes) or None).labels)
        for table in tables
    )


@pytest.mark.parametrize("is_given", [False, True])
def test_small_planted_clusters_are_found(is_given):
    tables = [planted_table(seed, None, 400, 2, 6) for seed in range(3)]
    assert count_found(tables, is_given) == 3


@integration
@pytest.mark.parametrize(("n_clusters", "is_given"), [(None, True), (None, False), (1, False)])
def test_planted_clusters_are_found(n_clusters, is_given):
    # At a true rate of 97%, two misses in ten have a chance of 3%.
    tables = [planted_table(seed, n_clusters, max_columns=8) for seed in range(10)]
    assert count_found(tables, is_given) >= 9


def real_table(name):
    if name == "yeast":
        table = msal.datasets.load_yeast()
        return table.iloc[:, :-1], table.iloc[:, -1]
    return getattr(datasets, f"load_{name}")(return_X_y=True)


@integration
@pytest.mark.parametrize(("name", "floor"), [("iris", 0.85), ("wine", 0.9), ("yeast", 0.78)])
def test_the_classes_of_a_real_table_are_found(name, floor):
    x, classes = real_table(name)
    for n_clusters in (None, len(set(classes))):
        assert adjusted_rand_score(classes, msal.cluster(x, n_clusters).labels) > floor


@integration
@pytest.mark.parametrize("n", [300, 1900, 2100, 20_000])
def test_tight_clusters_beside_a_diffuse_one_are_found_at_every_size(n):
    rng = np.random.default_rng(0)
    z = rng.choice(3, n, p=[0.3, 0.3, 0.4])
    x = np.array([[0, 0], [5, 0], [60, 40]])[z] + np.array([[1], [1], [10]])[z] * rng.normal(
        size=(n, 2)
    )
    clusters = msal.cluster(x)
    assert clusters.n_clusters == 3 and adjusted_rand_score(z, clusters.labels) > 0.95


@integration
def test_the_tails_of_a_long_column_are_no_clusters():
    rng = np.random.default_rng(0)
    assert msal.cluster(rng.normal(size=(30_000, 1))).n_clusters == 1
    assert msal.cluster(rng.normal(9 * (np.arange(80_000) % 4))[:, None]).n_clusters == 4


@integration
def test_forty_clusters_are_found_in_a_short_table():
    z = np.arange(1200) % 40
    x = np.c_[z % 8, z // 8] + np.random.default_rng(0).normal(0, 0.03, (1200, 2))
    assert adjusted_rand_score(z, msal.cluster(x).labels) == 1


@integration
def test_a_population_apart_is_found_whatever_its_share():
    z = np.r_[np.arange(299_970) % 2, [2] * 30]
    x = np.random.default_rng(0).normal(size=(len(z), 2)) + np.array([[0, 0], [9, 0], [4, 12]])[z]
    for n_clusters in (None, 3):
        np.testing.assert_array_equal(msal.cluster(x, n_clusters).labels == 2, z == 2)


@integration
def test_a_given_number_is_not_spent_on_a_few_far_rows():
    rng = np.random.default_rng(0)
    z = np.arange(5000) % 4 == 0
    x = rng.normal(size=(5000, 2)) + 3 * z[:, None]
    x[:21] += [20, -20]
    assert adjusted_rand_score(z, msal.cluster(x, 2).labels) > 0.85


def test_two_small_populations_are_not_joined_to_split_a_large_one():
    z = np.repeat([0, 1, 2], [3000, 12, 12])
    x = np.random.default_rng(0).normal(size=(len(z), 2)) + 20 * np.eye(3)[z, 1:]
    assert adjusted_rand_score(z, msal.cluster(x, 3).labels) == 1


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("n_rows", [500, 1500, 3000])
def test_far_populations_of_a_few_rows_outlast_the_pieces_of_large_clusters(n_rows, is_given):
    z = np.repeat(range(5), [n_rows // 2, n_rows // 2, 7, 9, 14])
    centres = np.array([[0, 0], [9, 0], [30, 30], [-30, 25], [5, -40]])
    x = np.random.default_rng(0).normal(size=(len(z), 2)) + centres[z]
    assert adjusted_rand_score(z, msal.cluster(x, 5 * is_given or None).labels) == 1


def test_a_flat_cluster_is_not_cut_to_give_the_number_when_a_small_one_lies_apart():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-2, 2, (1000, 2)), rng.normal([9, 0], 0.5, (20, 2))]
    assert np.bincount(msal.cluster(x, 2).labels).tolist() == [1000, 20]


@pytest.mark.parametrize("span", [2000, 200_000])
def test_clusters_in_the_small_difference_of_two_columns_are_found(span):
    rng = np.random.default_rng(0)
    z = np.arange(400) % 2
    start = rng.uniform(0, span, 400)
    x = np.c_[start, start + rng.normal(3 + 7 * z, 0.5)]
    assert adjusted_rand_score(z, msal.cluster(x).labels) == 1


def test_percentages_keep_their_clusters_though_their_total_differs_by_batch():
    rng = np.random.default_rng(0)
    x = 100 * np.vstack([rng.dirichlet(one, 150) for one in ([40, 12, 8], [12, 28, 20])])
    x *= rng.normal(1 + 0.004 * (np.arange(300) % 3), 0.0004)[:, None]
    clusters = msal.cluster(x)
    assert adjusted_rand_score(np.arange(300) // 150, clusters.labels) > 0.95
    assert "nearly constant total" in repr(clusters)


@pytest.mark.parametrize("counts", [np.full(300, 8), np.random.default_rng(0).geometric(0.15, 300)])
def test_copies_of_rows_make_no_clusters(counts):
    z = np.repeat([0, 1, 2], [150, 100, 50])
    x = np.random.default_rng(1).normal(size=(300, 2)) + 8 * np.eye(3, 2)[z]
    assert adjusted_rand_score(z, msal.cluster(x, counts=counts, runs=4).labels) == 1
    labels = msal.cluster(np.repeat(x, counts, 0), runs=4).labels
    assert adjusted_rand_score(np.repeat(z, counts), labels) == 1


def test_a_floor_of_a_column_makes_no_cluster():
    z = np.arange(400) % 2
    x = np.maximum(np.random.default_rng(0).normal(size=(400, 2)) + 6 * z[:, None], 0)
    assert adjusted_rand_score(z, msal.cluster(x).labels) > 0.98


@pytest.fixture(scope="module")
def overlapping():
    """Cluster 0 lies between the two others, and overlaps both."""
    z = np.repeat([0, 1, 2], [250, 200, 150])
    centres = np.array([[0, 0], [3, 1.8], [3, -1.8]])
    x = pd.DataFrame(centres[z] + np.random.default_rng(0).normal(size=(600, 2)), None, ["a", "b"])
    return x, msal.cluster(x, 3, groups=np.arange(600) % 2, runs=4)


def test_a_cluster_is_the_rows_that_carry_its_label(overlapping):
    x, unnamed = overlapping
    for clusters in (unnamed, unnamed.rename({1: "B", 2: "B"})):
        by_label = x.groupby(clusters.labels)
        estimate = clusters.summary()["estimate"].unstack(0).T.loc[by_label.size().index]
        np.testing.assert_allclose(estimate["weight", ""], by_label.size() / 600)
        np.testing.assert_allclose(estimate["median"], by_label.median())
        np.testing.assert_allclose(
            estimate["spread"], by_label.quantile(0.75) - by_label.quantile(0.25)
        )
        shares = pd.crosstab(np.arange(600) % 2, clusters.labels, normalize="index")
        np.testing.assert_allclose(clusters.abundance()["estimate"].unstack(), shares)
        ax = plots.heat_map(clusters).axes[0]
        order = [label.get_text().split()[0] for label in ax.get_yticklabels()]
        medians = by_label.median().rename(index=str).loc[order]
        shown = [float(text.get_text()) for text in ax.texts]
        np.testing.assert_allclose(shown, medians.to_numpy().ravel(), rtol=0.05)


def test_joining_two_clusters_leaves_the_others_untouched(overlapping, tmp_path):
    anndata = pytest.importorskip("anndata")
    x, clusters = overlapping
    named = clusters.rename({1: "B", 2: "B"})
    assert (named.probabilities.argmax(1) != (clusters.labels > 0)).any()
    named.save(tmp_path / "named.nc")
    for copy in (named, msal.load(tmp_path / "named.nc")):
        np.testing.assert_array_equal(copy.labels == "0", clusters.labels == 0)
        np.testing.assert_array_equal(copy.predict(x, groups=np.arange(600) % 2), copy.labels)
    adata = anndata.AnnData(x.rename(index=str))
    for _ in range(2):
        named.annotate(adata)
    np.testing.assert_array_equal(adata.obs["msal"], named.labels)


@pytest.mark.parametrize("count", [10, 30, 1000])
def test_rows_that_were_seen_once_keep_their_clusters_beside_counted_ones(count):
    z = np.repeat([0, 1, 2], [300, 200, 30])
    x = np.random.default_rng(0).normal(10 * np.eye(3, 2)[z])
    clusters = msal.cluster(x, counts=np.where(z == 0, count, 1), runs=4)
    np.testing.assert_array_equal(clusters.labels, z)


@pytest.mark.filterwarnings("ignore::msal_numpyro.RivalModeWarning")
@pytest.mark.parametrize("of_one_fit", [False, True])
def test_names_keep_their_rows_when_the_clusters_are_extended(of_one_fit):
    z = np.arange(560) >= 500
    x = np.random.default_rng(0).normal(size=(560, 2)) + np.c_[3 * z, 0 * z]
    if of_one_fit:
        clusters = msal.fit(x, 2, family="normal", num_samples=100).merge(2)
    else:
        clusters = msal.cluster(x, 2, runs=4)
    # Left to itself, a longer fit would now join the two.
    clusters.partition.__dict__["merging"] = clusters.partition.merging._replace(n_clusters=None)
    named = clusters.rename({0: "common", 1: "rare"})
    longer = named.extend(8)
    assert longer.classes.tolist() == ["common", "rare"]
    assert np.mean(longer.labels[named.labels == "rare"] == "rare") > 0.8
    assert np.mean(longer.labels == named.labels) > 0.97


@given(st.integers(0, 99), st.integers(1, 300), st.sampled_from([0.8, 1]))
def test_a_subsample_has_its_size_and_its_weights_are_unbiased(seed, size, at_most):
    rng = np.random.default_rng(seed)
    copies = rng.integers(1, 4, 100)
    chance = subsampling.chances(rng.uniform(1, 20, 100), copies, size, at_most)
    assert chance.max() <= at_most
    assert chance @ copies == pytest.approx(min(size, at_most * copies.sum()))
    totals = []
    for _ in range(50):
        positions, weights = subsampling.drawn(chance, copies, rng)
        assert abs(len(positions) - chance @ copies) <= 1
        assert (np.bincount(positions, minlength=100) <= copies).all()
        totals.append(weights.sum())
    error = np.sqrt(copies @ (1 / chance - 1) / 50)
    assert abs(np.mean(totals) - copies.sum()) <= 5 * error + 1e-9
