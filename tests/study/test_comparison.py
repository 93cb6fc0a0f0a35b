"""`compare` and `abundance` of a fit, and their coverage in simulation."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msal_numpyro as msal

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")


def fit_counts(counts, gap=40, seed=0, groups=None):
    """Fit samples that have these counts, (samples, clusters). Also return each cluster's label."""
    counts = np.asarray(counts)
    sample, cluster = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), 1)
    x = np.random.default_rng(seed).laplace(gap * cluster)
    sample = sample if groups is None else np.asarray(groups)[sample]
    options = {"num_chains": 1, "num_warmup": 50, "num_samples": 40}
    with warnings.catch_warnings(action="ignore"):
        result = msal.fit(x, counts.shape[1], groups=sample, **options)
    return result, result.predict(gap * np.arange(counts.shape[1])[:, None])


def two_conditions(first, second):
    return pd.Series(["control"] * first + ["treated"] * second)


@pytest.fixture(scope="module")
def paired():
    """Six donors who differ much, and in each of whom a cluster grows by half."""
    shares = np.outer([1, 1.5], [0.04, 0.08, 0.12, 0.2, 0.3, 0.4]).ravel()
    counts = np.round(600 * np.c_[1 - shares, shares]).astype(int)
    return *fit_counts(counts), counts


def test_a_change_is_not_pulled_towards_the_common_weights():
    counts = np.repeat([[180, 105, 15], [171, 100, 29]], 6, 0)
    result, labels = fit_counts(counts)
    change = result.compare(two_conditions(6, 6)).loc[labels[2]]
    assert change["estimate"] == pytest.approx(np.log2(29 / 15), abs=0.01)
    shares = result.abundance()["estimate"].unstack()[labels]
    np.testing.assert_allclose(shares, counts / 300, atol=1e-6)


def test_small_samples_without_a_rare_cluster_show_no_fall():
    result, labels = fit_counts([[24, 16, 0]] * 6 + [[177, 120, 3]] * 4)
    with pytest.warns(msal.DataWarning, match="almost wholly"):
        change = result.compare(two_conditions(6, 4)).loc[labels[2]]
    assert change["lower"] < 0 < change["estimate"] < change["upper"] < np.inf


def test_a_group_without_rows_is_no_replicate():
    x = np.random.default_rng(0).laplace(40 * (np.arange(300) % 2))
    group = np.arange(300) // 50
    x[group == 5] = np.nan
    options = {"counts": (group != 0) * 1, "groups": group, "num_samples": 20}
    result = msal.fit(x, 2, **options)
    with pytest.warns(msal.DataWarning, match=r"\[0, 5\] are left out"):
        assert result.compare(two_conditions(3, 3)).attrs["groups"] == [[1, 2], [3, 4]]
    with pytest.warns(msal.DataWarning), pytest.raises(msal.InputError, match="only one sample"):
        result.compare(two_conditions(2, 4))


def test_pairs_show_a_change_that_the_donors_hide(paired):
    result, labels, _ = paired
    conditions = two_conditions(6, 6)
    assert result.compare(conditions).loc[labels[1], "p_value"] > 0.3
    table = result.compare(conditions, pairs=pd.Series(np.arange(12) % 6, name="donor"))
    change = table.loc[labels[1]]
    assert 0.3 < change["lower"] < np.log2(1.5) < change["upper"] < 0.9
    assert table.attrs["design"] == "12 samples, paired by donor, against control"
    np.testing.assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p_value"]))
    reverse = result.compare(conditions, pairs={s: s % 6 for s in range(12)}, reference="treated")
    np.testing.assert_allclose(reverse[["upper", "lower"]], -table[["lower", "upper"]], atol=1e-4)


