"""`cluster` takes redundant, wide and oddly shaped tables, and says what it did."""

import tracemalloc
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from msal_numpyro import plots
from msal_numpyro.clustering.dithering import has_blurred_zeros

Z = np.arange(300) % 3
RNG = np.random.default_rng(0)
BLOBS = pd.DataFrame(
    RNG.normal(size=(300, 2)) + np.array([[9, 9], [17, 9], [9, 17]])[Z], None, ["a", "b"]
)
POSITIVE = np.exp(BLOBS / 3)


def wide_table(n=150, p=300):
    """Only the first 30 columns tell the three clusters apart."""
    x = np.random.default_rng(0).normal(size=(n, p))
    x[:, :30] += 3 * (np.arange(30) % 3 == Z[:n, None])
    return pd.DataFrame(x).add_prefix("gene")


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (BLOBS.assign(c=7), "c (constant)"),
        (BLOBS.assign(c=np.nan), "c (empty)"),
        (BLOBS.assign(c=BLOBS.a), "c (given by a)"),
        (BLOBS.assign(c=BLOBS.a + BLOBS.b), "c (given by a, b)"),
        (BLOBS.assign(c=(1.8 * BLOBS.a + 32).round(2)), "c (given by a)"),
        (POSITIVE.assign(c=POSITIVE.a / POSITIVE.b), "c (given by a, b)"),
    ],
    ids=["constant", "empty", "repeated", "total", "other units", "ratio"],
)
def test_a_redundant_column_is_left_out(table, reason, tmp_path):
    msal.cluster(table, runs=4).save(tmp_path / "clusters.nc")
    clusters = msal.load(tmp_path / "clusters.nc")
    assert f"Left out: {reason}" in repr(clusters)
    assert clusters.n_clusters == 3 and adjusted_rand_score(Z, clusters.labels) == 1
    for new in (table, table.to_numpy(), table[["b", "a"]]):
        np.testing.assert_array_equal(clusters.predict(new), clusters.labels)
    np.testing.assert_array_equal(clusters.extend(runs=1).labels, clusters.labels)


def test_of_two_copies_the_one_with_gaps_is_left_out():
    table = BLOBS.assign(c=2 * BLOBS.a, a=BLOBS.a.mask(BLOBS.index < 100))
    assert "Left out: a (given by c)" in repr(msal.cluster(table, runs=2))


def test_no_cluster_is_without_rows():
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(BLOBS, 7, runs=4)
    assert set(clusters.labels) == set(clusters.classes) and clusters.n_clusters == 7


def test_a_cluster_that_a_repeated_value_makes_is_named():
    table = BLOBS[Z > 0].copy()
    table.loc[(Z[Z > 0] == 1) & (np.arange(200) % 5 < 2), "b"] = 0
    with pytest.warns(msal.DataWarning) as heard:
        msal.cluster(table, limits=None, runs=4)
    assert any("rows have 0 in column 'b'" in str(warning.message) for warning in heard)


def test_far_rows_are_marked_and_many_are_warned_of():
    clusters = msal.cluster(BLOBS, runs=4)
    for labelling in (clusters, clusters.result):
        assert labelling.outliers([[9, 9], [10, 9], [60, 9]]).tolist() == [False, False, True]
        assert labelling.outliers(BLOBS).mean() < 0.02
    with pytest.warns(msal.DataWarning, match="100% of the new rows lie far"):
        clusters.predict(5 * np.sinh(BLOBS))


def test_a_wide_table_is_reduced_and_described_in_its_own_columns(tmp_path):
    table = wide_table()
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.1)
    first = msal.cluster(table, reduce=2, groups=np.arange(150) % 2, runs=4)
    first.save(tmp_path / "clusters.nc")
    clusters = msal.load(tmp_path / "clusters.nc").extend(runs=1)
    assert adjusted_rand_score(Z[:150], clusters.labels) == 1
    assert "first 2 principal components" in repr(clusters) and "300 columns" in repr(clusters)
    np.testing.assert_array_equal(clusters.predict(table.iloc[:, ::-1]), clusters.labels)
    median = clusters.summary().loc[(clusters.labels[0], "median", "gene0"), "estimate"]
    assert median == pytest.approx(table["gene0"][Z[:150] == 0].median(), abs=0.1)
    shown = [label.get_text() for label in plots.heat_map(clusters).axes[0].get_xticklabels()]
    assert set(shown[:30]) == set(table.columns[:30])
    assert clusters.plot(["gene0", "gene1"]).axes[0].get_xlabel() == "gene0"
    clusters.report(tmp_path / "report.html")


@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
def test_columns_in_different_units_are_standardised_before_they_are_reduced():
    table = wide_table() * np.geomspace(1e-3, 1e3, 300)
    auto, raw = (
        msal.cluster(table, 3, reduce=2, runs=2, **given)
        for given in ({}, {"standardise": False, "merge": None})
    )
    assert "Columns: standardised" in repr(auto) and "share a unit" in repr(raw)
    assert (
        adjusted_rand_score(Z[:150], auto.labels)
        == 1
        > 10 * adjusted_rand_score(Z[:150], raw.labels)
    )


def test_fit_refuses_a_wide_table_and_names_cluster():
    for table in (wide_table(), wide_table(p=600)):
        with pytest.raises(msal.InputError, match=r"msal\.cluster"):
            msal.fit(table, 3)


@pytest.mark.integration
def test_a_sparse_anndata_stays_sparse(tmp_path):
    z = np.arange(1500) % 3
    x = sparse.random_array((1500, 30_000), density=0.003, random_state=0, format="lil")
    x[:, :60] = np.random.default_rng(0).poisson(3 * (np.arange(60) % 3 == z[:, None]))
    adata = anndata.AnnData(sparse.csr_matrix(x))
    msal.cluster(wide_table(), 3, runs=2)  # What is imported and compiled should not count.
    tracemalloc.start()
    clusters = msal.cluster(adata, 3)
    clusters.annotate(adata)
    clusters.save(tmp_path / "clusters.nc")
    found = msal.load(tmp_path / "clusters.nc").predict(adata[::2].copy())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert adjusted_rand_score(z, adata.obs["msal"]) == 1 and peak < 8 * 1500 * 30_000 / 3
    np.testing.assert_array_equal(found, clusters.labels[::2])


def test_only_a_mass_cytometers_ridges_are_taken_for_zeros():
    rng = np.random.default_rng(0)
    is_positive = rng.random((3000, 5)) < 0.4
    counts = rng.poisson(np.where(is_positive, 80, 0.3))
    mass = np.c_[np.arcsinh((counts - rng.random(counts.shape)) / 5), rng.normal(size=3000)]
    assert has_blurred_zeros(mass).tolist() == [True] * 5 + [False]
    assert not has_blurred_zeros(rng.normal(3 * is_positive, 0.15)).any()
