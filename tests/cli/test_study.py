"""A study from its files and sheets: the panel, the copies of the files, and the names."""

import warnings
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main
from tests.cli.test_cluster import given_to_cluster
from tests.tables.fcs_files import fcs_bytes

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


def test_the_panel_chooses_the_markers_and_an_unused_pairing_is_pointed_out(capsys):
    assert list(given_to_cluster(*COMMAND[1:])[0]) == ["CD3", "CD20"]
    assert "'donor' looks like a pairing" in capsys.readouterr().err
    given_to_cluster(*COMMAND[1:], "--pairs", "donor")
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        ("marker,class\nCD3,lineage\n", "one column of classes"),
        ("marker,class\nCD3,type\npS6,functional\n", "['functional']"),
        ("marker,class\nCD8,type\n", "['CD8'] of panel.csv matches 0"),
        ("detector,marker,class\nFL1,CD20,type\n", "matches 2"),
        ("marker,class\nCD3,type\nFL1,state\n", "two classes"),
    ],
)
def test_a_bad_panel_is_refused(panel, message, capsys):
    Path("panel.csv").write_text(panel)
    assert main(COMMAND) == 2 and message in capsys.readouterr().err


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


def test_a_copy_of_a_logarithmic_file_has_its_linear_values():
    from msal_numpyro.tables.reading.fcs_copy import write_with_clusters
    from msal_numpyro.tables.reading.request import Request
    from msal_numpyro.tables.reading.table import TableFile

    channels = [{"N": "FL1", "E": "4,1"}, {"N": "cluster", "G": "2"}]
    Path("log.fcs").write_bytes(fcs_bytes([[256, 8], [512, 6]], channels, bits=16))
    write_with_clusters(TableFile(Request("log.fcs")).sample, [1, 0], ["T", "B"], Path("copy.fcs"))
    expected = msal.read_table("log.fcs").assign(msal_cluster=[1.0, 0])
    pd.testing.assert_frame_equal(msal.read_table("copy.fcs"), expected, rtol=1e-6)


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
