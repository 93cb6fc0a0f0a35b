import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from tests.conftest import fit_and_listen


def two_normals(seed=0, rows=50):
    z = np.arange(2 * rows) % 2
    return np.random.default_rng(seed).normal(size=(2 * rows, 2)) + 5 + 5 * z[:, None], z


def brief_clusters(x, n_clusters=None, **options):
    with warnings.catch_warnings(action="ignore", category=msal.ConvergenceWarning):
        return msal.cluster(x, n_clusters, **{"runs": 4} | options)


@pytest.fixture(scope="module")
def mistyped():
    x, z = two_normals()
    x[3, 0] *= 10
    return x, z, msal.cluster(x)


def test_a_mistyped_cell_neither_destroys_the_clusters_nor_counts_as_one(mistyped):
    x, z, clusters = mistyped
    assert clusters.converged and adjusted_rand_score(z, clusters.labels) == 1
    assert np.flatnonzero(clusters.is_outlier).tolist() == [3]
    assert "1 set aside: row 3" in repr(clusters)
    assert "row 3 (counted from 0) in column 'x1'" in fit_and_listen(x, 2, method="em")[1]
    np.testing.assert_allclose(clusters.predict_proba(x), clusters.probabilities)
    np.testing.assert_allclose(clusters.uncertainty, 1 - clusters.probabilities.max(1), atol=1e-12)


def test_a_stray_that_is_kept_gets_no_cluster():
    x, z = two_normals()
    x[3, 0] *= 100
    with pytest.warns(msal.DataWarning, match="row 3"):
        clusters = brief_clusters(x, set_aside=False, transform=None)
    assert clusters.n_clusters == 2
    assert adjusted_rand_score(z[4:], clusters.labels[4:]) == 1 and clusters.is_outlier[3]


def test_the_summary_has_the_quartiles_of_each_clusters_rows(mistyped):
    x, _, clusters = mistyped
    summary = clusters.summary(0.9)
    assert list(summary) == ["estimate", "lower", "upper"] and len(summary) == 2 * (1 + 2 + 2 + 1)
    assert summary.xs("weight", level="statistic")["estimate"].sum() == pytest.approx(1)
    values = x[clusters.labels == 1, 1]
    exact = stats.quantile_test(values).confidence_interval(0.9)
    median = summary.loc[(1, "median", "x2")]
    np.testing.assert_allclose(median, [np.median(values), *exact], atol=0.1)
    spread = summary.loc[(1, "spread", "x2"), "estimate"]
    assert spread == pytest.approx(stats.iqr(values), rel=0.1)


def test_a_single_fits_clusters_are_described_by_their_rows_too(fitted):
    clusters = fitted.merge(2)
    summary = clusters.summary(0.9)
    weights = summary.xs("weight", level="statistic")["estimate"]
    np.testing.assert_allclose(weights, np.bincount(clusters.labels) / len(clusters.labels))
    exact = fitted.quantile(0.5, "b", component=1)
    _, lower, upper = summary.loc[(1, "median", "b")]
    assert lower < exact < upper


def test_arviz_gets_the_weights_and_means_of_the_labelled_rows(mistyped, fitted):
    x, _, clusters = mistyped
    posterior = clusters.idata.posterior
    assert posterior["mean"].dims == ("chain", "draw", "cluster", "feature")
    assert posterior.sizes["chain"] == 8
    values = x[clusters.labels == 1, 1]
    draws = posterior["mean"].sel(cluster=1, feature="x2")
    np.testing.assert_allclose([draws.mean(), draws.std()], [values.mean(), stats.sem(values)], 0.1)
    np.testing.assert_allclose(fitted.merge(1).to_arviz().posterior["weight"], 1)


