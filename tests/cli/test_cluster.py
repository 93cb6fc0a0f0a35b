import io
from pathlib import Path
from unittest import mock

import flowio
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main
from tests.cli.conftest import Reached

SHARES = {"a": 0.1, "b": 0.12, "c": 0.11, "d": 0.5, "e": 0.55, "f": 0.6}
FILES = [f"{name}.fcs" for name in SHARES]


def write_sample(name, share, channels=("CD3", "CD4")):
    rng = np.random.default_rng(list(name.encode()))
    bright = np.arange(200) < 200 * share
    events = {"CD3": rng.lognormal(3 + 4 * bright, 0.3), "CD4": rng.normal(50, 5, 200)}
    values = np.transpose([events.get(channel, events["CD4"] ** 2) for channel in channels])
    Path(name).parent.mkdir(exist_ok=True)
    with open(name, "wb") as file:
        flowio.create_fcs(file, values.ravel(), list(channels))


@pytest.fixture
def samples():
    for number, (name, share) in enumerate(SHARES.items()):
        write_sample(f"{name}.fcs", share, ("CD3", "CD4")[:: (-1) ** number])
    conditions = ["=before"] * 3 + ["treated"] * 3
    pd.DataFrame({"file": FILES, "age": range(6), "arm": conditions}).to_csv(
        "sheet.csv", index=False
    )


def given_to_cluster(*arguments):
    with mock.patch.object(msal, "cluster", side_effect=Reached) as call, pytest.raises(Reached):
        main(["cluster", *arguments])
    return *call.call_args.args, call.call_args.kwargs


