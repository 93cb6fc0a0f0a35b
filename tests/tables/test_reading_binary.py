import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from msal_numpyro.errors import InputError
from msal_numpyro.tables.reading import read_table


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()  # its first sheet stays empty
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def assert_table(table, expected):
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_exact=True)


def test_a_table_is_found_below_a_title_and_beside_a_margin(workbook):
    rows = [
        [None, "Survey"],
        [],
        [None, "x", "n", "id", "day"],
        [None, 0.1, 1, "007", datetime.date(2020, 1, 2)],
        [],
        [None, "#N/A", " 2 ", "NA"],
    ]
    expected = {"x": [0.1, np.nan], "n": [1, 2], "id": ["007", "NA"], "day": ["2020-01-02", ""]}
    assert_table(read_table(workbook(Data=rows)), expected)


def test_the_decimal_mark_applies_only_to_numbers_typed_as_text(workbook):
    assert_table(read_table(workbook(Data=[["x"], [1.234], ["2,5"]])), {"x": [1.234, 2.5]})


def test_several_sheets_need_a_choice(workbook):
    path = workbook(First=[["a"], [1]], Second=[["b"], [2]])
    with pytest.raises(InputError, match=r"'First', 'Second'.*sheet="):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'Third'"):
        read_table(path, sheet="Third")
    assert_table(read_table(path, sheet="Second"), {"b": [2]})
    assert_table(read_table(path, sheet=1), {"a": [1]})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        ([["a"], [1], [], ["#DIV/0!"], [2]], "'a' has '#DIV/0!' on line 4"),
        ([["a", "b"], [1, "=A2*2"]], "B2 holds a formula"),
    ],
)
def test_bad_sheets_are_refused(workbook, rows, message):
    with pytest.raises(InputError, match=message):
        read_table(workbook(Data=rows))


def test_parquet_columns_become_int64_float64_or_text(tmp_path):
    cases = {
        "small": (pa.array([1, 2], pa.int8()), [1, 2]),
        "single": (pa.array([0.5, None], pa.float32()), [0.5, np.nan]),
        "gaps": ([1, None], [1, np.nan]),
        "price": ([Decimal("0.10"), Decimal("2.30")], [0.1, 2.3]),
        "long": ([2**53 + 1, None], [str(2**53 + 1), ""]),
        "digits": (["1", "2"], ["1", "2"]),
        "factor": (pa.array(["NA", "FR"]).dictionary_encode(), ["NA", "FR"]),
        "flag": ([True, False], ["true", "false"]),
        "nested": ([[1], None], ["[1]", ""]),
        "kept": ([3, 4], ["3", "4"]),
    }
    pq.write_table(pa.table({name: case[0] for name, case in cases.items()}), tmp_path / "t")
    table = read_table(tmp_path / "t", text_columns=["kept"])
    assert_table(table, {name: case[1] for name, case in cases.items()})


def test_a_pandas_index_becomes_the_row_names(tmp_path):
    frame = pd.DataFrame({"a": [0.5, 1.5]}, index=[7, 3])
    frame.to_parquet(tmp_path / "t.parquet", index=True)
    frame.to_excel(tmp_path / "t.xlsx")
    frame.to_csv(tmp_path / "t.csv")
    for name in ("t.parquet", "t.xlsx", "t.csv"):
        assert_table(read_table(tmp_path / name), {"row_name": ["7", "3"], "a": [0.5, 1.5]})


def test_bad_parquet_tables_are_refused(tmp_path):
    for table, options, message in (
        (pa.table([[1], [2]], names=["a", "a"]), {}, "duplicate"),
        (pa.table({"a": []}), {}, "no data rows"),
        (pa.table({"a": [1]}), {"separator": ";"}, "does not apply"),
    ):
        pq.write_table(table, tmp_path / "t")
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "t", **options)