def test_clusters_come_back_whole_and_can_be_extended(mistyped, tmp_path):
    x, _, clusters = mistyped
    clusters.save(tmp_path / "clusters.nc")
    for copy in (msal.load(tmp_path / "clusters.nc"), pickle.loads(pickle.dumps(clusters))):
        assert isinstance(copy, msal.Clusters) and repr(copy) == repr(clusters)
        assert copy.diagnostics == clusters.diagnostics
        np.testing.assert_array_equal(copy.is_outlier, clusters.is_outlier)
        np.testing.assert_array_equal(copy.predict(x), clusters.labels)
    longer = copy.extend(runs=3)
    assert "consensus of 11 runs" in repr(longer) and "1 set aside" in repr(longer)
    assert "consensus of 10 runs" in repr(copy.extend(2))
    with pytest.raises(msal.InputError, match="runs="):
        copy.extend(num_samples=20)
    np.testing.assert_array_equal(longer.probabilities, msal.cluster(x, runs=11).probabilities)


def test_one_log_normal_population_is_one_cluster():
    x = np.random.default_rng(0).lognormal(1, 1.2, (400, 2))
    clusters = msal.cluster(x)
    assert clusters.n_clusters == 1 and "log of x1, x2" in repr(clusters)
    median = clusters.summary().loc[(0, "median", "x1")]
    assert median["lower"] < np.median(x[:, 0]) < median["upper"]


def test_clusters_converge_though_their_components_trade_rows():
    x, z = two_normals(rows=150)
    clusters = msal.cluster(x, n_components=4)
    assert adjusted_rand_score(z, clusters.labels) == 1
    assert clusters.converged and not clusters.result.converged
    assert clusters.stability == 1 and clusters.support.to_dict() == {2: 1}


def test_clusters_that_the_table_does_not_have_are_in_doubt():
    x = np.random.default_rng(0).normal(size=(315, 2))
    # The surplus could as well divide a far cluster that was as wide as the near one.
    x[300:] = 30 + x[300:] / 5
    with pytest.warns(msal.ConvergenceWarning, match="runs disagree, most of all on cluster"):
        first, second = (msal.cluster(x, 4, runs=8, seed=seed) for seed in range(2))
    assert first.diagnostics.cause == "runs disagree"
    assert first.stability == pytest.approx(
        adjusted_rand_score(first.labels, second.labels), abs=0.3
    )
    stability = first.summary().xs(("stability", ""), level=(1, 2))["estimate"]
    apart = np.bincount(first.labels[300:]).argmax()
    assert (
        stability.idxmax() == apart
        and apart not in first.diagnostics.problems[-1].fields["clusters"]
    )
    assert first.uncertainty[:300].mean() > 0.1 > first.uncertainty[300:].mean()


def test_the_same_runs_are_cut_into_another_number():
    z = np.arange(240) % 3
    x = np.random.default_rng(0).normal(size=(240, 2)) + np.array([[0, 0], [8, 0], [30, 0]])[z]
    clusters = msal.cluster(x)
    two = clusters.merge(2)
    assert adjusted_rand_score(z, clusters.labels) == adjusted_rand_score(z == 2, two.labels) == 1
    assert two.support.equals(clusters.support) and two.merge().n_clusters == 3
    np.testing.assert_array_equal(two.predict(x), two.labels)
    with pytest.raises(msal.InputError, match="cannot be cut into 50"):
        clusters.merge(50)


def test_the_labels_do_not_depend_on_a_columns_unit():
    x = two_normals(rows=100)[0] / 2 + np.random.default_rng(1).normal(size=(200, 2))
    with warnings.catch_warnings(action="ignore"):
        first, second = (msal.cluster(x * unit, 2) for unit in ([1, 1], [1e6, 1e-3]))
    np.testing.assert_allclose(first.probabilities, second.probabilities, atol=1e-6)


def test_two_half_moons_take_more_components_than_clusters():
    x, z = make_moons(500, noise=0.06, random_state=0)
    assert adjusted_rand_score(z, msal.cluster(x, 2).labels) > 0.98