@pytest.mark.integration
def test_many_files_are_clustered_compared_and_replaced(samples, capsys):
    assert main(["cluster", *FILES, "--conditions", "sheet.csv", "--out", "out"]) == 0
    assert "2 clusters" in capsys.readouterr().out
    for name, share in SHARES.items():
        rows = pd.read_csv(f"out/labels_{name}.csv")
        np.testing.assert_array_equal(rows["label"], rows["CD3"] > 150)
        assert rows["label"].mean() == pytest.approx(share, abs=0.01)
    assert pd.read_csv("out/abundance.csv")["group"].unique().tolist() == list(SHARES)
    changes = pd.read_csv("out/comparison.csv")
    assert (
        changes["lower"][1] < np.log2(5) < changes["upper"][1] and changes["over"][0] == "'=before"
    )
    counts = pd.read_csv("out/counts.csv", index_col="group")
    assert counts.loc["f"].tolist() == np.bincount(rows["label"]).tolist()
    medians = pd.read_csv("out/medians.csv", index_col=["group", "cluster", "column"])
    of_rows = rows["CD4"][rows["label"] == 1]
    np.testing.assert_allclose(medians.loc["f", 1, "CD4"], of_rows.agg(["size", "median", "mean"]))
    report = Path("out/report.html").read_text()
    assert "Comparison" in report and "Read from" in report and "leaves out" not in report

    write_sample("new.fcs", 0.9)
    assert main(["predict", "out", "new.fcs"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["label"].mean() == 0.9
    assert main(["summary", "out"]) == 0
    assert "median" in capsys.readouterr().out

    Path("out/labels_mine.csv").write_text("the user's own")
    Path("out/labels_a.csv").write_text("the user's own, in place of the fit's")
    assert main(["cluster", "d.fcs", "--out", "out", "--overwrite", "--quiet"]) == 0
    assert sorted(path.name for path in Path("out").glob("*.csv")) == [
        *("labels.csv", "labels_a.csv", "labels_mine.csv", "summary.csv")
    ]


@pytest.mark.integration
def test_a_comparison_that_only_the_fit_can_refuse_leaves_the_fit(samples, capsys):
    words = ["cluster", *FILES, "--conditions", "sheet.csv", "--out", "out", "--quiet"]
    assert main([*words, "--condition-column", "age", "--trend", "--within", "T,B"]) == 2
    assert "Nothing was compared. --within must list" in capsys.readouterr().err
    Path("names.csv").write_text("cluster,name\n0,T\n1,B\n")
    assert main(["rename", "out", "--names", "names.csv", "--within", "T,B"]) == 0
    changes = pd.read_csv("out/comparison.csv", index_col=0)
    assert changes.loc["B", "design"].endswith("for one unit of age, within T, B")
    assert 0.3 < changes.loc["B", "estimate"] < 0.8
    Path("names.csv").write_text("cluster,name\n0,NK\n1,B\n")
    assert main(["rename", "out", "--names", "names.csv"]) == 0
    assert pd.read_csv("out/comparison.csv")["design"][0].endswith("within NK, B")


@pytest.mark.integration
def test_the_report_tells_of_arcsinh_and_of_missing_cells(samples, capsys):
    assert main(["cluster", "d.fcs", "--arcsinh", "5", "--out", "out"]) == 0
    assert "arcsinh(x / 5) of every channel" in Path("out/report.html").read_text()
    table = msal.datasets.load_faithful()
    table.iloc[:3, 0] = np.nan
    table.to_csv("gaps.csv", index=False)
    assert main(["cluster", "gaps.csv", "--out", "gaps"]) == 0
    assert "3 missing cells" in Path("gaps/report.html").read_text()
    assert "3 missing cells" in capsys.readouterr().out


def test_files_become_groups_with_their_channels_matched_by_name(samples):
    data, n_clusters, arguments = given_to_cluster(*FILES[:2], "--clusters", "3")
    assert list(data) == ["CD3", "CD4"] and data["CD4"].between(25, 75).all() and n_clusters == 3
    assert arguments["groups"].tolist() == ["a"] * 200 + ["b"] * 200
    assert arguments["transform"] == "auto" and arguments["limits"] is None
    write_sample("other/a.fcs", 0.5)
    assert given_to_cluster("a.fcs", "other/a.fcs")[2]["groups"][-1] == "other_a"


def test_options_overrule_the_decisions(samples):
    options = (
        "--transform none --transform CD3=arcsinh:150 --limits none --keep-strays --merge none"
    )
    arguments = given_to_cluster("a.fcs", *options.split(), "--max-rows", "0")[2]
    assert arguments["transform"] == {"CD3": ("arcsinh", 150), "CD4": None}
    assert not any(arguments[name] for name in ("limits", "set_aside", "merge", "max_rows"))


@pytest.mark.parametrize(
    ("arguments", "sheet", "message"),
    [
        ("a.fcs odd.fcs", "", "a.fcs lacks the channel 'CD8', which odd.fcs has"),
        ("odd.fcs a.fcs --columns CD3,CD8", "", "a.fcs: --columns names ['CD8']"),
        ("/", "", "is a directory"),
        ("a.fcs b.fcs --pairs donor", "", "needs a sheet"),
        ("a.fcs a.fcs", "", "different names"),
        ("a.fcs --conditions sheet.csv", "", "several files"),
        ("a.fcs b.fcs d.fcs --conditions sheet.csv", "", "only one sample"),
        ("a.fcs b.fcs --conditions sheet.csv", "name,condition\nx,1\ny,2\n", "names the samples"),
        ("a.fcs b.fcs --conditions sheet.csv", "name,u,v\na,1,2\nb,2,1\n", '"condition"'),
    ],
)
def test_bad_input_is_refused_before_fitting(samples, arguments, sheet, message, capsys):
    write_sample("odd.fcs", 0.5, ("CD3", "CD4", "CD8"))
    if sheet:
        Path("sheet.csv").write_text(sheet)
    with mock.patch.object(msal, "cluster", side_effect=Reached):
        assert main(["cluster", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_pattern_that_the_shell_left_is_expanded(samples):
    assert given_to_cluster("[ab].fcs")[2]["groups"].tolist() == ["a"] * 200 + ["b"] * 200


def test_a_name_too_long_for_its_labels_is_refused_before_fitting(samples, capsys):
    write_sample("x" * 250 + ".fcs", 0.5)
    with mock.patch.object(msal, "cluster", side_effect=Reached):
        assert main(["cluster", "a.fcs", "x" * 250 + ".fcs"]) == 2
    assert "too long" in capsys.readouterr().err
