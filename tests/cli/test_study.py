"""A study from its files and sheets: the panel, the copies of the files, and the names."""

import shutil
import warnings
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main
from msal_numpyro.clustering import pool
from msal_numpyro.clustering.merging import Merging
from msal_numpyro.clustering.votes import Choices
from msal_numpyro.fitting.options import Options
from msal_numpyro.io.fcs.writer import write_with_clusters
from msal_numpyro.io.request import Request
from msal_numpyro.io.saved import migrations
from msal_numpyro.io.table_file import TableFile
from tests.cli.test_cluster import given_to_cluster
from tests.io.fcs_files import fcs_bytes

FILES = [f"{donor}_{arm}.fcs" for donor in "xyz" for arm in ("ref", "stim")]
PANEL = "fcs_colname,antigen,marker_class\nFL1,CD3,type\nFL2,,type\n,ps6,state\nFL4,DNA,none\n"
COMMAND = ["cluster", *FILES, "--conditions", "sheet.csv", "--panel", "panel.csv"]


@pytest.fixture(autouse=True)
def study(in_scratch):
    rng = np.random.default_rng(0)
    z = np.repeat([0, 1, 2], [50, 30, 20])
    for name in FILES:
        means = np.c_[12 * (z == 1), 12 * (z == 2), 3 * (z == 2) * ("stim" in name), 0 * z]
        with open(name, "wb") as file:
            events = rng.normal(means + 20).ravel()
            flowio.create_fcs(
                file,
                events,
                ["FL1", "FL2", "FL3", "FL4"],
                ["CD3", "CD20", "pS6", "DNA"],
                {"cyt": "a/b"},
            )
    sheet = {"file": FILES, "condition": ["ref", "stim"] * 3, "donor": np.repeat(list("xyz"), 2)}
    pd.DataFrame(sheet).to_csv("sheet.csv", index=False)
    Path("panel.csv").write_text(PANEL)


def test_the_panel_chooses_the_markers_and_an_unused_pairing_is_refused(capsys):
    assert list(given_to_cluster(*COMMAND[1:], "--pairs", "donor")[0]) == ["CD3", "CD20"]
    assert not capsys.readouterr().err
    assert main(COMMAND) == 2
    assert "pass --pairs donor. If no column does, pass --pairs none" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        ("marker,class\nCD3,lineage\n", "one column of classes"),
        ("marker,class\nCD3,type\npS6,functional\n", "['functional']"),
        ("marker,class\nCD8,type\n", "['CD8'] of panel.csv matches 0"),
        ("detector,marker,class\nFL1,CD20,type\n", "matches 2"),
        ("detector,marker,class\nFL1,CD3e,type\n", "has the marker 'CD3' in x_ref.fcs"),
        ("FL1,CD8,type\nFL2,CD20,type\n", "has the marker 'CD3' in x_ref.fcs"),
        ("marker,class\nCD3,type\nFL1,state\n", "two classes"),
    ],
)
def test_a_bad_panel_is_refused(panel, message, capsys):
    Path("panel.csv").write_text(panel)
    assert main(COMMAND) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    "panel",
    ["CD3,type\nCD20,type\n", "marker,type\nCD3,type\nCD20,type\n", "FL1,cd3 FITC,type\nFL2,,type"],
)
def test_a_panel_keeps_its_first_marker_with_or_without_a_header(panel):
    Path("panel.csv").write_text(panel)
    assert list(given_to_cluster(*FILES, "--panel", "panel.csv")[0]) == ["CD3", "CD20"]


def test_each_file_is_matched_with_the_panel_by_its_own_detectors(capsys):
    def write(markers):
        channels = [{"N": f"FL{k}", "S": markers[k]} for k in (2, 1, 3)]
        Path("other.fcs").write_bytes(fcs_bytes(events, channels))

    events = np.random.default_rng(0).normal([100, 200, 300], 1, (30, 3))
    Path("panel.csv").write_text("detector,class\nFL1,type\nFL2,type\nFL3,state\n")
    write({1: "CD3 FITC", 2: None, 3: "pS6_172Yb"})
    data = given_to_cluster(FILES[0], "other.fcs", "--panel", "panel.csv")[0]
    np.testing.assert_allclose(data[["CD3", "CD20"]][100:], events[:, [1, 0]], 1e-6)
    for wrong in ({1: "CD20", 2: "CD3", 3: "pS6"}, {1: "CD3", 2: "CD8", 3: "pS6"}):
        write(wrong)
        assert main(["cluster", FILES[0], "other.fcs", "--panel", "panel.csv"]) == 2
        assert "Name the markers" in capsys.readouterr().err


