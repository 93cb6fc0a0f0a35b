"""Bad input is refused, with its cause named, before anything compiles."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msal_numpyro as msal
from msal_numpyro.data import ties
from msal_numpyro.data.conversion import as_table
from msal_numpyro.runtime import compiling

GOOD = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
PRIOR = msal.Prior.from_data(GOOD, 2)


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(compiling, "program", lambda *_: pytest.fail("compiled"))


def with_cell(value):
    return GOOD.assign(b=[*GOOD["b"][:4], value, *GOOD["b"][5:]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_cell(np.inf), "'b' has an infinite value in row 4"),
        (with_cell("oops"), "'b' is not numeric.*'oops' in row 4"),
        (with_cell(9.9e36), "'b' has 9.9e.36 in row 4"),
        (GOOD.assign(c="x"), "'c' is not numeric"),
        (pl.from_pandas(GOOD.assign(c="x")), "'c' is not numeric"),
        (GOOD.assign(c=pd.Timestamp("2020-01-01")), "'c' is not numeric"),
        (GOOD.assign(c=pd.Categorical([1, 2] * 15)), "'c' is not numeric"),
        (GOOD.assign(c=3), "'c' is constant"),
        (GOOD.assign(c=np.nan), "'c' has no values"),
        (GOOD.assign(c=GOOD["a"] * 1e200), "'c' runs from"),
        (GOOD.assign(c=2 - 3 * GOOD["a"]), r"\['a', 'c'\] are collinear"),
        (GOOD.set_axis(["a", "a"], axis=1), "more than once"),
        (GOOD[:3], "Too few rows"),
        (np.random.default_rng(0).normal(size=(8, 9)), 'Too few rows.*"diag"'),
        (GOOD[:0], "empty"),
        (GOOD[[]], "empty"),
        ([], "empty"),
        (None, "shape"),
        (np.ones((4, 3, 2)), "shape"),
        ([[1, 2], [3]], "different lengths"),
        ([[1, 2], [3, "x"]], "'x2'.*row 1"),
        (GOOD.to_numpy() * 1j, "complex"),
        ("table.csv", "read_table"),
        (np.broadcast_to(1.0, (9, 501)), "limit of 500"),
        (np.broadcast_to(1.0, (10**8, 400)), r"about 1,280.0 GB"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(msal.InputError, match=message):
        msal.fit(data, 2)


@pytest.mark.parametrize(
    "arguments",
    [
        *({"n_components": value} for value in (0, 2.5, True, "2", [], [1, -1], 20, 101)),
        {"n_components": itertools.cycle([1, 2])},
        {"n_components": np.array([[1, 2], [3, 4]])},
        *({"seed": value} for value in (-1, 1.5)),
        *({"rounding": value} for value in (-1, "yes", [1, 2, 3], {"z": 1}, np.nan)),
        *({"labels": value} for value in ([0, 1], [0, 1, 2] * 10, [-1, 1] * 15)),
        *(
            {"prior": value}
            for value in (3, PRIOR.replace(degrees_of_freedom=1), msal.Prior.from_data(GOOD, 3))
        ),
        {"prior": PRIOR.replace(scale_matrix=-np.eye(2))},
        {"prior": PRIOR.replace(mu_mean=[0])},
        {"method": "nuts"},
        {"relabel": "size"},
        {"covariance": "banded"},
        {"contaminated": "no"},
        {"num_chains": 0},
        {"num_warmup": -1},
        {"num_samples": 0},
        *(
            {name: 10**power}
            for name in ("num_samples", "num_warmup", "num_chains")
            for power in (12, 400)
        ),
        {"num_chains": 10**7, "num_samples": 1},
        {"checkpoint": 3},
        {"mesh": "rows"},
        {"family": "student"},
        *({"counts": value} for value in ([1, 2], [0.5] * 30, [-1] * 30, [np.nan] * 30, "many")),
        *(
            {"limits": value}
            for value in ((0, 1), {"z": (0, 1)}, {"a": 0}, {"a": (1, 0)}, {"a": ([1, 2], None)})
        ),
    ],
    ids=lambda arguments: str(arguments)[:30],
)
def test_senseless_arguments(arguments):
    with pytest.raises(msal.InputError, match=next(iter(arguments))):
        msal.fit(GOOD, **{"n_components": 2} | arguments)


def test_counts_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(msal.InputError, match="30,000,000,000,000 counted rows"):
        msal.fit(GOOD, 2, counts=[10**12] * 30)


def test_masked_cells_and_none_are_missing():
    for data in (
        np.ma.masked_equal([[1, 2], [3, 9]], 9),
        [[1, 2], [3, None]],
        {"a": [1, 3], "b": [2, pd.NA]},
    ):
        np.testing.assert_array_equal(as_table(data).values, [[1, 2], [3, np.nan]])


@settings(max_examples=40)
@given(
    st.floats(0.01, 1), st.floats(-100, 100), st.integers(60, 2000), st.sampled_from(["f4", "f8"])
)
def test_a_resolution_is_found_in_any_units(step, shift, rows, dtype):
    values = np.random.default_rng(rows).laplace(size=rows)
    rounded = (shift + step * np.round(values / step)).astype(dtype).astype(float)
    np.testing.assert_allclose(ties.find_resolution(rounded), step, 1e-3)
    assert ties.find_resolution(shift + values) == 0


def test_the_resolution_is_the_step_that_nearly_all_rows_share():
    rng = np.random.default_rng(0)
    x = rng.normal(600, 100, 700)
    is_rare = rng.random(700) < 0.04
    assert ties.find_resolution(np.where(is_rare, x.round(), x.round(-1))) == pytest.approx(10)
    assert ties.find_resolution(np.where(is_rare, x, x.round(-1))) == pytest.approx(10)
    assert ties.find_resolution(np.where(is_rare, x.round(-1), x.round())) == pytest.approx(1)
    beside_a_fine_cluster = np.r_[rng.normal(50, 10, 400).round(-1), rng.normal(75, 1, 30).round(1)]
    assert ties.find_resolution(beside_a_fine_cluster) == pytest.approx(10)
    # Point masses are not a lattice.
    percentages = np.where(is_rare, rng.integers(100, size=700), 100 * (x > 600))
    assert ties.find_resolution(percentages) == pytest.approx(1)
