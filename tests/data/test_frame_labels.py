"""Whatever labels a table has, they come back from a saved fit."""

import datetime
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msal_numpyro as msal
from msal_numpyro.data.frame_labels import FrameLabels, from_bytes, to_bytes
from msal_numpyro.data.known_labels import as_array, read_labels
from msal_numpyro.posterior.partition import of_components
from tests.saved.make_labels import table

SAVED = Path(__file__).parents[1] / "saved"
# The frequency is compared for an index, but is not kept for its levels or categories.
pytestmark = pytest.mark.filterwarnings("ignore:assert_index_equal will check the 'freq'")
DAYS = pd.date_range("2020-03-28", periods=3, tz="Europe/Rome")
TYPED = {
    "range": pd.RangeIndex(3, 9, 2),
    "unsigned": pd.Index([2**64 - 1, 1, 1]),
    "float32": pd.Index([0.1, np.nan, np.inf], dtype="float32"),
    "complex": pd.Index([1j, 2, 3]),
    "bool": pd.Index([True, False, True]),
    "text": pd.Index(["=a", "长", None]),
    "lookalike": pd.Index(["\x14\0\0\0ARROW:extension:name", "b", "c"]),
    "nullable int": pd.Index([2**62 + 1, None, 3], dtype="Int64"),
    "nullable bool": pd.Index([True, None, False], dtype="boolean"),
    "python string": pd.Index(["a", None, "b"], dtype="string[python]"),
    "arrow int": pd.Index([1, None, 3], dtype="int32[pyarrow]"),
    "zoned": DAYS,
    "odd offset": pd.date_range(
        "2020-03-28", periods=3, tz=datetime.timezone(datetime.timedelta(minutes=61))
    ),
    "seconds": pd.DatetimeIndex(["1500-01-01", None, "2020-01-01"], dtype="M8[s]"),
    "durations": pd.timedelta_range("1D", periods=3),
    "periods": pd.PeriodIndex(["2020-01-01", None, "2021-01-01"], freq="W-TUE"),
    "intervals": pd.IntervalIndex([pd.Interval(0, 1), np.nan, pd.Interval(0.5, 2)]),
    "zoned intervals": pd.interval_range(DAYS[0], periods=3, closed="left"),
    "cut": pd.CategoricalIndex(pd.cut([1, np.nan, 9], 4)),
    "categories": pd.CategoricalIndex(["b", "a", "a"], ["b", "a", "c"], ordered=True),
    "tuples": pd.Index([(1, "a"), (2,), ()], tupleize_cols=False),
    "bytes": pd.Index([b"a", b"\xff", b""]),
    "dates": pd.Index(DAYS.date),
    "mixed": pd.Index([1, "a", Decimal("1.50")]),
}
TIMES = st.datetimes(datetime.datetime(1980, 1, 1), datetime.datetime(2030, 1, 1))
SCALARS = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, np.datetime64("2020-01"), np.timedelta64(3, "ns")]),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.complex_numbers(),
    st.text(st.characters()),
    st.binary(),
    st.decimals(allow_nan=False),
    st.fractions(),
    st.uuids(),
    st.dates(),
    st.times().map(lambda time: time.replace(fold=0)),
    st.timedeltas(),
    st.integers(-(2**62), 2**62).map(pd.Timedelta),
    TIMES.map(pd.Timestamp),
    TIMES.map(lambda time: pd.Timestamp(time, tz="UTC").tz_convert("Europe/Rome")),
    TIMES.map(lambda time: pd.Period(time, "Q")),
    st.integers(0, 9).map(lambda left: pd.Interval(left, 9.5, "both")),
    st.frozensets(st.integers(), max_size=1),
)
LABELS = st.recursive(SCALARS, lambda parts: st.tuples(parts, parts), max_leaves=3)


def assert_comes_back(index):
    restored = from_bytes(to_bytes(index))
    assert (type(restored), restored.names) == (type(index), index.names)
    assert getattr(restored, "freq", None) == getattr(index, "freq", None)
    pd.testing.assert_index_equal(restored, index)


@pytest.mark.parametrize("kind", TYPED)
def test_each_kind_of_index_comes_back_alone_and_as_categories(kind):
    assert_comes_back(TYPED[kind].rename(7))
    assert_comes_back(pd.CategoricalIndex(TYPED[kind]))


@settings(max_examples=25)
@given(st.lists(st.sampled_from(list(TYPED)), min_size=1, max_size=3), st.data())
def test_any_levels_come_back_in_a_multiindex(kinds, data):
    names = data.draw(st.permutations([1, 0, ("a", 2), None]))[: len(kinds)]
    assert_comes_back(pd.MultiIndex.from_arrays([TYPED[kind] for kind in kinds], names=names))


@given(st.lists(LABELS, min_size=1, max_size=5))
def test_mixed_labels_keep_their_values_and_types(labels):
    restored = from_bytes(to_bytes(pd.Index(labels, dtype=object, tupleize_cols=False)))
    assert repr(restored.tolist()) == repr(labels)


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pd.Index([Path("a"), {(1, 2): 3}]), ["a", "{(1, 2): 3}"]),
        (pd.Index([Decimal("1.5")], dtype=pd.ArrowDtype(pa.decimal128(5, 2))), [Decimal("1.5")]),
        (pd.Index(pd.array([[1]], pd.ArrowDtype(pa.list_(pa.int8())))), [(1,)]),
        (pd.Index(["\udc80"], dtype="string[python]"), ["\udc80"]),
        (pd.Index(pd.arrays.SparseArray([1, 0])), [1, 0]),
        pytest.param(
            DAYS.tz_convert("dateutil/Europe/Rome"),
            DAYS.tolist(),
            marks=pytest.mark.skipif(
                pd.__version__.startswith("2."), reason="pandas 2.2 cannot list this index"
            ),
        ),
    ],
)
def test_labels_outlive_a_type_that_cannot_be_rebuilt(index, labels):
    assert from_bytes(to_bytes(index)).tolist() == labels


def test_the_categoricals_of_release_0_1_open():
    """Release 0.1.0 made the file with saved/make_labels.py. Never make it again."""
    pd.testing.assert_frame_equal(msal.load(SAVED / "format_2_labels.nc").imputed, table())


@settings(max_examples=6)
@given(known=st.lists(LABELS, min_size=2, max_size=2), kind=st.sampled_from(list(TYPED)))
def test_a_fit_keeps_any_classes_and_labels(known, kind, tmp_path_factory):
    fit = msal.load(SAVED / "format_2.nc").partition.fit
    distinct = read_labels(pd.Series([*known, "one", "two"], dtype=object), 4)[1]
    labels = FrameLabels(TYPED[kind].take(np.arange(40) % 3), TYPED[kind][:2])
    names = tuple(map(str, known))
    table = replace(fit.table, names=names, frame_labels=labels)
    fit = msal.Result(of_components(replace(fit, classes=as_array(distinct[:2]), table=table)))
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    loaded = msal.load(path)
    assert (repr(loaded.classes), loaded.feature_names) == (repr(fit.classes), names)
    assert all(map(pd.Index.equals, loaded.partition.fit.table.frame_labels, labels))