def test_saturated_events_do_not_stop_a_wide_table_from_being_reduced():
    events = np.minimum(np.random.default_rng(0).normal(900, 80, (200, 50)), 1023)
    Path("wide.fcs").write_bytes(fcs_bytes(events, [{"N": f"FL{k}"} for k in range(50)]))
    data, _, arguments = given_to_cluster("wide.fcs")
    options = Options(limits=arguments["limits"])
    request = pool.Request(options, Merging(None, None), Choices(None, True, None))
    with pytest.warns(msal.DataWarning, match="count as exact"):
        prepared = pool.prepare_pool(data, request, pool.Automatic("auto", "auto", "auto")).data
    assert prepared.table.source.projection and prepared.local.censored is None


def test_a_list_of_files_is_one_table():
    table = msal.read_table(FILES[:2], arcsinh=5)
    assert table["sample"].tolist() == ["x_ref"] * 100 + ["x_stim"] * 100
    np.testing.assert_array_equal(
        table[100:].drop(columns="sample"), msal.read_table(FILES[1], arcsinh=5)
    )
    assert table.attrs["reading"] == {"arcsinh": 5}
    with pytest.raises(msal.InputError, match="differ in the columns"):
        msal.read_table([FILES[0], "sheet.csv"])
    with pytest.raises(msal.InputError, match="or a list"):
        msal.read_table([])


def test_a_copy_has_linear_values_and_every_keyword_without_a_doubled_delimiter():
    channels = [{"N": "FL1", "E": "4,1"}, {"N": "FL2", "G": "2"}, {"N": "Time", "G": "0.01"}]
    Path("log.fcs").write_bytes(fcs_bytes([[256, 8, 1], [512, 6, 2]], channels, bits=16))
    sample = TableFile(Request("log.fcs")).sample
    further = {"$DATE": "1/2/2020", "FL1/FL2": "N/A | é", "SPILL": "2,FL1,FL2,1,0.1,0,1"}
    sample.keywords.update(further)
    write_with_clusters(sample, [1, 0], ["T/NK", "B"], Path("copy.fcs"))
    content = Path("copy.fcs").read_bytes()
    start, end = int(content[10:18]), int(content[18:26])
    fields = content[start + 1 : end].decode().split(chr(content[start]))
    keywords = dict(zip(fields[::2], fields[1::2], strict=True))
    expected = further | {"$P3G": "0.01", "MSAL_CLUSTER_0": "T/NK", "$ORIGINALITY": "DataModified"}
    assert all(fields) and expected.items() <= keywords.items() and "$P2G" not in keywords
    np.testing.assert_allclose(flowio.FlowData("copy.fcs").events, [10, 4, 1, 1, 100, 3, 2, 0])
    with pytest.warns(msal.DataWarning) as heard:
        copy, original = map(msal.read_table, ["copy.fcs", "log.fcs"])
    pd.testing.assert_frame_equal(copy, original, rtol=1e-6)
    assert "earlier clusters" in str(heard[0].message)


def test_several_files_keep_their_censoring_and_need_one_unit():
    for name, limit in zip("abc", ["<0.5", "<0.2", "0.1"], strict=True):
        Path(f"{name}.csv").write_text(f"x,lead\n15%,{limit}\n20%,0.7\n30%,0.9\n")
    with pytest.warns(msal.DataWarning) as heard:
        frame = msal.read_table(["c.csv", "a.csv", "b.csv"])
    call = str(heard[0].message).partition("call fit")[2].removesuffix(".")
    lower = eval(f"(lambda _, limits: limits){call}", {"frame": frame})["lead"][0]
    assert lower.dropna().to_dict() == {3: 0.5, 6: 0.2}
    Path("d.csv").write_text("x,lead\n0.15,1e-1\n0.2,0.7\n0.3,0.9\n")
    with pytest.raises(msal.InputError, match=r"'%' in c\.csv and no unit in d\.csv"):
        msal.read_table(["c.csv", "d.csv"])
    assert main(["cluster", "c.csv", "d.csv"]) == 2


