"""What the command hands to the library."""

import io
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main
from msal_numpyro.errors.messages import RowNumber
from tests.io.fcs_files import fcs_bytes

ROW = np.arange(26)
LEAD = "x,lead,n\n1.5,<0.05,3\n2.5,0.7,0\n3.5,{},1\n"


@pytest.mark.parametrize(
    ("name", "values", "used", "warning"),
    [
        ("class", ROW // 9 + 1, False, "Left out 'class' (class codes)"),
        ("ImageNumber", ROW // 13 + 1, False, "Left out 'ImageNumber' (counters)"),
        ("Object", ROW % 13 + 1, False, "Left out 'Object' (counters)"),
        ("subject", 1000 + ROW**2, False, "Left out 'subject'"),
        ("z", 0.5, False, "Left out 'z' (constant)"),
        ("index", ROW * 7 % 31, False, ""),
        ("Air quality index", ROW * 7 % 31, True, ""),
        ("cell number", ROW * 7 % 31, True, ""),
        ("mass_g", 2000 + ROW**2, True, "['mass_g']"),
        ("v8", ROW // 9 + 1, True, "['v8']"),
    ],
)
def test_columns_that_may_be_no_measurements(given_to_fit, capsys, name, values, used, warning):
    pd.DataFrame({"x": np.sin(ROW), name: values}).to_csv("t.csv", index=False)
    assert (name in given_to_fit("t.csv", "--quiet")[0]) == used
    said = capsys.readouterr().err
    assert warning in said and bool(said) == bool(warning)
    assert name in given_to_fit("t.csv", "--columns", f"x,{name}")[0]
    assert capsys.readouterr().err == ""


def test_limits_and_counts_are_passed_only_if_there_are_some(given_to_fit, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"x,y\n1.5,2\n2.5,7\n")))
    data, settings = given_to_fit("-")
    assert data.to_dict("list") == {"x": [1.5, 2.5], "y": [2, 7]}
    assert settings["limits"] is None and "counts" not in settings and not data.attrs


def test_limits_and_counts(given_to_fit, capsys):
    Path("t.csv").write_text(LEAD.format("0.9"))
    data, settings = given_to_fit("t.csv", "--counts", "n", "--limits", "x=2:3", "--limits", ":9")
    assert data.to_dict("list") == {"x": [1.5, 2.5, 3.5], "lead": [0.05, 0.7, 0.9]}
    assert settings["limits"] == {"x": (2, 3), "lead": (0.05, 9)}
    assert settings["counts"].tolist() == [3, 0, 1]
    assert "'<0.05' on line 2" in capsys.readouterr().err


def test_a_count_beyond_int64_is_called_too_large(capsys):
    Path("t.csv").write_text("x,n\n1.5,3\n2.5,1e30\n3.5,1\n")
    assert main(["fit", "t.csv", "--counts", "n", "--components", "1"]) == 2
    assert "1e+30 on line 3, which is too large" in capsys.readouterr().err


def test_each_cell_is_censored_at_the_nearer_of_its_limits(given_to_fit):
    Path("t.csv").write_text(LEAD.format("<0.5"))
    np.testing.assert_array_equal(
        given_to_fit("t.csv")[1]["limits"]["lead"][0], [0.05, np.nan, 0.5]
    )
    lower, upper = given_to_fit("t.csv", "--limits", "lead=0.1:")[1]["limits"]["lead"]
    assert (lower.tolist(), upper) == ([0.1, 0.1, 0.5], None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--missing='n.d.'"),
        ("--missing n.d. --limits iron=1:", "'iron'"),
        *((f"--missing n.d. --limits x={ends}", "LOW:HIGH") for ends in ("1", ":", "2:1", "nan:")),
        ("--exclude lead --counts x", "'1.5' on line 2"),
        ("--exclude lead --counts y", "--counts names 'y'"),
        ("--arcsinh 5", "--arcsinh applies only to an FCS file"),
        ("--out p.xlsx", "names a directory"),
    ],
)
def test_bad_options_are_refused(options, message, capsys):
    Path("t.csv").write_text(LEAD.format("n.d."))
    assert main(["fit", "t.csv", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["t.csv"]


@pytest.mark.parametrize("width", [501, 1100])
def test_too_wide_a_table_is_refused(width, capsys, given_to_fit):
    table = pd.DataFrame(np.random.default_rng(0).random((3, width))).add_prefix("g")
    table.to_csv("t.csv", index=False)
    assert main(["fit", "t.csv"]) == 2
    assert f"{width:,} columns are more than the limit" in capsys.readouterr().err
    assert given_to_fit("t.csv", "--columns", "g1,g7")[0].shape == (3, 2)


def test_the_librarys_rows_become_the_files_lines(capsys):
    def fit(*_, **__):
        msal.errors.warn(msal.DataWarning("Such as ", RowNumber(0), "."))
        raise msal.InputError("It is missing ", RowNumber(1, within=True), ".")

    Path("t.csv").write_text("Title\n\nx,y\n1.5,2\n\n2.5,\n3.5,1\n")
    with mock.patch.object(msal, "fit", fit):
        assert main(["fit", "t.csv", "--components", "1"]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "msal: warning: Such as line 4.",
        "msal: error: It is missing on line 6.",
    ]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 GB")])
def test_running_out_of_memory_is_named(error, capsys):
    Path("t.csv").write_text("x\n1.5\n2.5\n")
    with mock.patch.object(msal, "fit", side_effect=error):
        assert main(["fit", "t.csv", "--components", "1"]) == 1
    assert "error: out of memory" in capsys.readouterr().err


@pytest.mark.parametrize("blank", range(3))
def test_a_blank_column_without_a_header_shifts_no_other(saved, points, blank, capsys):
    written = []
    for mark in ("", "NA"):
        new = points[:4].copy()
        new[blank] = np.nan
        new.to_csv("new.csv", header=False, index=False, na_rep=mark)
        assert main(["predict", saved, "new.csv"]) == 0
        written.append(capsys.readouterr().out)
    assert written[0] == written[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(written[0])).iloc[:, :3], new)


@pytest.fixture
def predicted():
    with mock.patch(
        "msal_numpyro.results.labelling.predicted", return_value=([0, 1], np.eye(2))
    ) as patched:
        yield patched


def test_the_next_sample_is_treated_like_the_fitted_one(given_to_fit, saved, predicted, capsys):
    channels = [{"N": name} for name in ("x1", "x2", "x3", "Time")]
    for name, spill in (("first.fcs", 0.5), ("next.fcs", 0.25)):
        events = [[8, 4 + 8 * spill, 1023, 1], [16, 2 + 16 * spill, 3, 2]]
        Path(name).write_bytes(fcs_bytes(events, channels, SPILL=f"2,x1,x2,1,{spill},0,1"))
    data, settings = given_to_fit(
        "first.fcs", "--compensate", "--arcsinh", "2", "--limits", "x1=0:"
    )
    np.testing.assert_allclose(data, np.arcsinh(np.array([[8, 4, 1023], [16, 2, 3]]) / 2))
    assert settings["limits"] == {"x1": (0, None), "x3": (None, data["x3"][0])}
    said = capsys.readouterr()
    assert "'Time' (time or event numbers)" in said.out and "1 in 'x3'" in said.err

    result = msal.load(saved)
    result.partition.fit.table.reading.update(data.attrs["reading"])
    Path("new.csv").write_text("x1,x2,x3\n1,2,3\n")
    with mock.patch.object(msal, "load", return_value=result):
        assert main(["predict", saved, "next.fcs"]) == 0
        assert main(["predict", saved, "new.csv"]) == 2
    pd.testing.assert_frame_equal(predicted.call_args.args[1], data)
    assert predicted.call_args.kwargs == {"limits": settings["limits"]}
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["Time"].tolist() == [1, 2]


def test_censored_cells_are_written_back_as_they_were(saved, predicted, capsys):
    result = msal.load(saved)
    result.partition.fit.table.reading["missing"] = ["-999"]
    Path("new.csv").write_text("x1,x2,x3\n<1,2,3\n4,5,-999\n")
    with mock.patch.object(msal, "load", return_value=result):
        assert main(["predict", saved, "new.csv"]) == 0
    assert predicted.call_args.kwargs == {"limits": {"x1": (1, None)}}
    assert np.isnan(predicted.call_args.args[1]["x3"][1])
    assert capsys.readouterr().out.splitlines()[1].startswith('"<1",2,3')


@pytest.mark.parametrize(("known", "expected"), [("1 2", [1, 2]), ("01 2", ["01", "2"])])
def test_known_classes_keep_their_spelling(given_to_fit, known, expected):
    pd.DataFrame({"x": np.sin(ROW[:4]), "kind": [*known.split(), "?", "-9"]}).to_csv("t.csv")
    settings = given_to_fit("t.csv", "--labels", "kind", "--missing", "-9")[1]
    assert list(settings["labels"]) == [*expected, None, None]


@pytest.mark.parametrize("bits", [None, 16])
def test_a_dead_channel_is_left_out(given_to_fit, capsys, bits):
    events = np.c_[ROW * 7 % 31 + 1, ROW == 3]
    Path("t.fcs").write_bytes(fcs_bytes(events, [{"N": "FL1"}, {"N": "FL2"}], bits=bits))
    data, settings = given_to_fit("t.fcs", "--quiet")
    assert list(data) == ["FL1"] and settings["limits"] is None
    assert "Left out 'FL2' (a dead channel" in capsys.readouterr().err
    assert main(["fit", "t.fcs", "--columns", "FL1,FL2"]) == 2
    assert "'FL2' cannot be fitted (a dead channel" in capsys.readouterr().err


def test_a_column_of_non_detects_is_left_out(given_to_fit, capsys):
    lead = np.where(ROW == 3, "0.7", "<0.05")
    pd.DataFrame({"x": np.sin(ROW), "lead": lead}).to_csv("t.csv", index=False)
    assert list(given_to_fit("t.csv")[0]) == ["x"]
    assert "Left out 'lead' (censored in nearly every row)" in capsys.readouterr().err


def test_a_missing_mark_among_known_classes_is_compared_by_value(given_to_fit):
    Path("t.csv").write_text("x,kind\n1.5,1\n2.5,-9.0\n3.5,2\n")
    settings = given_to_fit("t.csv", "--labels", "kind", "--missing", "-9")[1]
    assert list(settings["labels"]) == [1, None, 2]


def test_em_blames_the_censored_cells_and_not_an_option_that_was_never_given(capsys):
    Path("t.csv").write_text(LEAD.format("0.9"))
    assert main(["fit", "t.csv", "--method", "em", "--components", "1"]) == 2
    said = capsys.readouterr().err
    assert "values in ['lead'], which EM cannot fit" in said and "--limits" not in said
