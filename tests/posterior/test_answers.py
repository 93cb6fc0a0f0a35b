"""Imputation, margins and merging, which need no sampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH, with_tails
from msal_numpyro.clustering.merged import check_number
from msal_numpyro.clustering.merging import Merging, joined_components
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters, marginal, take
from msal_numpyro.posterior import margins
from tests.conftest import brief_fit


def test_new_rows_are_imputed_under_their_own_index(fitted, frame):
    new = pd.DataFrame(
        {"note": "text", "b": [9.0, -1.0, np.nan], "a": [np.nan, 0.5, np.nan]}, ["x", "y", "y"]
    )
    mean, sd = fitted.impute(new, return_sd=True)
    assert (list(mean.index), list(mean)) == (["x", "y", "y"], ["a", "b"])
    assert (mean.iloc[1].tolist(), sd.iloc[1].tolist()) == ([0.5, -1], [0, 0])
    rows = fitted.sample(2_000_000)
    near = rows["a"][(rows["b"] - 9).abs() < 0.1]
    np.testing.assert_allclose([mean["a"]["x"], sd["a"]["x"]], [near.mean(), near.std()], 0.04)
    np.testing.assert_allclose([mean.iloc[2], sd.iloc[2]], [rows.mean(), rows.std()], 0.02)
    assert isinstance(fitted.impute(new[["a", "b"]].to_numpy()), np.ndarray)


@pytest.mark.parametrize("shape", [None, 0.7, 1.0, 40.0])
def test_a_margins_cdf_is_the_integral_of_its_density(shape):
    law = marginal(with_tails(TRUTH[3], shape) if shape else TRUTH[3], [1])
    values = np.array([-13, -10, 0, 9.9, 12.0])

    def height(x):
        return np.exp(mixture_density.log_joint(law, np.array([[x]]))).sum()

    expected = [
        integrate.quad(height, -150, v, points=[a for a in (-10, 10) if a < v], limit=200)[0]
        for v in values
    ]
    np.testing.assert_allclose(margins.cdf(take(law, None), values)[:, 0], expected, atol=2e-5)


def test_quantiles_invert_the_cdf_and_have_intervals(fitted):
    levels = np.array([1e-6, 0.025, 0.5, 0.975])
    for component in (None, 1):
        found = fitted.quantile(levels, "b", component=component)
        np.testing.assert_allclose(
            fitted.cdf(found, feature="b", component=component), levels, 1e-8
        )
    rows, labels = fitted.sample(2000, return_labels=True)
    assert (
        stats.kstest(rows["a"][labels == 0], lambda x: fitted.cdf(x, "a", component=0)).pvalue
        > 0.001
    )
    table = fitted.quantile(0.975, "a", prob=0.9)
    assert (
        table["lower"].item()
        < fitted.quantile(0.975, "a")
        == table["estimate"].item()
        < table["upper"].item()
    )
    share = fitted.cdf([-np.inf, 2.0, np.inf], "b", prob=0.95)
    assert share["estimate"].iloc[[0, 2]].tolist() == pytest.approx([0, 1])
    assert (share["upper"] - share["lower"])[2.0] == pytest.approx(
        2 * 1.96 * np.sqrt(0.25 / 500), rel=0.25
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.cdf(1), "feature="),
        (lambda fit: fit.cdf(np.nan, "a"), "NaN"),
        (lambda fit: fit.cdf(1, "z"), "'z'"),
        (lambda fit: fit.quantile(1, "a"), "between 0 and 1"),
        (lambda fit: fit.quantile(0.5, "a", component=2), "component"),
        (lambda fit: fit.merge(3), "only 2"),
        (lambda fit: fit.merge(0), "n_clusters"),
    ],
)
def test_senseless_questions(fitted, call, message):
    with pytest.raises(msal.InputError, match=message):
        call(fitted)


def memberships(means):
    x = np.random.default_rng(0).normal(np.repeat(means, 300))
    heights = stats.norm.pdf(x[:, None], means)
    return heights / heights.sum(1, keepdims=True)


def overlapping(shares, known, size):
    G = len(known)
    params = Parameters(np.ones(G) / G, np.zeros((G, 1)), np.zeros((G, 1)), np.ones((G, 1, 1)))
    x = np.zeros((len(shares), 1))
    merging = Merging(size, "overlap")
    return joined_components(params, x, shares, np.ones(len(x)), known, merging).members


def test_the_most_overlapping_components_are_joined_first():
    shares, unknown = memberships([0, 20, 1, 21.4, 40]), np.zeros(5, bool)
    found = [sorted(overlapping(shares, unknown, size)) for size in (4, None)]
    assert found == [[[0, 2], [1], [3], [4]], [[0, 2], [1, 3], [4]]]
    known = np.array([True, False, True, False, False])
    assert sorted(overlapping(shares, known, None)) == [[0], [1, 3], [2], [4]]
    with pytest.raises(msal.InputError, match="2 known classes"):
        check_number(1, known.sum(), len(known))


@settings(max_examples=20)
@given(st.lists(st.floats(0, 30), min_size=1, max_size=6), st.data())
def test_every_component_is_in_one_cluster(means, data):
    size = data.draw(st.integers(1, len(means)))
    groups = overlapping(memberships(means), np.zeros(len(means), bool), size)
    assert len(groups) == size
    assert sorted(g for group in groups for g in group) == list(range(len(means)))


@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_a_split_cluster_is_put_together_again_also_after_loading(tmp_path):
    z = np.arange(500) % 5 < 2
    x = np.random.default_rng(0).uniform(size=(500, 2)) + 4 * z[:, None]
    brief_fit(x, 4).save(tmp_path / "fit.nc")
    clusters = msal.load(tmp_path / "fit.nc").merge(2)
    np.testing.assert_array_equal(clusters.labels, z)
    np.testing.assert_allclose(clusters.probabilities.sum(1), 1)
    assert clusters.predict([[0.5, 0.5], [4.5, 4.5]]).tolist() == [0, 1]
    assert sorted(np.concatenate(clusters.members)) == [0, 1, 2, 3]
    assert "rows 300 200" in " ".join(repr(clusters).split())
    assert [len(line.get_xdata()) for line in clusters.plot().axes[0].lines[:2]] == [300, 200]


@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize(("gap", "clusters"), [(0, 1), (4, 2)])
def test_merging_stops_at_a_dip(gap, clusters):
    x = np.random.default_rng(1).normal(size=(500, 2))
    x[:125, 0] += gap
    assert brief_fit(x, 3).merge().n_clusters == clusters
