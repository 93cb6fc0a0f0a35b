import csv
import io
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from msal_numpyro.errors import InputError
from msal_numpyro.io import grid
from msal_numpyro.io.table_file import read_table

CLEAN = "x,n,site\n0.5,1200,Köln\n-1234.25,7,NA\n3,8,Nice\n"
EXPECTED = {"x": [0.5, -1234.25, 3.0], "n": [1200, 7, 8], "site": ["Köln", "NA", "Nice"]}
SEMICOLONS = CLEAN.replace(",", ";")
KINDS = ["kind a", "kind b"]
BODY = CLEAN.partition("\n")[2]


def assert_table(table, expected):
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le")),
        CLEAN.encode("utf-32"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", ",,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " ", "   ", ", ", " ; ")),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN + ",,\n \n",
        "x,n,site\n" + BODY.replace("\n", ",\n"),
        "x,n,site,\n" + BODY,
        CLEAN.replace("NA", "NA,"),
        "".join("," + line for line in CLEAN.splitlines(keepends=True)),
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("1234", "1.234"),
        SEMICOLONS.replace(".", ",").replace("1200", "1\u00a0200").replace("1234", "1 234"),
        SEMICOLONS.replace("1200", "1'200"),
        CLEAN.replace("1200", '"1,200"').replace("-1234.25", '"-1,234.25"'),
        CLEAN.replace("-", "−").replace("0.5", "+5E-1"),
        CLEAN.replace("1200", ' "1200" ').replace("0.5", "'0.5'"),
        *(
            title + CLEAN
            for title in ("Sites\n", "Sites,,\n,,\n", "Sites, 2020\n", "# a\n# b, c, d\n", "\n")
        ),
        "Sites, towns, villages\n\n" + CLEAN,
        "Sites in 2020 and after\n" + CLEAN.replace(",", " "),
        "Sites, towns\nmeasured, twice\n" + SEMICOLONS.replace(".", ","),
        "# " + CLEAN.replace(",", " "),
    ],
)
def test_other_ways_to_save_a_table_give_the_same_table(read, content):
    assert_table(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,a\n2,b\n", {"x1": [1.5, 2], "x2": ["a", "b"]}),
        ("1,5;2,5\n3,5;4,5\n", {"x1": [1.5, 3.5], "x2": [2.5, 4.5]}),
        ("NA,a\n2,b\n", {"x1": [np.nan, 2], "x2": ["a", "b"]}),
        ("1,2\n3,4\n", {"x1": [1, 3], "x2": [2, 4]}),
        ("1 200\n3 400\n", {"x1": [1, 3], "x2": [200, 400]}),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', {"row_name": ["1", "2"], "a": [5, 7], "b": [6, 8]}),
        ('"","a"\n"1",5\n"2",7\n', {"row_name": ["1", "2"], "a": [5, 7]}),
        ('"a"\nfirst,5\nsecond,7\n', {"row_name": ["first", "second"], "a": [5, 7]}),
        ("1,,3\n4,,6\n", {"x1": [1, 4], "x2": np.nan, "x3": [3, 6]}),
        (",2.5,3,\n,5,6,\n", {"x1": np.nan, "x2": [2.5, 5], "x3": [3, 6]}),
        ('1.5   2\t"kind a"\n3   4\t"kind b"\n', {"x1": [1.5, 3], "x2": [2, 4], "x3": KINDS}),
        ("u,a,u\nng,1,uL\n", {"u": ["ng"], "a": [1], "u.1": ["uL"]}),
        ("a,b\n51.9%,1\n4 %,2\nNA,3\n", {"a": [51.9, 4, np.nan], "b": [1, 2, 3]}),
        ('a,b\n"$1,200.50",1\n-$3,2\n$-4,3\n', {"a": [1200.5, -3, -4], "b": [1, 2, 3]}),
        ("a;b\n1,5 €;1\n2,25 €;2\n", {"a": [1.5, 2.25], "b": [1, 2]}),
        ("a,b\n5%,1\n10%,2\ncontrol,3\n", {"a": ["5%", "10%", "control"], "b": [1, 2, 3]}),
        ("a,b\n<18,1\n18-65,2\n>65,3\n", {"a": ["<18", "18-65", ">65"], "b": [1, 2, 3]}),
        ("# Two stars\n#\n# ra dec\n# ---\n1.5 2\n", {"ra": [1.5], "dec": [2]}),
        ("# ra, dec\n# [deg], [deg]\n1.5,2\n", {"ra": [1.5], "dec": [2]}),
        ("# Made with care\n1.5 2 3\n", {"x1": [1.5], "x2": [2], "x3": [3]}),
        ("# one two\n# and no more\n1.5 2\n", {"x1": [1.5], "x2": [2]}),
        (
            'a b c\n1 2 3\n# second night\n# "so\n4 5 6\n# end\n',
            {"a": [1, 4], "b": [2, 5], "c": [3, 6]},
        ),
        pytest.param("# note\n" * 300 + "a,b\n1,2\n", {"a": [1], "b": [2]}, id="long preamble"),
        ("#,a\n1,2\n", {"#": [1], "a": [2]}),
        ("# of cells,a\n1,2\n", {"# of cells": [1], "a": [2]}),
        ('a,b\np,1\n"#2",2\nq,3\n', {"a": ["p", "#2", "q"], "b": [1, 2, 3]}),
        ("a,b\n1,1\n#N/A,2\n", {"a": [1, np.nan], "b": [1, 2]}),
        ("a,,c\n1,2,\n", {"a": [1], "x2": [2], "c": [np.nan]}),
        ("id,a\n007,1\n12,2\n", {"id": ["007", "12"], "a": [1, 2]}),
        ("id\n9007199254740993\n1\n", {"id": ["9007199254740993", "1"]}),
        ("n\n9007199254740992\n1\n", {"n": [2**53, 1]}),
        ("a\n01.5\n-Inf\n", {"a": [1.5, -np.inf]}),
        ("a,b\n1.234,2.345\n", {"a": [1.234], "b": [2.345]}),
        ("town\nNew York\nNice\n", {"town": ["New York", "Nice"]}),
        ("body mass\n1.5\n2\n", {"body mass": [1.5, 2]}),
        ("road,town\n1 High St,Ely\n", {"road": ["1 High St"], "town": ["Ely"]}),
        ("day,n\n1 May 2020,3\n", {"day": ["1 May 2020"], "n": [3]}),
        ("ids,n\n1;2;3,4\n5;6;7,8\n", {"ids": ["1;2;3", "5;6;7"], "n": [4, 8]}),
        ('a,b\n"p\r\n ""q"" ",1\n,2\n', {"a": ['p\r\n "q"', ""], "b": [1, 2]}),
        ("a,b\n#1,1\n#2,2\n", {"a": ["#1", "#2"], "b": [1, 2]}),
        ("a,b\nNA,NA\n1,2\n", {"a": [np.nan, 1], "b": [np.nan, 2]}),
    ],
)
def test_layouts_and_types(read, content, expected):
    assert_table(read(content), expected)


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "NULL", "None", "#N/A", "?", ".", "—"])
def test_missing_values_are_nan_among_numbers_and_text_among_words(read, word):
    assert_table(read(f"a,b\n1,p\n{word},q\n"), {"a": [1, np.nan], "b": ["p", "q"]})
    assert read(f"a,b\n1,p\n2,{word}\n")["b"].tolist() == ["p", word]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a\nŤ\n".encode("cp1250"), "line 2.*encoding=", {"encoding": "cp1250"}, {"a": ["Ť"]}),
        ("a\nn.d.\n2\n", "'n.d.' on line 2.*missing=", {"missing": "n.d."}, {"a": [np.nan, 2]}),
        ("a;b\n1,234;2\n", "'1,234' on line 2.*decimal=", {"decimal": ","}, {"a": [1.234], "b": 2}),
        ("a;b\n1.234;2\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, {"a": [1234], "b": 2}),
        ("a\n1,5\n2,5\n", "decimal=.*separator=", {"decimal": ","}, {"a": [1.5, 2.5]}),
        ("a\n1,500\n20\n", "decimal=", {"decimal": "."}, {"a": [1500, 20]}),
        (
            '"a"\n1,5\n2,6\n',
            "separator=",
            {"separator": ","},
            {"row_name": ["1", "2"], "a": [5, 6]},
        ),
        ("a,5\n1,2\n", "line 1.*header=True", {"header": True}, {"a": [1], "5": [2]}),
        ("0,1\n5,6\n", "header=True", {"header": False}, {"x1": [0, 5], "x2": [1, 6]}),
        ("2019,2020\n5,6\n", "header=True", {"header": True}, {"2019": [5], "2020": [6]}),
        (
            "Title\n1,2,4\n",
            "line 1.*header=False",
            {"header": False},
            {"x1": [1], "x2": 2, "x3": 4},
        ),
        (
            "a\n1\n X\n2\n",
            "'a' has 'X' on line 3",
            {"text_columns": ["a"]},
            {"a": ["1", " X", "2"]},
        ),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert_table(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff \n,,\n", "empty"),
        ("a,b\n", "no data rows"),
        ("a,a\n1,2\n", "'a' is a duplicate"),
        ("a,b\n1,2\n3\n4,5\n", "line 3 has 1 field"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n", "line 4 has 3 field"),
        ("a,b,c\n1,2\n3,4\n", "line 1 has 3 field"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 field"),
        ("a,b\np,q\nr\ns\nt\n", "line [13] has"),
        ("a,b\n0.5,1,2\n0.7,3,4\n", "2 name.* for 3 columns"),
        ("7,8,9\na,b\n1,2\n3,4\n", "line 1 looks like data"),
        ('a,b\n1,p\n2,"q\n3,r\n', "line 3 has a quote"),
        ('a,b\n1,"p\n2,q\n3,r"\n4,s\n', "quote on line 2"),
        ('a,b\n"p\nq",1\nr,2\ns,oops\n', "column 'b' has 'oops' on line 5"),
        ("a,b\np,n.d.\nq,n.d.\nr,n.d.\ns,4\n", "'n.d.' on line 2"),
        ("a,b\n1,5%\n2,0.05\n3,0.07\n", "'5%' on line 2"),
        ("date,a\n2020-01-01,1,2\n2020-01-02,3,4\n", "2 name.* for 3 columns"),
        ("a\nlow\nlow\nlow\n1.5\n2.5\n", "'low' on line 2"),
        ("a;b\n0.5;1\n0,5;2\n", "mixed.*line 2.*line 3"),
        ("a\n1e999\n", "too large"),
        (CLEAN.encode() * 2 + b"1,2,\xe9\n", "line 9 is not valid utf-8"),
        (bytes(range(256)) * 4, "not valid.*If it is text"),
        (CLEAN * 9 + "\0", "line 37.*NUL"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"PK\x03\x04junk", "damaged"),
        (b"PAR1junkPAR1", "Parquet file is damaged"),
    ],
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"separator": "::"},
        {"decimal": ";"},
        {"decimal": ","},
        {"header": 0},
        {"header": 99},
        {"sheet": "Data"},
        {"text_columns": ["absent"]},
        {"text_columns": 3},
        {"missing": [None]},
        {"keep_lines": ["a"]},
        {"compensate": True},
        {"arcsinh": 150},
        {"arcsinh": -1},
    ],
)
def test_bad_arguments_are_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_bad_paths_are_refused(tmp_path):
    for path, message in ((tmp_path, "directory"), (tmp_path / "no", "no such file"), (3, "path")):
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_rows_far_from_the_top_are_kept_and_checked(read):
    content = "a,b\n" + "".join(f"{row},0.5\n" for row in range(60_000))
    assert read(content)["a"].tolist() == list(range(60_000))
    with pytest.raises(InputError, match="'b' has 'oops' on line 60002"):
        read(content + "1,oops\n")