def test_a_dense_clump_within_a_cluster_is_found():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=(1300, 2)), rng.normal([1.1, -0.9], 0.08, (60, 2))]
    labels = msal.cluster(x).labels
    assert np.mean(labels[1300:] == 1) > 0.8 and np.mean(labels[:1300] == 0) > 0.98


def test_given_candidates_are_all_tried_in_a_long_table():
    clusters = brief_clusters(two_normals(rows=2500)[0], n_components=[2, 3, 6], runs=2)
    assert clusters.result.n_components == 2


def test_each_decision_can_be_overruled():
    x = np.maximum(np.exp(two_normals(rows=100)[0] / 2), 10)
    assert "log of x1, x2" in repr(brief_clusters(x))
    overruled = {"transform": None, "limits": "auto", "regularisation": 0, "merge": None}
    with warnings.catch_warnings(action="ignore"):
        text = repr(msal.cluster(x, family="sal", n_components=3, runs=2, **overruled))
    for line in (
        "3 clusters by the consensus of 2",
        "Components: SAL",
        "Transformed: no",
        "x1 at or below 10",
        "Regularisation: 0 ",
    ):
        assert line in text


@pytest.mark.integration
def test_many_columns_share_a_covariance_unless_told_otherwise():
    z = np.arange(200) % 2
    x = np.random.default_rng(0).normal(size=(200, 18)) + 2 * z[:, None]
    clusters = brief_clusters(x, 2)
    assert "Covariance: tied" in repr(clusters) and adjusted_rand_score(z, clusters.labels) == 1
    assert brief_clusters(x[:, :2], 2).result.covariance == "full"
    assert brief_clusters(x, 2, covariance="diag").result.covariance == "diag"


def test_missing_cells_labels_and_counts_are_taken():
    x, z = two_normals()
    x[::7, 0] = np.nan
    frame = pd.DataFrame(x, columns=["a", "b"]).assign(seen=np.arange(100) % 3)
    frame["kind"] = np.where(np.arange(100) < 6, np.array(["low", "high"])[z], None)
    clusters = brief_clusters(frame, labels="kind", counts="seen")
    np.testing.assert_array_equal(clusters.labels, np.array(["low", "high"])[z])
    assert clusters.result.feature_names == ("a", "b") and "99 rows" in repr(clusters)


def test_a_stray_is_set_aside_unless_its_class_is_known(mistyped):
    x, z, _ = mistyped
    labels = np.where(np.arange(100) > 90, z, -1)
    assert "1 set aside" in repr(brief_clusters(x, labels=labels))
    labels[3] = 2
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(x, labels=labels, runs=4)
    assert "1 kept in the fit" in repr(clusters)
    assert np.flatnonzero(clusters.labels == 2).tolist() == [3]


def test_variables_are_counted_with_the_columns_that_describe_the_rows():
    frame = pd.DataFrame(two_normals()[0], columns=["a", "b"]).assign(c=0)
    frame.insert(0, "seen", 1)
    assert brief_clusters(frame, counts="seen", variables=[1, 2]).result.feature_names == ("a", "b")