@pytest.mark.integration
@pytest.mark.parametrize("is_format_5", [False, True])
def test_a_copied_project_is_named_from_its_own_sheets(is_format_5, tmp_path_factory, monkeypatch):
    here = Path.cwd()
    words = [str(here / word) if "." in word else word for word in COMMAND]
    words += ["--pairs", "donor", f"--out={here / 'out'}", "--quiet"]
    assert main(words) == 0
    saved = msal.load("out/fit.nc")
    assert here.name not in str(saved.result.settings)
    if is_format_5:
        typed = [*COMMAND, "--pairs", "donor", "--out", "out"]
        table = saved.result.settings["command"]["table"]
        old = {"words": typed, "directory": str(here), "files": FILES, "table": table}
        migrations._with_relative_paths(old)
        saved.result.settings["command"] = old
        saved.save("out/fit.nc")
    copy = shutil.copytree(here, tmp_path_factory.mktemp("copy") / "project")
    monkeypatch.chdir(copy)
    pd.read_csv("sheet.csv").assign(condition=["stim", "ref"] * 3).to_csv("sheet.csv", index=False)
    for names in ("cluster,rows,Name\n0.0,50,T\n2.0,20,B\n", "cluster,name\n1,NK\n"):
        Path("names.csv").write_text(names)
        assert main(["rename", "out", "--names", "names.csv", "--quiet"]) == 0
    markers = pd.read_csv("out/markers.csv", index_col=0)
    assert markers.index.tolist() == ["T", "NK", "B"] and markers.loc["B", "estimate"] < -2


@pytest.mark.integration
def test_a_study_is_written_and_then_named(capsys, monkeypatch):
    originals = [Path(name).read_bytes() for name in FILES]
    assert main([*COMMAND, "--pairs", "donor", "--write-fcs", "--out", "out"]) == 0
    markers = pd.read_csv("out/markers.csv")
    np.testing.assert_allclose(markers["estimate"], [0, 0, 3], atol=0.6)
    assert "paired by donor" in markers["design"][0] and set(markers["column"]) == {"pS6"}
    copy = flowio.FlowData("out/x_ref_clusters.fcs")
    events = np.reshape(copy.events, (100, 5))
    np.testing.assert_array_equal(events[:, :4].ravel(), flowio.FlowData(FILES[0]).events)
    np.testing.assert_array_equal(events[:, 4], pd.read_csv("out/labels_x_ref.csv")["label"])
    assert copy.text["cyt"] == "a/b" and copy.pns_labels[:2] == ["CD3", "CD20"]

    monkeypatch.setattr(msal, "cluster", None)
    monkeypatch.chdir("out")
    for names, labels in (("0,T\n1,T\n2,B", ["T", "B"]), ("0,\n1,=T\n2,B", ["0", "'=T", "B"])):
        Path("names.csv").write_text(f"cluster,name\n{names}\n")
        assert main(["rename", ".", "--names", "names.csv"]) == 0
        assert pd.read_csv("labels_z_stim.csv")["label"].unique().tolist() == labels
        assert pd.read_csv("markers.csv")["cluster"].tolist() == labels
    assert flowio.FlowData("x_ref_clusters.fcs").text["msal_cluster_2"] == "B"
    assert [Path("..", name).read_bytes() for name in FILES] == originals

    Path("labels_x_ref.csv").write_text("the user's own notes")
    assert main(["rename", ".", "--names", "names.csv"]) == 2
    Path("..", FILES[0]).write_bytes(originals[1])
    assert main(["rename", ".", "--names", "names.csv", "--overwrite"]) == 2
    assert "have changed" in capsys.readouterr().err
    assert Path("labels_x_ref.csv").read_text() == "the user's own notes"


@pytest.mark.integration
def test_clusters_that_were_saved_in_python_are_named_too(saved, capsys):
    with warnings.catch_warnings(action="ignore"):
        msal.load(saved).merge(2).save("mine.nc")
    Path("names.csv").write_text("cluster,name\n0,T\n1,B\n")
    assert main(["rename", "mine.nc", "--names", "names.csv", "--out", "out"]) == 0
    assert msal.load("out/fit.nc").classes.tolist() == ["T", "B"]
    assert main(["rename", saved, "--names", "names.csv"]) == 2
    assert "Only clusters" in capsys.readouterr().err