def test_more_conditions_are_each_compared_with_the_reference(paired):
    result, labels, counts = paired
    table = result.compare(pd.Series(np.repeat(["10", "5", "20"], 4)))
    assert table.index.names == ["condition", "component"]
    assert table.attrs["levels"] == ["5", "10", "20"]
    means = stats.gmean(counts[:, 1].reshape(3, 4), 1)
    found = table.xs(labels[1], level=1)["estimate"]
    np.testing.assert_allclose(found, np.log2(means[[0, 2]] / means[1]), atol=0.05)
    assert len(msal.plots.comparison(table).axes[0].get_yticklabels()) == 4


def test_doubt_about_the_labels_widens_the_interval():
    widths = []
    for gap in (40, 1.5):
        result, labels = fit_counts(np.repeat([[600, 200], [400, 400]], 4, 0), gap)
        change = result.compare(two_conditions(4, 4)).loc[labels[1]]
        widths.append(change["upper"] - change["lower"])
    assert widths[1] > 1.5 * widths[0]


@pytest.mark.parametrize(
    "kind", [pd.Timestamp, np.datetime64, str, lambda d: pd.Timestamp(d).date()]
)
def test_dates_are_groups(kind):
    days = pd.date_range("2024-01-01", periods=4)
    result, _ = fit_counts([[50, 20]] * 4, groups=days)
    conditions = {kind(str(day.date())): day.day > 2 for day in days}
    assert result.compare(conditions).attrs["groups"][0] == ["2024-01-01", "2024-01-02"]


