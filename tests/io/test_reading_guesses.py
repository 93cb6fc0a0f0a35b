"""Where the reader guesses it says so, and the warning names the way to overrule it."""

import re

import numpy as np
import pandas as pd
import pytest

from msal_numpyro import DataWarning

HEADER, ROWS = "name,x,y\n", "a,1.5,10\nb,2,20\nc,4,30\nd,0.5,60\n"


@pytest.mark.parametrize(
    ("above", "below", "lines"),
    [
        ("", "Total,8,120\n", [6]),
        ("", "Total,8,30\n", [6]),
        ("", "\nMean,2,30\nSD,1.47,21.6\nMin,0.5,10\nMax,4,60\n", [7, 8, 9, 10]),
        ("", "Average:,7,7\nCV,1,1\n", [6, 7]),
        ("", "count,4,4\nmean,2,30\n", [6, 7]),
        ("", "Max,4,60\n", [6]),
        (",mm,kg\n", "", [2]),
        (",-,-\n", "", [2]),
        ("Label,Mean speed,Area\nLabel,Speed,Area\n,(m/s),(m^2)\n", "", [2, 3, 4]),
        ("#e,999.9,5\n", "", [2]),
        ("", "#e,,\n", [6]),
    ],
)
def test_rows_that_are_no_data_are_skipped_by_line(read, above, below, lines):
    content = HEADER + above + ROWS + below
    with pytest.warns(DataWarning, match=re.escape(f"keep_lines={lines}")):
        table = read(content)
    pd.testing.assert_frame_equal(table, read(HEADER + ROWS))
    assert len(read(content, keep_lines=lines, text_columns=["x", "y"])) == 4 + len(lines)


def test_a_footer_is_found_under_numbers_and_far_from_the_head(read):
    content = "nr;x\n" + "".join(f"{row};0,5\n" for row in range(1000)) + "Summe;500,0\n"
    with pytest.warns(DataWarning, match=r"line\(s\) 1002"):
        assert read(content)["nr"].tolist() == list(range(1000))


@pytest.mark.parametrize("last", ["Max,4,7\n", "SE,3,7\nSD,9,9\n", "mean,2,30\nmean,2,30\n"])
def test_names_and_classes_that_look_like_statistics_are_data(read, last):
    assert len(read(HEADER + ROWS + last)) == 4 + last.count("\n")


def test_a_total_that_does_not_add_up_is_kept_with_a_warning(read):
    with pytest.warns(DataWarning, match="line 6 is called 'Total'"):
        assert len(read(HEADER + ROWS + "Total,3,7\n")) == 5


def test_a_title_as_wide_as_the_header_names_the_cure(read):
    with pytest.warns(DataWarning, match="header=2"):
        read("Two words\na b\n1 2\n")
    assert list(read("Two words\na b\n1 2\n", header=2)) == ["a", "b"]


def test_a_short_header_is_never_shifted_in_silence(read):
    with pytest.warns(DataWarning, match="line 1 has 2 name"):
        assert list(read("x,y\n" + ROWS)) == ["row_name", "x", "y"]


def test_windows_1252_is_assumed(read):
    content = "Größe,site\n1.5,Köln €\n".encode("cp1252")
    with pytest.warns(DataWarning, match="line 1.*Windows-1252.*encoding="):
        table = read(content)
    assert table.to_dict("list") == {"Größe": [1.5], "site": ["Köln €"]}
    assert read(content, encoding="cp1252").equals(table)


@pytest.mark.parametrize("mark", [-999, "-999", "-999.0"])
def test_a_number_that_stands_for_missing(read, mark):
    content = HEADER + ROWS + "e,-999.00,-999\n"
    with pytest.warns(DataWarning, match=r"-999 on line 6.*missing=\['-999'\]"):
        assert read(content)["x"].min() == -999
    table = read(content, missing=[mark])
    assert np.isnan(table.loc[4, ["x", "y"]].to_numpy(float)).all()
    assert table.attrs["reading"] == {"missing": [str(mark)]}


def test_999_among_its_like_is_a_number(read):
    assert read("x\n10\n400\n700\n999\n")["x"].max() == 999


def test_one_limit_on_a_side_is_handed_over_as_a_number(read):
    with pytest.warns(DataWarning, match="'<0,05' on line 2.*3 in 'lead'.*attrs"):
        table = read("x;lead\n1;<0,05\n2;0,5\n3;> 1000\n4;≤0,05\n5;NA\n")
    np.testing.assert_array_equal(table["lead"], [0.05, 0.5, 1000, 0.05, np.nan])
    assert table.sort_values("lead")[1:].attrs["limits"] == {"lead": (0.05, 1000)}


@pytest.mark.parametrize("other", ["<0.1", "0.05", "0.01"])
def test_limits_that_vary_follow_their_rows(read, other):
    with pytest.warns(DataWarning) as caught:
        table = read(f"x,lead\n1,<0.05\n2,{other}\n3,7\n>4,8\n")
    assert "limits" not in table.attrs
    frame = pd.concat([table, table[:1]], ignore_index=True).sort_values("x", ascending=False)
    call = str(caught[0].message).partition("call ")[2].rstrip(".")
    data, limits = eval(call, {"frame": frame, "fit": lambda data, limits: (data, limits)})
    assert list(data) == ["x", "lead"]
    assert limits["x"] == (None, 4)
    second = 0.1 if other == "<0.1" else np.nan
    np.testing.assert_array_equal(limits["lead"][0], [np.nan, np.nan, second, 0.05, 0.05])


@pytest.mark.parametrize("mark", [1e20, "1e20", 10**20])
@pytest.mark.parametrize("cell", ["1.00E+20", "1e+020", "100000000000000000000"])
def test_missing_marks_are_compared_by_value(read, mark, cell):
    assert read(f"a,b\n1,2\n{cell},3\n", missing=[mark])["a"].isna().tolist() == [False, True]


def test_a_mark_does_not_take_its_neighbour_in_double_precision(read):
    table = read("a,b\n0.1,2\n100000000,3\n", missing=[99999999, 1e300])
    assert table["a"].tolist() == [0.1, 1e8]


@pytest.mark.parametrize("suffix", [" min", "kg", " °C", " mg/dL", "\u00a0µm²"])
def test_one_unit_throughout_a_column(read, suffix):
    content = f"a;b\n79{suffix};1\nNA;2\n-5,5{suffix};3\n<2{suffix};4\n"
    with pytest.warns(DataWarning) as caught:
        table = read(content)
    assert f"without the unit {suffix.strip()!r}" in str(caught[0].message)
    assert table["a"].dropna().tolist() == [79, -5.5, 2]
    assert read(content, text_columns="a")["a"][0] == f"79{suffix}"


@pytest.mark.parametrize("last", ["2 h", "unknown"])
def test_several_units_in_a_column_stay_text_with_a_warning(read, last):
    with pytest.warns(DataWarning, match=f"'{last}' on line 4.*numbers in 'min'"):
        assert read(f"a,b\n79 min,1\n54 min,2\n{last},3\n")["a"][0] == "79 min"


@pytest.mark.parametrize("cells", [["1st", "2nd", "3rd"], ["1A", "2A", "1B"], ["007x", "012x"]])
def test_codes_that_start_with_digits_are_not_quantities(read, cells):
    assert read("a,b\n" + "".join(f"{cell},1.5\n" for cell in cells))["a"].tolist() == cells
