"""Gates, disturbed stretches of time, and the batches of a sample sheet."""

import shlex
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main
from msal_numpyro.cli.parser import make_parser
from msal_numpyro.cli.samples import Samples
from msal_numpyro.cli.wording import for_command
from msal_numpyro.errors.messages import spelled
from tests.cli.test_cluster import given_to_cluster

FILES = [f"{name}.fcs" for name in "abcd"]
KIND = np.arange(300) % 3


@pytest.fixture(autouse=True)
def files(in_scratch):
    rng = np.random.default_rng(0)
    for number, name in enumerate(FILES):
        markers = 20 + 9 * np.eye(3)[KIND] + rng.normal(size=(300, 3)) + 4 * (number >= 2)
        events = np.c_[
            markers, np.where(np.arange(300) % 10, 1, 50) + rng.random(300), np.arange(300)
        ]
        with open(name, "wb") as file:
            flowio.create_fcs(file, events.ravel(), ["CD3", "CD19", "CD16/32", "Dead", "Time"])
    sheet = {"file": FILES, "condition": ["ref", "stim"] * 2, "Batch": [1, 1, 2, 2]}
    pd.DataFrame(sheet).to_csv("sheet.csv", index=False)


@pytest.mark.parametrize(
    ("gates", "kept"),
    [
        (["Dead=:2"], [270, 270]),
        (["Time=:99", "Time=200:"], [200, 200]),
        (["Time=:99", "Dead=:2", "b/Time=50:"], [90, 45]),
        (["a/CD16/32=24.5:"], [100, 300]),
    ],
)
def test_gates_choose_the_rows(gates, kept):
    data, _, arguments = given_to_cluster(*FILES[:2], *(f"--gate={gate}" for gate in gates))
    assert len(data) == sum(kept) and arguments["groups"].tolist() == list(
        np.repeat(["a", "b"], kept)
    )


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ("Dead=3", "NAME=LOW:HIGH"),
        ("Dead=3:2", "LOW up to HIGH"),
        ("Live=:2", "'Live'"),
        ("Dead=99:", "No row of a.fcs"),
    ],
)
def test_a_wrong_gate_is_refused(gate, message, capsys):
    assert main(["cluster", *FILES, "--gate", gate]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("start", [0, 120, 260])
def test_the_gate_that_is_named_removes_a_disturbed_stretch(start):
    def samples(*gates):
        return Samples(FILES[:2], make_parser().parse_args(["cluster", *FILES[:2], *gates]))

    labels = np.tile(KIND, 2)
    assert not samples().disturbances(labels)
    labels[300 + start : 340 + start] = 3
    (message,) = samples().disturbances(labels)
    text = spelled(message, for_command)
    assert "b.fcs" in text and "[3]" in text
    is_kept = samples(*shlex.split(text.partition(" pass ")[2].removesuffix("."))).is_kept
    assert not is_kept[labels == 3].any() and is_kept.sum() > 540


def test_the_batches_come_from_the_sheet():
    def batches(*words):
        return given_to_cluster(*FILES, "--conditions", "sheet.csv", *words)[2]["batches"]

    assert batches().to_dict() == {"a": "1", "b": "1", "c": "2", "d": "2"}
    assert batches("--batches", "none") is None and batches("--batches", "auto") == "auto"
    Path("sheet.csv").write_text("file,day\na,Mon\nb,Mon\nc,Tue\n")
    assert batches("--batches", "day").to_dict() == {
        "a": "Mon",
        "b": "Mon",
        "c": "Tue",
        "d": "sample d",
    }


@pytest.mark.integration
def test_gated_rows_keep_their_places_in_all_that_is_written():
    words = ["--gate", "Dead=:2", "--exclude", "Dead", "--conditions", "sheet.csv", "--quiet"]
    assert main(["cluster", *FILES, *words, "--write-aligned", "--write-fcs", "--out", "out"]) == 0
    Path("names.csv").write_text("cluster,name\n0,T\n")
    assert main(["rename", "out", "--names", "names.csv", "--quiet"]) == 0
    is_dead = np.arange(300) % 10 == 0
    labels = [pd.read_csv(f"out/labels_{name}.csv", dtype={"label": str})["label"] for name in "ad"]
    assert labels[0].equals(labels[1]) and labels[0].isna().tolist() == is_dead.tolist()
    assert labels[0].groupby(KIND).nunique().tolist() == [1, 1, 1] and labels[0].nunique() == 3
    first, last = (pd.read_csv(f"out/aligned_{name}.csv") for name in "ad")
    assert first["CD3"].isna().tolist() == is_dead.tolist()
    np.testing.assert_allclose(first.mean(), last.mean(), atol=0.3)
    copy = msal.read_table("out/a_clusters.fcs", text_columns=["cluster", "Time"])
    assert (copy["cluster"].astype(float) == 3).tolist() == is_dead.tolist()
    assert "30 of 300 in d" in Path("out/report.html").read_text()
    assert main(["predict", "out", "d.fcs", "--out", "again.csv"]) == 0
    assert pd.read_csv("again.csv", dtype={"label": str})["label"].equals(labels[1])
