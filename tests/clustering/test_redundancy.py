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
    found = _dependent_columns(table.to_numpy(), plain, list(range(len(names))), True)
    return {names[one.column]: one for one in found}


def deduced(table, dependence):
    table = table.copy()
    cells = np.s_[:, dependence.columns]
    table.iloc[cells] = dependence.relation().completed(table.iloc[cells].to_numpy())
    return table


@settings(max_examples=40)
@given(
    st.sampled_from(list(SUMMARIES)),
    st.permutations("abcdt"),
    st.sampled_from([0, 0.1]),
    st.integers(0, 99),
)
def test_a_summary_that_skips_cells_is_left_out_and_gives_none(summary, order, fraction, seed):
    parts, is_missing = parts_and_gaps(seed)
    unrelated = np.random.default_rng(seed).normal(size=600)

    def with_summary(parts):
        return parts.assign(d=unrelated, t=SUMMARIES[summary](parts))[order]

    found = left_out(with_summary(parts.mask(parts_and_gaps(seed, fraction)[1])))
    assert list(found) == ["t"] and sorted(order[j] for j in found["t"].others) == ["a", "b", "c"]
    # New rows may have gaps though the fitted ones had none.
    new = with_summary(parts.mask(is_missing))
    pd.testing.assert_frame_equal(deduced(new, found["t"]), new)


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
