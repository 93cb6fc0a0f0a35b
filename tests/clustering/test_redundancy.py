"""Which columns are left out, and which missing cells are deduced from them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msal_numpyro.clustering.redundancy import _dependent_columns
from msal_numpyro.data.transforms import Identity, Transform

SUMMARIES = {
    "sum": lambda parts: parts.sum(axis=1),
    "sum in thousands": lambda parts: parts.sum(axis=1) / 1000,
    "weighted sum": lambda parts: (parts * [4, 4, 9]).sum(axis=1),
    "mean": lambda parts: parts.mean(axis=1),
    "rounded mean": lambda parts: parts.mean(axis=1).round(1),
}


def parts_and_gaps(seed=0, fraction=0.15):
    rng = np.random.default_rng(seed)
    x = 20 + 6 * np.eye(3)[rng.choice(3, 600)] + rng.normal(size=(600, 3))
    return pd.DataFrame(x, columns=["a", "b", "c"]), rng.random(x.shape) < fraction


def left_out(table):
    """Return the dependence of each column that is left out, by its name."""
    names = tuple(table)
    plain = Transform(names, (Identity(),) * len(names))
    x = table.to_numpy()
    found = _dependent_columns(x, x[np.isnan(x).any(1)], plain, list(range(len(names))), True)
    return {names[one.column]: one for one in found}


def deduced(table, dependence):
    table = table.copy()
    cells = np.s_[:, dependence.columns]
    table.iloc[cells] = dependence.relation().completed(table.iloc[cells].to_numpy())
    return table


@settings(max_examples=40)
@given(
    st.sampled_from(list(SUMMARIES)), st.permutations("abcdt"), st.booleans(), st.integers(0, 99)
)
def test_a_summary_that_skips_cells_is_the_column_left_out(summary, order, has_typo, seed):
    parts, is_missing = parts_and_gaps(seed)
    parts = parts.mask(is_missing)
    unrelated = np.random.default_rng(seed + 1).normal(size=600)
    table = parts.assign(d=unrelated, t=SUMMARIES[summary](parts))[order]
    table.loc[parts.dropna().index[0], "t"] *= 1 + has_typo / 1000
    found = left_out(table)
    assert list(found) == ["t"] and sorted(order[j] for j in found["t"].others) == ["a", "b", "c"]


@pytest.mark.parametrize("summary", list(SUMMARIES)[:-1])
def test_no_cell_of_a_new_row_is_deduced_from_a_summary_that_skipped_it(summary):
    parts, is_missing = parts_and_gaps()
    # Near 0, a skipped cell lies within the range of the others.
    whole, new = (
        one.assign(t=SUMMARIES[summary](one)) for one in (parts - 20, parts.mask(is_missing) - 20)
    )
    pd.testing.assert_frame_equal(deduced(new, left_out(whole)["t"]), new)


def test_a_true_total_stays_if_it_is_observed_where_its_parts_are_not():
    parts, is_missing = parts_and_gaps()
    table = parts.assign(t=parts.sum(axis=1))
    table.loc[is_missing[:, 0], ["a", "b", "c"]] = np.nan
    assert list(left_out(table)) == ["c"]
    before = parts.b.mask(is_missing[:, 0])
    table = pd.DataFrame({"after": parts.a, "before": before, "change": parts.a - before})
    assert list(left_out(table)) == ["change"]


def test_a_copy_that_takes_blanks_for_0_is_left_out_and_gives_none():
    parts, is_missing = parts_and_gaps()
    table = parts.mask(is_missing).assign(f=lambda table: 1.8 * table.a.fillna(0) + 32)
    pd.testing.assert_frame_equal(deduced(table, left_out(table)["f"]), table)


def test_a_total_of_counts_that_is_off_in_one_cluster_stays():
    counts = (10 * parts_and_gaps()[0]).round()
    assert not left_out(counts.assign(t=counts.sum(axis=1) + 3 * (counts.index < 200)))


@pytest.mark.parametrize("seed", range(3))
def test_a_total_with_one_tiny_part_leaves_out_one_column(seed):
    rng = np.random.default_rng(seed)
    parts = pd.DataFrame(
        rng.normal([1000, 500, 1], [300, 100, 0.05], (400, 3)), columns=list("abc")
    )
    parts.loc[:160, "c"] += 2
    assert len(left_out(parts.assign(t=parts.sum(axis=1))[list("tabc")])) == 1


@pytest.mark.parametrize("derived", [np.add, np.divide])
def test_the_only_missing_cell_of_a_relation_is_deduced(derived):
    parts, is_missing = parts_and_gaps()
    whole = parts.assign(c=derived(parts.a, parts.b))
    table = whole.mask(is_missing)
    (dependence,) = left_out(table).values()
    is_lost = is_missing & (is_missing.sum(1, keepdims=True) > 1)
    np.testing.assert_allclose(deduced(table, dependence), whole.mask(is_lost))


def test_rounded_percentages_give_each_other():
    parts, is_missing = parts_and_gaps()
    whole = (100 * parts.div(parts.sum(axis=1), axis=0)).round(1)
    (dependence,) = left_out(whole.mask(is_missing)).values()
    errors = (deduced(whole.mask(is_missing), dependence) - whole)[is_missing.sum(1) == 1]
    assert errors.abs().max(axis=None) < 0.2 and errors.isna().any(axis=1).mean() < 0.05


def test_a_relation_must_hold_to_within_rounding():
    a = np.random.default_rng(0).normal(50, 30, 300).round(1)
    assert left_out(pd.DataFrame({"a": a, "c": (1.8 * a + 32).round(1)}))["c"].relation()
    near = a + np.random.default_rng(1).normal(0, 1e-3, 300)
    near[0] += 0.5
    assert left_out(pd.DataFrame({"a": a, "c": near}))["c"].relation() is None


@pytest.mark.parametrize("seed", range(4))
def test_a_share_and_a_copy_go_with_their_total_and_the_parts_stay(seed):
    parts, is_missing = parts_and_gaps(seed)
    parts = parts.mask(is_missing)
    total = parts.sum(axis=1)
    table = parts.assign(t=total, share=100 * parts.a / total, inches=parts.b / 2.54)
    assert sorted(left_out(table)) == ["inches", "share", "t"]


def test_a_total_is_found_though_no_row_is_complete():
    parts, is_missing = parts_and_gaps()
    parts = parts.mask(is_missing)
    noise = pd.Series(np.random.default_rng(1).normal(size=600))
    table = parts.assign(t=parts.sum(axis=1), e=noise[:300], f=noise[300:])
    assert list(left_out(table)) == ["t"]


def test_a_relation_that_holds_only_in_the_complete_rows_leaves_nothing_out():
    parts, _ = parts_and_gaps()
    table = parts.assign(net=parts.a - (parts.index >= 200) * parts.b, e=parts.c[:200] ** 3)
    assert not left_out(table.drop(columns=["b", "c"]))
