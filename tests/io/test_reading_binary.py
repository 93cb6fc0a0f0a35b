import datetime
import tracemalloc
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from msal_numpyro.errors import DataWarning, InputError
from msal_numpyro.io.table_file import read_table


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


def test_a_named_index_is_no_measurement(tmp_path):
    pd.DataFrame({"a": [0.5, 1.5]}, pd.Index([7, 3], name="plot")).to_parquet(tmp_path / "t.pq")
    assert read_table(tmp_path / "t.pq")["plot"].tolist() == ["7", "3"]


def test_every_unnamed_level_of_an_index_is_text(tmp_path):
    frame = pd.DataFrame({"a": [0.5, 1.5]}, index=pd.MultiIndex.from_tuples([(7, 20), (3, 10)]))
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx")
    frame.to_csv(tmp_path / "t.csv")
    expected = {"row_name": ["7", "3"], "row_name.1": ["20", "10"], "a": [0.5, 1.5]}
    for name in ("t.parquet", "t.xlsx", "t.csv"):
        assert_table(read_table(tmp_path / name), expected)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("mark", [1e20, -999.9, np.inf, -np.inf, 1e-30])
def test_missing_marks_in_parquet_are_compared_by_value(tmp_path, kind, mark):
    pq.write_table(pa.table({"a": np.array([0, mark, 2], kind)}), tmp_path / "t")
    np.testing.assert_array_equal(read_table(tmp_path / "t", missing=[mark])["a"], [0, np.nan, 2])


@pytest.mark.parametrize(("mark", "text"), [(-999.9, "-999.9"), (1e20, r"1e\+20")])
def test_a_likely_mark_is_noticed_in_single_precision(tmp_path, mark, text):
    pq.write_table(pa.table({"a": np.array([1, mark, 2, 3], np.float32)}), tmp_path / "t")
    with pytest.warns(DataWarning, match=rf"missing=\['{text}'\]"):
        read_table(tmp_path / "t")


def with_results(path, results, asks_to_recalculate):
    """Give the formulas stored results, which openpyxl cannot write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            text = text.replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            for result in results:
                text = text.replace("</f><v/>", f"</f><v>{result}</v>", 1)
            if not asks_to_recalculate:
                text = text.replace('fullCalcOnLoad="1"', "")
            archive.writestr(name, text)
    return path


FORMULAS = [["a", "b"], [1, "=A2-1"], [2, "=A3-1"]]


def test_a_stand_in_zero_is_no_result(workbook):
    with pytest.raises(InputError, match=r"B2 holds a formula.*save it"):
        read_table(with_results(workbook(Data=FORMULAS), [0, 0], asks_to_recalculate=True))


@pytest.mark.parametrize(("results", "asks"), [([0, 1], True), ([0, 0], False)])
def test_a_zero_that_may_be_a_stand_in(workbook, results, asks):
    with pytest.warns(DataWarning, match="B2.* are read as 0"):
        assert read_table(with_results(workbook(Data=FORMULAS), results, asks))["b"][0] == 0


def test_a_calculated_zero_is_read(workbook):
    path = with_results(workbook(Data=FORMULAS), [0, 1], asks_to_recalculate=False)
    assert_table(read_table(path), {"a": [1, 2], "b": [0, 1]})


def test_hidden_rows_and_columns_are_read_with_a_warning(workbook):
    book = openpyxl.load_workbook(path := workbook(Data=[[*"abc"], [1, 2, 3], [4, 5, 6]]))
    book["Data"].row_dimensions[3].hidden = book["Data"].row_dimensions[9].hidden = True
    book["Data"].column_dimensions.group("B", "Z", hidden=True)
    book.save(path)
    with pytest.warns(DataWarning) as caught:
        assert read_table(path).shape == (2, 3)
    rows, columns = (str(warning.message) for warning in caught)
    assert "1 hidden row(s)" in rows and ": 3." in rows
    assert "2 hidden column(s)" in columns and ": B, C." in columns


@pytest.mark.parametrize("address", ["XFD1", "XFD250", "XFD1048576"])
def test_a_stray_cell_far_to_the_side_costs_nothing(workbook, address):
    path = workbook(Data=[["a", "b"], *([row + 0.5, 1] for row in range(300))])
    book = openpyxl.load_workbook(path)
    book["Data"][address] = "x"
    book.save(path)
    tracemalloc.start()
    with pytest.warns(DataWarning, match=f"'x' in {address}"):
        table = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.shape == (300, 2)
    assert peak < 20e6  # Padding every row would take 39 MB for the pointers alone.