def test_a_subsample_is_fitted_and_the_weights_come_from_all_rows():
    rng = np.random.default_rng(0)
    z = rng.random(6000) < 0.3
    clusters = brief_clusters(rng.normal(size=(6000, 2)) + 8 * z[:, None], max_rows=300)
    assert clusters.result.partition.fit.table.total_rows == 240 and (clusters.labels == z).all()
    weight = clusters.summary().loc[(1, "weight", "")]
    exact = stats.beta(z.sum() + 0.5, (~z).sum() + 0.5).interval(0.95)
    np.testing.assert_allclose(weight[["lower", "upper"]], exact, atol=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 0}, "n_clusters"),
        ({"n_clusters": 60}, "Too few rows"),
        ({"n_clusters": 3, "n_components": 2}, "cannot give"),
        ({"n_clusters": 1, "labels": np.arange(100) % 2}, "2 classes"),
        ({"merge": "ward"}, "merge"),
        ({"covariance": ["full", "tied"]}, "covariance"),
        ({"regularisation": -1}, "regularisation"),
        ({"max_rows": 3}, "max_rows"),
        ({"runs": 1}, "runs"),
        ({"reduce": 2}, "reduce"),
        ({"reduce": "pca"}, "reduce"),
        ({"standardise": "yes"}, "standardise"),
        ({"limits": "all"}, "limits"),
        ({"groups": "sample"}, "names no column"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(msal.InputError, match=message):
        msal.cluster(two_normals()[0], **options)


@pytest.mark.integration
def test_a_small_population_of_a_long_table_is_found():
    z = np.repeat([0, 1, 2], [9950, 9950, 100])
    x = np.random.default_rng(0).normal(size=(20_000, 2)) + np.array([[0, 0], [8, 0], [4, 7]])[z]
    result = fit_and_listen(x, 3, num_chains=2, num_samples=50)[0]
    assert np.mean(result.labels[z == 2] == 2) > 0.9 and np.sum(result.labels == 2) < 110


@pytest.mark.integration
def test_cluster_finds_60_rows_in_15000():
    z = np.r_[np.arange(14_940) % 3, [3] * 60]
    x = np.random.default_rng(0).normal(size=(15_000, 2)) + 9 * np.c_[z % 2, z // 2]
    clusters = msal.cluster(x)
    assert clusters.n_clusters == 4 and clusters.converged
    np.testing.assert_array_equal(clusters.labels == 3, z == 3)


@pytest.mark.integration
def test_populations_that_each_sample_shows_apart_stay_apart_when_pooled(tmp_path):
    rng = np.random.default_rng(2)
    z = rng.integers(3, size=6000)
    group = rng.integers(12, size=6000)
    x = rng.normal(size=(6000, 2)) + np.array([[0, 0], [5, 0], [0, 10]])[z]
    x[:, 0] += np.linspace(-2, 2, 12)[group]
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(x, groups=group)
        clusters.save(tmp_path / "clusters.msal")
        loaded = msal.load(tmp_path / "clusters.msal")
        for found in (clusters, loaded.extend(runs=12), loaded.merge(2).merge()):
            assert found.n_clusters == 3 and adjusted_rand_score(z, found.labels) > 0.7


@pytest.mark.integration
def test_a_very_large_sample_does_not_crowd_out_the_others():
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [200_000, 1000, 1000])
    z = np.where(group > 0, 1 + np.arange(len(group)) % 2, 0)
    x = rng.normal(size=(len(z), 2)) + np.array([[0, 0], [5, 0], [5, 5]])[z]
    with warnings.catch_warnings(action="ignore"):
        clusters = msal.cluster(x, 3, groups=group)
    used = np.bincount(group, clusters.result.partition.fit.table.rows.used)
    # A run takes at most 800 rows of a small sample, and would take 15 if all rows were alike.
    assert used.min() > 700 and adjusted_rand_score(z, clusters.labels) > 0.99


@pytest.mark.slow
def test_the_summarys_intervals_cover_skewed_clusters(figures):
    gamma = stats.gamma(4)
    truth = [0.5, *[gamma.median()] * 2, *[np.ptp(gamma.interval(0.5))] * 2]
    held = []
    widths = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        z = rng.random(300) < 0.5
        with warnings.catch_warnings(action="ignore"):
            clusters = msal.cluster(rng.gamma(4, size=(300, 2)) + 10 + 20 * z[:, None], 2)
        table = clusters.summary().loc[clusters.labels[z.argmin()]][:-1]
        expected = np.add(truth, [0, 10, 10, 0, 0])
        held.append((table["lower"] < expected) & (expected < table["upper"]))
        widths.append(table["upper"] - table["lower"])
    print(np.mean(widths, 0))
    coverage = np.mean(held, 0)
    figures(weight=coverage[0], medians=coverage[1:3].mean(), spreads=coverage[3:].mean())
    assert np.mean(held) > 0.88