def test_levels_are_sorted_unless_they_are_categories(paired):
    conditions = pd.Series(["well", "ill"] * 5 + [None])
    assert paired[0].compare(conditions).attrs["levels"] == ["ill", "well"]
    ordered = conditions.astype(pd.CategoricalDtype(["well", "unused", "ill"]))
    assert paired[0].compare(ordered).attrs["levels"] == ["well", "ill"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"conditions": {0: 0, 1: 0, 2: 1}}, "only one sample"),
        ({"conditions": {0: 0, 1: 0}}, "at least two conditions"),
        ({"conditions": {0: 0, "001": 1}}, r"\['001'\].*meant to be 1"),
        ({"conditions": pd.Series([0, 1, 1], [0, 0, 1])}, "more than one condition"),
        ({"conditions": [0, 0, 1, 1]}, "Series or a dict"),
        ({"reference": "Control"}, "none of"),
        ({"pairs": {0: "a"}}, r"pairs has no value for the groups \[1, 2"),
        ({"pairs": pd.Series(np.arange(12) // 6)}, "only one subject"),
        ({"conditions": pd.Series(["a", "b", "b "] * 4)}, r"\['b', 'b '\]. Spell"),
        ({"conditions": pd.Series(np.arange(12) / 2)}, "trend=True"),
        ({"trend": True}, "needs a number for each sample; got 'control'"),
        ({"trend": True, "reference": "control"}, "only one of them"),
        ({"contrast": {"treated": 1}}, "must sum to 0"),
        ({"contrast": {"treated": 1, "Control": -1}}, "each condition at most once"),
        ({"contrast": [1, -1]}, "a number for each"),
        ({"within": [0]}, "at least two"),
        ({"within": [0, 7]}, r"of the components \[0, 1\]"),
        ({"covariates": pd.DataFrame({"day": list("aaabbbcccddd")})}, "the covariate 'day'"),
        ({"covariates": pd.DataFrame({"age": [np.nan] + [1] * 11})}, "no value for"),
        ({"covariates": pd.DataFrame(np.random.default_rng(0).random((12, 10)))}, "as many"),
    ],
)
def test_bad_designs_are_refused(paired, arguments, message):
    with pytest.raises(msal.InputError, match=message):
        paired[0].compare(**{"conditions": two_conditions(6, 6)} | arguments)


SHARES = np.array([0.001, 0.01, 0.05, 0.2])
SIZES = {
    "40": (40, 40),
    "300": (300, 300),
    "20,000": (20_000, 20_000),
    "40 against 300": (40, 300),
    "40 to 20,000": None,
}


def simulated_studies(n_studies, n_side, sizes, fold, rng, is_paired=False):
    """Return counts, (studies * 2 n_side, 5). Each of the first four clusters changes by `fold`."""
    shape = n_studies, 2, n_side
    if sizes is None:
        n = np.exp(rng.uniform(np.log(40), np.log(20_000), shape)).astype(int)
    else:
        n = np.broadcast_to(np.reshape(sizes, (2, 1)), shape)
    noise = 0.25 * rng.normal(size=(*shape, 4))
    noise += is_paired * 0.25 * rng.normal(size=(n_studies, 1, n_side, 4))
    shares = np.minimum(SHARES * np.exp(noise), 0.7) * np.array([1, fold])[:, None, None]
    return rng.multinomial(n, np.concatenate([shares, 0 * shares[..., :1]], -1)).reshape(-1, 5)


def coverage(n_studies, n_side, sizes, fold, is_paired, seed):
    """Return how often each cluster's interval covers. One fit holds many studies' samples."""
    rng = np.random.default_rng([seed, n_side, is_paired, int(10 * fold), *(sizes or ())])
    counts = simulated_studies(n_studies, n_side, sizes, fold, rng, is_paired)
    # A last sample, which is never compared, has enough rows of every cluster to place it.
    counts = np.r_[counts, [[300] * 5]]
    sample, cluster = np.indices(counts.shape).reshape(2, -1).repeat(5, 1)
    copies = (counts[..., None] + np.arange(5)) // 5
    x = rng.normal(40 * cluster)
    with warnings.catch_warnings(action="ignore"):
        options = {"counts": copies.ravel(), "groups": sample, "transform": None, "limits": None}
        clusters = msal.cluster(
            x, 5, n_components=5, max_rows=3000, labels=cluster, runs=2, **options
        )
    covered = []
    for groups in np.arange(len(counts) - 1).reshape(n_studies, -1):
        pairs = pd.Series(groups % n_side, groups) if is_paired else None
        table = clusters.compare(
            two_conditions(n_side, n_side).set_axis(groups), pairs=pairs
        ).sort_index()
        covered.append((table["lower"] < np.log2(fold)) & (np.log2(fold) < table["upper"]))
    return np.mean(covered, 0)[:4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.DataWarning")
@pytest.mark.parametrize(("sizes", "n_side"), list(product(SIZES, [3, 10])))
def test_intervals_cover_the_true_change(sizes, n_side, figures):
    cases = product([1, 0.5], [False, True])
    # Small studies are cheap, and their coverage is nearest to the limits.
    seeds = range(80 // n_side)
    found = np.array(
        [
            np.mean([coverage(25, n_side, SIZES[sizes], *case, seed) for seed in seeds], 0)
            for case in cases
        ]
    )
    figures(samples=n_side, sizes=sizes, none=found[:2].mean(0), halving=found[2:].mean(0))
    # With under about ten rows of a cluster in a condition, an interval may cover more.
    is_common = SHARES * n_side * min(SIZES[sizes] or [300]) >= 10
    assert found.mean(0).min() > 0.92 and found.mean(0)[is_common].max() < 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.DataWarning")
@pytest.mark.parametrize("gap", [40, 4])
def test_intervals_of_fitted_clusters_cover_changes_and_shares(gap, figures):
    changes = []
    shares = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        rare = 0.05 * np.repeat([1, 2], 6) * np.exp(0.15 * rng.normal(size=12))
        truth = np.c_[0.6 * (1 - rare), 0.4 * (1 - rare), rare]
        result, labels = fit_counts(rng.multinomial(300, truth), gap, seed)
        change = result.compare(two_conditions(6, 6)).loc[labels[2]]
        changes.append(change["lower"] < 1 < change["upper"])
        table = result.abundance().xs(labels[2], level=1)
        shares.append((table["lower"] < rare) & (rare < table["upper"]))
    figures(gap=gap, changes=np.mean(changes), shares=np.mean(shares))
    assert 0.92 < np.mean(changes) < 0.98 and 0.92 < np.mean(shares) < 0.98
