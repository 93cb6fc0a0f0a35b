"""The comparison of conditions, on shares whose posterior is known without a sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from msal_numpyro import InputError
from msal_numpyro.posterior.abundance import fold_changes
from msal_numpyro.tables.conditions import read_conditions

SHARES = np.array([0.6, 0.35, 0.05])


def excludes_zero(n_samples, n_rows, sd, fold, rng):
    logits = np.log(SHARES) + sd * rng.normal(size=(2 * n_samples, 3))
    logits[n_samples:, -1] += np.log(fold)
    counts = rng.multinomial(n_rows, special.softmax(logits, 1))
    gammas = rng.gamma(counts + 0.5, size=(200, *counts.shape))
    sides = list(range(n_samples)), list(range(n_samples, 2 * n_samples))
    found = fold_changes(gammas / gammas.sum(-1, keepdims=True), counts.sum(1), *sides, 0.95)
    return (found["lower"] > 0) | (found["upper"] < 0)


@pytest.mark.parametrize(("n_samples", "n_rows"), [(6, 2000), (6, 300), (4, 50_000)])
def test_about_one_interval_in_twenty_excludes_zero_when_nothing_changes(n_samples, n_rows):
    rng = np.random.default_rng(0)
    rate = np.mean([excludes_zero(n_samples, n_rows, 0.3, 1, rng) for _ in range(1000)])
    assert 0.03 < rate < 0.065


def test_a_threefold_change_of_a_small_population_is_found():
    rng = np.random.default_rng(0)
    assert np.mean([excludes_zero(6, 2000, 0.3, 3, rng)[-1] for _ in range(200)]) > 0.9


def test_with_shares_that_are_known_it_is_welchs_interval():
    shares = np.random.default_rng(0).dirichlet(20 * SHARES, 7)
    found = fold_changes(np.stack([shares] * 2), np.full(7, 1e15), [0, 1, 2], [3, 4, 5, 6], 0.9)
    welch = stats.ttest_ind(np.log2(shares[3:]), np.log2(shares[:3]), equal_var=False)
    np.testing.assert_allclose([found["lower"], found["upper"]], welch.confidence_interval(0.9))


def test_doubt_about_the_labels_widens_the_interval():
    rng = np.random.default_rng(0)
    shares = np.tile(rng.dirichlet(200 * SHARES, 8), (500, 1, 1))
    arguments = np.full(8, 1e6), [0, 1, 2, 3], [4, 5, 6, 7], 0.95
    sure = fold_changes(shares, *arguments)
    shares[:, 4:, -1] *= rng.lognormal(0, 1, (500, 1))
    unsure = fold_changes(shares, *arguments)
    assert unsure["upper"][-1] - unsure["lower"][-1] > 3 * (sure["upper"][-1] - sure["lower"][-1])


def test_levels_are_sorted_unless_they_are_categories():
    conditions = pd.Series(["well", "ill", "well", "ill", None], list("abcde"))
    assert list(read_conditions(conditions, list("abcde")).items()) == [
        ("ill", [1, 3]),
        ("well", [0, 2]),
    ]
    ordered = conditions.astype(pd.CategoricalDtype(["well", "unused", "ill"]))
    assert list(read_conditions(ordered, list("abcde"))) == ["well", "ill"]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"a": 0, "b": 0, "c": 1}, "only one sample"),
        ({"a": 0, "b": 1, "c": 2}, "exactly two"),
        ({"a": 0, "z": 1}, r"\['z'\]"),
        (pd.Series([0, 1, 1], list("aab")), "more than one condition"),
        ([0, 0, 1, 1], "Series or a dict"),
    ],
)
def test_bad_conditions_are_refused(conditions, message):
    with pytest.raises(InputError, match=message):
        read_conditions(conditions, list("abcd"))