@pytest.mark.integration
def test_the_reader_imports_no_jax():
    script = (
        "import importlib.util as util, sys\n"
        # An unexecuted parent package keeps its own imports out of the measurement.
        "sys.modules['msal_numpyro'] = util.module_from_spec(util.find_spec('msal_numpyro'))\n"
        "import msal_numpyro.io.table_file\n"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


FLOATS = st.floats(allow_nan=False)
LABELS = st.text("abé ,;|\t'\"1", max_size=6).map(lambda text: f"k{text}z")
RECORDS = st.lists(st.tuples(FLOATS, st.integers(-(2**53), 2**53), LABELS), min_size=1, max_size=6)


@settings(max_examples=100)
@example(
    records=[(0.0, 0, "k;z")] * 2,
    separator=" ",
    decimal=".",
    codec="utf-8",
    line_end="\n",
    quoting=csv.QUOTE_MINIMAL,
    title=[],
)
@given(
    records=RECORDS,
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    codec=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], ["Results"]]),
)
def test_tables_round_trip(read, records, separator, decimal, codec, line_end, quoting, title):
    if separator == " " and quoting == csv.QUOTE_MINIMAL:  # where a bare tab separates too
        records = [(x, n, label.replace("\t", "")) for x, n, label in records]
    records = [*records, (0.5, 1, "k")]  # 0.5 settles the decimal mark
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([title, ["x", "n", "label"]])
    writer.writerows((repr(x).replace(".", decimal), n, label) for x, n, label in records)
    expected = pd.DataFrame(records, columns=["x", "n", "label"])
    assert_table(read(text.getvalue().encode(codec)), expected)


