"""Aligning batches removes their shifts, and leaves real differences as they are."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from msal_numpyro import plots
from msal_numpyro.clustering import alignment

BATCHES = pd.Series(["May"] * 4 + ["June"] * 4)
CONDITIONS = pd.Series(["control", "treated"] * 4)
SHIFT = np.array([5.0, -3, 1])


def made_up(shares, shifts, rows=300, seed=0):
    """Return samples with these shares of four populations and shifts, and each row's kind."""
    rng = np.random.default_rng(seed)
    kind = np.concatenate([rng.choice(4, rows, p=np.divide(one, sum(one))) for one in shares])
    sample = np.repeat(np.arange(len(shares)), rows)
    x = 8 * np.eye(4, 3)[kind] + rng.normal(size=(len(kind), 3)) + np.array(shifts)[sample]
    return pd.DataFrame(x, columns=list("abc")).assign(sample=sample), kind


def clustered(table, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=msal.ConvergenceWarning):
        return msal.cluster(table, *arguments, groups="sample", runs=2, **options)


def shifts_of(table, is_auto=True):
    samples = [rows.drop(columns="sample").to_numpy() for _, rows in table.groupby("sample")]
    found = alignment._fitted(samples, is_auto)
    return found, np.array(list(map(found.reference.shifts_of_rows, samples, found.shifts)))


@pytest.fixture(scope="module")
def two_batches():
    table, kind = made_up([[3, 3, 2, 3], [3, 3, 2, 1]] * 4, np.outer(BATCHES == "June", SHIFT))
    return table, kind, clustered(table, batches=BATCHES)


def test_the_clusters_are_the_populations_and_a_fall_is_kept(two_batches):
    table, kind, clusters = two_batches
    assert adjusted_rand_score(kind, clusters.labels) > 0.99
    assert "aligned 2 batches" in repr(clusters)
    moved = (table[list("abc")] - clusters.aligned).groupby(table["sample"] >= 4).mean()
    np.testing.assert_allclose(moved, [-SHIFT / 2, SHIFT / 2], atol=0.2)
    fallen = clusters.compare(CONDITIONS).loc[clusters.labels[kind == 3][0]]
    assert fallen["lower"] < np.log2(11 / 27) < fallen["upper"] < 0
    with warnings.catch_warnings(action="ignore"):
        assert adjusted_rand_score(kind, clustered(table, batches=None).labels) < 0.7


def test_markers_are_tested_as_measured_and_confounding_is_named(two_batches):
    table, _, clusters = two_batches
    with pytest.warns(msal.DataWarning, match="cannot be told apart"):
        changes = clusters.compare_markers(table, BATCHES, reference="May")
    np.testing.assert_allclose(changes["estimate"], np.tile(SHIFT, 4), atol=0.4)
    by_sample = clustered(table)
    assert "aligned 8 groups" in repr(by_sample)
    with pytest.warns(msal.DataWarning, match="cannot be told apart"):
        by_sample.compare(BATCHES)
    assert not by_sample.compare(CONDITIONS).attrs["warnings"]


def test_the_alignment_survives_saving_naming_merging_and_extending(two_batches, tmp_path):
    table, kind, clusters = two_batches
    clusters.rename({0: "T"}).save(tmp_path / "fit.nc")
    saved = msal.load(tmp_path / "fit.nc")
    for copy in (saved, saved.merge(4), saved.extend(1)):
        pd.testing.assert_frame_equal(copy.aligned, clusters.aligned)
        np.testing.assert_array_equal(copy.predict(table), copy.labels)
        assert adjusted_rand_score(kind, copy.labels) > 0.99


