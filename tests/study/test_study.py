"""Naming and joining clusters, their markers, and shifts that look like changes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import msal_numpyro as msal
from msal_numpyro import plots

SAMPLES = [f"s{s}" for s in range(12)]
CONDITIONS = pd.Series(["control", "treated"] * 6, SAMPLES)
DONORS = pd.Series(np.repeat(list("uvwxyz"), 2), SAMPLES, name="donor")
CENTRES = np.array([[0, 0], [12, 0], [0, 12]])


@pytest.fixture(scope="module")
def cells():
    """The marker `state` differs by donor, and rises by 0.5 in population 1 when it is treated."""
    rng = np.random.default_rng(0)
    z = np.tile(np.repeat([0, 1, 2], [50, 30, 20]), 12)
    s = np.arange(1200) // 100
    table = pd.DataFrame(CENTRES[z] + rng.normal(size=(1200, 2)), columns=["a", "b"])
    state = rng.normal(0, 1, 6)[s // 2] + 0.5 * (s % 2) * (z == 1) + rng.normal(0, 0.3, 1200)
    return table.assign(state=state, sample=np.array(SAMPLES)[s])


@pytest.fixture(scope="module")
def clusters(cells):
    return msal.cluster(cells, groups="sample", variables=["a", "b"], runs=4)


@pytest.mark.parametrize("of_one_fit", [False, True])
def test_everything_works_on_named_and_joined_clusters(clusters, cells, of_one_fit, tmp_path):
    if of_one_fit:
        clusters = msal.fit(cells, 3, groups="sample", variables=["a", "b"]).merge(3)
    named = clusters.rename({0: "=T", "2": "=T "})
    expected = np.array(["=T", "1", "=T"], object)[clusters.labels]
    joined = clusters.probabilities @ [[1, 0], [0, 1], [1, 0]]
    named.save(tmp_path / "named.nc")
    loaded = msal.load(tmp_path / "named.nc")
    for copy in (named, loaded, pickle.loads(pickle.dumps(named)), loaded.extend(16)):
        assert copy.classes.tolist() == ["=T", "1"] and "as you named" in repr(copy)
        np.testing.assert_allclose(copy.probabilities, joined, atol=0.01)
        np.testing.assert_array_equal(copy.predict(cells), expected)
        assert copy.abundance().loc[("s0", "=T"), "estimate"] == pytest.approx(0.7, abs=0.01)
    assert named.summary().loc[("=T", "weight", ""), "estimate"] == pytest.approx(0.7, abs=0.01)
    assert named.compare(CONDITIONS).index.tolist() == ["=T", "1"]
    assert named.idata.posterior["weight"].shape[-1] == 2
    assert named.rename({1: "B"}).classes.tolist() == ["=T", "B"]
    turned = clusters.rename({0: 2, 1: 0, 2: 1})
    np.testing.assert_array_equal(turned.probabilities.argmax(1), (clusters.labels + 2) % 3)
    np.testing.assert_array_equal(named.merge(3).labels, clusters.labels)


def test_joining_two_halves_of_a_population_ends_the_doubt_about_them(cells):
    with warnings.catch_warnings(action="ignore"):
        many = msal.cluster(cells, 7, groups="sample", variables=["a", "b"], runs=4)
    medians = many.summary()["estimate"].xs("median", level=1).unstack().to_numpy()
    nearest = np.linalg.norm(medians[:, None] - CENTRES, axis=2).argmin(1)
    named = many.rename(pd.Series(nearest).map("type {}".format))
    assert not many.converged and named.converged and named.stability == 1
    whole = named.abundance().loc[("s0", "type 0")]
    np.testing.assert_allclose(whole[1:], stats.beta(50.5, 50.5).interval(0.95), atol=0.015)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({7: "B"}, "no cluster 7"),
        (["T"], "dict"),
        ({0: None}, "text"),
        ({0: "T", "0": "B"}, "once"),
    ],
)
def test_bad_names_are_refused(clusters, names, message):
    with pytest.raises(msal.InputError, match=message):
        clusters.rename(names)


def test_markers_have_the_change_in_their_labelled_rows_medians(clusters, cells):
    medians = cells[clusters.labels == 1].groupby("sample")["state"].median()[SAMPLES].to_numpy()
    for pairs in (DONORS, None):
        table = clusters.compare_markers(cells, CONDITIONS, pairs=pairs)
        found = table.loc[(1, "state")]
        assert found["estimate"] == pytest.approx(np.mean(medians[1::2] - medians[::2]))
        assert (found["p_adjusted"] < 0.01) == (pairs is not None)
        np.testing.assert_allclose(
            table["p_adjusted"], stats.false_discovery_control(table["p_value"])
        )
    assert table.index.names == ["cluster", "column"] and len(table) == 9


def test_a_column_of_two_values_is_compared_by_its_mean(clusters, cells):
    is_treated = cells["sample"].map(CONDITIONS) == "treated"
    positive = np.random.default_rng(0).random(1200) < np.where(is_treated, 0.3, 0.01)
    table = cells[["state"]].assign(positive=positive)
    with pytest.warns(
        msal.DataWarning, match="In 3 of the tests, every sample has the same median"
    ):
        found = {
            statistic: clusters.compare_markers(table, CONDITIONS, statistic=statistic).loc[0]
            for statistic in ("auto", "median", "mean")
        }
    means = table[clusters.labels == 0].groupby(is_treated).mean().diff().iloc[1]
    np.testing.assert_allclose(found["mean"]["estimate"], means)
    assert found["auto"].loc["positive", "estimate"] == pytest.approx(means["positive"])
    assert found["auto"].loc["positive", "p_adjusted"] < 0.01
    assert found["auto"].iloc[0, 0] == pytest.approx(found["median"].iloc[0, 0])
    np.testing.assert_array_equal(found["median"].loc["positive"], [0, np.nan, np.nan, 1, 1])


def test_a_table_of_other_rows_is_refused(clusters, cells):
    order = np.random.default_rng(0).permutation(1200)
    in_samples = cells.iloc[order].sort_values("sample", key=lambda x: x.map(SAMPLES.index))
    for table, reason in [
        (cells[["state"]].set_axis(cells.index + 1), "another index"),
        (cells[["state", "sample"]].iloc[order].set_axis(cells.index), "other groups"),
        (in_samples.set_axis(cells.index), "in another order"),
        (np.arcsinh(in_samples[["a", "state"]]).set_axis(cells.index), "rise and fall"),
    ]:
        with pytest.raises(msal.InputError, match=reason):
            clusters.compare_markers(table, CONDITIONS)
    centred = cells[["a", "b"]] - cells.groupby("sample")[["a", "b"]].transform("mean")
    assert len(clusters.compare_markers(np.arcsinh(centred), CONDITIONS)) == 6
    assert len(clusters.compare_markers(cells[["a"]] > 0, CONDITIONS)) == 3


@pytest.mark.filterwarnings("ignore:.*the same median")
def test_a_sparse_matrix_of_many_chunks_gives_what_a_dense_one_does(clusters):
    values = np.random.default_rng(0).poisson(np.geomspace(0.001, 5, 450), (1200, 450))
    dense, thin = (
        clusters.compare_markers(one, CONDITIONS) for one in (values, sparse.csr_array(values))
    )
    pd.testing.assert_frame_equal(dense, thin)
    medians = pd.Series(values[:, -1]).groupby([clusters.labels, np.arange(1200) // 100]).median()
    assert dense.loc[2, "estimate"].iloc[-1] == pytest.approx(medians[2].diff()[1::2].mean())


def test_tied_medians_of_a_coarse_marker_are_not_taken_as_exact(clusters, cells):
    score = np.arange(1200) % 5 // 2 + (cells["sample"].map(CONDITIONS) == "treated")
    change = clusters.compare_markers(score.rename("score"), CONDITIONS).loc[(0, "score")]
    assert change["lower"] + 0.1 < change["estimate"] == pytest.approx(1)


def test_markers_take_three_conditions_and_a_shuffled_frame(clusters, cells):
    arms = pd.Series(["a", "b", "c"] * 4, SAMPLES)
    table = clusters.compare_markers(cells, arms, reference="b")
    assert table.index.unique("condition").tolist() == ["a", "c"]
    with pytest.warns(msal.DataWarning, match="aligned"):
        shuffled = clusters.compare_markers(cells[::-1], arms, reference="b")
    pd.testing.assert_frame_equal(shuffled, table)
    assert plots.markers(table).axes[0].images[0].get_array().shape == (6, 3)
    with pytest.raises(msal.InputError, match="1,200 rows that were clustered"):
        clusters.compare_markers(cells[1:], arms)


def test_samples_with_too_few_values_are_left_out_and_counted(clusters, cells):
    is_lost = (clusters.labels == 2) & cells["sample"].isin(SAMPLES[1::2])
    is_lost |= (clusters.labels == 1) & (cells["sample"] == "s0")
    with pytest.warns(msal.DataWarning, match="1 changes cannot"):
        table = clusters.compare_markers(cells[["state"]].mask(is_lost), CONDITIONS, pairs=DONORS)
    assert table.attrs["left_out"] == {1: 1, 2: 6}
    assert table["p_adjusted"].isna().tolist() == [False, False, True]
    assert table["lower"].iloc[1] < 0.5 < table["upper"].iloc[1] < 0.8


@pytest.mark.parametrize("factor", ["condition", "batch"])
def test_a_shifted_population_is_warned_of_with_its_neighbour(cells, factor):
    batches = pd.Series(np.repeat([1, 2], 6), SAMPLES, name="batch")
    is_shifted = CONDITIONS == "treated" if factor == "condition" else batches == 2
    shift = 6 * cells["sample"].map(is_shifted) * (cells["a"] > 6)
    found = msal.cluster(
        cells.assign(a=cells["a"] + shift), 4, groups="sample", variables=["a", "b"], runs=4
    )
    home, away = found.predict([[12, 0], [18, 0]])
    with pytest.warns(msal.DataWarning) as heard:
        found.compare(CONDITIONS, covariates=batches)
    texts = [str(warning.message) for warning in heard]
    assert len(texts) == 2 and all(f"in the {factor} " in text for text in texts)
    assert any(f"Cluster {away} " in t and f"cluster {home}, shifted in 'a'" in t for t in texts)


def test_unfitted_columns_are_drawn(clusters, cells):
    ax = plots.heat_map(clusters, cells).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "state"]
    first = int(ax.get_yticklabels()[0].get_text().split()[0])
    assert ax.texts[2].get_text() == f"{cells['state'][clusters.labels == first].median():.2g}"
    points = clusters.plot(["a", "state"], data=cells).axes[0].lines[1]
    np.testing.assert_array_equal(points.get_ydata(), cells["state"][clusters.labels == 1])
    assert len(clusters.plot("state", data=cells).axes[0].patches) == 4


def test_the_report_has_the_design_the_donors_and_the_markers(clusters, cells, tmp_path):
    changes = clusters.compare(CONDITIONS, pairs=DONORS)
    lines = plots.by_condition(clusters, changes).axes[0].lines
    assert sum(line.get_color() == "0.65" for line in lines) == 6
    clusters.report(tmp_path / "r.html", conditions=CONDITIONS, pairs=DONORS, markers=cells)
    page = (tmp_path / "r.html").read_text()
    assert "paired by donor" in page and "1, state" in page and "0, state" not in page
    with pytest.raises(msal.InputError, match="need conditions"):
        clusters.report(tmp_path / "r.html", markers=cells)