@settings(max_examples=50)
@given(values=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=8), data=st.data())
def test_a_stray_word_is_found_on_any_line(read, values, data):
    position = data.draw(st.integers(0, len(values)))
    cells = [*values[:position], "oops", *values[position:]]
    with pytest.raises(InputError, match=f"'b' has 'oops' on line {position + 2},"):
        read("a,b\n" + "".join(f"1,{cell}\n" for cell in cells))


@pytest.mark.filterwarnings("ignore::msal_numpyro.DataWarning")
@settings(max_examples=300)
@given(
    content=st.binary(max_size=30) | st.text("01a.,;\t \"'#-e<%\n\r", max_size=30),
    header=st.sampled_from([None, True, False, 2]),
)
def test_any_content_gives_a_table_or_an_input_error(read, content, header):
    try:
        table = read(content, header=header)
    except InputError as error:
        assert "table.csv: " in str(error)
    else:
        assert table.size > 0


def outcome(read, content):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(content).to_csv(), [str(warning.message) for warning in caught]
        except InputError as error:
            return str(error)


CELLS = st.sampled_from(["1", "2.5", "", " ", "NA", "p", '"q"', '"q"r', ' "3"', '"', "#", '"s\nt"'])


@settings(max_examples=60)
@given(
    tail=st.lists(
        st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=4), max_size=3
    ),
    separator=st.sampled_from([",", "\t", " ", "  "]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_arrow_splits_the_rows_below_the_head_as_the_head_is_split(read, tail, separator, line_end):
    rows = [["k", "x", "note"], *[["p", "0.5", "q"]] * 12, *tail]
    content = "".join(separator.join(row) + line_end for row in rows)
    with mock.patch("msal_numpyro.io.layout.SAMPLE_ROWS", 10):
        quick = outcome(read, content)
        with mock.patch("msal_numpyro.io.grid.split_columns", return_value=None):
            assert outcome(read, content) == quick


@pytest.mark.parametrize("row", ['"p q",0.5', "p\t0.5", "  p   0.5 ", "p;0,5", "p,0.5,", "0.5"])
def test_a_regular_table_is_not_split_in_python(read, row):
    with mock.patch.object(grid, "gather", wraps=grid.gather) as gather:
        table = read(f"{row}\r\n" * 1000 + "\r\n", header=False)
    assert table.iloc[:, -1].tolist() == [0.5] * 1000
    assert len(gather.call_args.args[2][1]) == 800


def test_the_frame_can_be_changed_in_place(read):
    table = read("a,b\n1.5,2\n")
    table.loc[0, ["a", "b"]] = 7
    assert_table(table, {"a": [7.0], "b": [7]})