def test_a_new_sample_is_aligned_by_its_own_rows(two_batches):
    _, kind, clusters = two_batches
    new, new_kind = made_up([[1, 4, 0, 2]], [[-6, 5, 7]], seed=1)
    label_of = pd.Series(clusters.labels).groupby(kind).median().to_numpy()
    assert np.mean(clusters.predict(new, groups="July") == label_of[new_kind]) > 0.98
    assert clusters.outliers(new, groups="July").mean() < 0.04
    with pytest.warns(msal.DataWarning, match="needs 50 rows"):
        assert clusters.outliers(new[:20], groups="July").mean() > 0.5


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.booleans())
def test_absent_populations_are_not_mistaken_for_shifts(seed, is_shifted):
    rng = np.random.default_rng(seed)
    shares = rng.uniform(1, 4, (5, 4)) * (np.arange(4) != rng.integers(6, size=(5, 1)))
    shifts = is_shifted * rng.normal(0, 3, (5, 3))
    table, kind = made_up(shares, shifts, seed=seed)
    found, of_rows = shifts_of(table)
    assert found.is_used == is_shifted
    errors = of_rows - (shifts - shifts.mean(0))[:, None]
    by_population = pd.DataFrame(np.vstack(errors)).groupby([kind, table["sample"]]).mean()
    assert not is_shifted or by_population.abs().max(axis=None) < 1


def test_samples_of_one_population_each_are_aligned_only_on_request():
    table = made_up(np.eye(4), np.zeros((4, 3)))[0]
    assert not shifts_of(table)[0].is_used
    aligned = table[list("abc")] - np.vstack(shifts_of(table, is_auto=False)[1])
    assert np.ptp(aligned.groupby(table["sample"]).mean(), axis=0).max() < 0.5


def test_missing_cells_and_a_transform_go_with_batches():
    table, kind = made_up([[1, 1, 1, 1]] * 8, np.outer(BATCHES == "June", SHIFT))
    is_missing = np.random.default_rng(0).random((len(table), 4)) < [0.1, 0, 0, 0]
    table = table.assign(b=np.exp(table["b"])).mask(is_missing)
    clusters = clustered(table, 4, batches=BATCHES, transform={"b": "log"})
    is_whole = ~is_missing[:, 0]
    assert adjusted_rand_score(kind[is_whole], clusters.labels[is_whole]) > 0.98
    assert clusters.aligned["a"].isna().tolist() == is_missing[:, 0].tolist()
    ratios = (table["b"] / clusters.aligned["b"]).groupby(table["sample"] >= 4).median()
    np.testing.assert_allclose(np.log(ratios), [1.5, -1.5], atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": BATCHES}, "needs groups"),
        ({"groups": "sample", "batches": BATCHES[:6]}, r"no value for the groups \[6, 7\]"),
        ({"groups": "sample", "batches": "batch"}, "a Series or a dict"),
    ],
)
def test_wrong_batches_are_refused(two_batches, options, message):
    with pytest.raises(msal.InputError, match=message):
        msal.cluster(two_batches[0], **options)


def test_the_overviews_show_each_cluster_batch_and_condition(two_batches):
    clusters = two_batches[2]
    by_cluster, by_batch, by_condition = plots.embedding(clusters, CONDITIONS).axes
    assert sorted(text.get_text() for text in by_cluster.texts) == list("0123")
    assert [text.get_text() for text in by_batch.get_legend().texts] == ["May", "June"]
    assert by_condition.get_title() == "by condition"
    before, after = (ax.collections[0].get_offsets() for ax in plots.samples(clusters).axes)
    assert np.ptp(after[:, 0]) < np.ptp(before[:, 0]) / 2
    # The two batches' curves, as measured and then as aligned, come before the axis.
    curves = np.array([line.get_ydata() for line in plots.batches(clusters).axes[0].lines[:4]])
    distances = np.abs(curves[::2] - curves[1::2]).sum(1)
    assert distances[1] < distances[0] / 4


@pytest.mark.parametrize("p", [2, 37])
def test_a_new_kind_of_row_is_marked_and_one_in_a_hundred_others(p):
    rng = np.random.default_rng(0)
    kind = np.arange(6000) % 3
    x = rng.standard_t(8, (6000, p)) + 9 * np.eye(3, p)[kind]
    with warnings.catch_warnings(action="ignore"):
        result = msal.fit(x[:3000][kind[:3000] < 2], 2, method="em")
    is_marked = result.outliers(x[3000:])
    assert is_marked[kind[3000:] == 2].mean() > 0.8
    assert 0.003 < is_marked[kind[3000:] < 2].mean() < 0.02
