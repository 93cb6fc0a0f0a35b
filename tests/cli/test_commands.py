import io

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main


@pytest.fixture
def table(frame):
    """As a German spreadsheet saves it, with row numbers, codes and hostile text."""
    extras = {"nr": range(1, 501), "patient_id": 7, "code": "007", "label": "=1+1", "=note": "-2"}
    table = frame.assign(**extras)
    table.loc[3, "=note"] = "@x"
    table.to_csv("table.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    return table


@pytest.mark.integration
def test_fit_predict_and_summary(table, fitted, tmp_path, capsys):
    assert main(["fit", "table.csv", "--components", "2", "--out", "out"]) == 2
    assert "'@x' on line 5" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

    command = ["fit", "table.csv", "--components", "1-2", "--out", "out", "--exclude", "=note"]
    assert main(command) == 0
    said = capsys.readouterr().out
    assert "with the columns 'a', 'b'." in said
    assert "'nr' (row numbers), 'patient_id' (identifiers), 'code', 'label' (text)" in said
    assert len(list((tmp_path / "out").iterdir())) == 9
    rows = pd.read_csv("out/labels.csv", dtype={"code": str})
    np.testing.assert_array_equal(rows["msal_label"], fitted.labels)
    np.testing.assert_allclose(rows[["a", "b"]], table[["a", "b"]], 1e-12)
    assert rows.loc[3, ["code", "label", "'=note"]].tolist() == ["007", "'=1+1", "'@x"]
    assert rows.loc[4, "'=note"] == "-2"
    expected = msal.fit(table[["a", "b"]], [1, 2]).summary()
    np.testing.assert_allclose(pd.read_csv("out/summary.csv")["estimate"], expected["estimate"])

    assert main(["predict", "out", "table.csv"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert predicted.pop("msal_is_outlier").mean() < 0.01
    assert predicted.equals(pd.read_csv("out/labels.csv"))
    assert main(["summary", "out/fit.nc"]) == 0
    assert "sigma[1, a, b]" in capsys.readouterr().out

    saved = (tmp_path / "out/fit.nc").read_bytes()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "out/fit.nc").read_bytes() == saved
    short = ["--components", "2", "--samples", "20", "--overwrite", "--checkpoint", "state"]
    assert main([*command, *short]) == 3
    assert (
        "extend() in Python, in place of a new run with a larger --samples"
        in capsys.readouterr().err
    )
    assert msal.load("out/fit.nc").diagnostics.num_samples == 20
    assert not (tmp_path / "out/criteria.png").exists()


@pytest.mark.integration
def test_known_labels(table, study):
    table["kind"] = np.where(table.index < 30, np.array(["+", "other"])[study[1]], "")
    table.to_parquet("table.parquet")
    command = "fit table.parquet --components 2 --columns a,b --labels kind"
    assert main(command.split()) == 0
    labels = pd.read_csv("msal-fit/labels.csv")["msal_label"]
    assert np.mean(labels == np.array(["'+", "other"])[study[1]]) > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv", "no such file"),
        ("fit table.csv --columns a,z", "['z']"),
        ("fit table.csv --columns a,label", "'label' is not numeric"),
        ("fit table.csv --columns a,b --out table.csv/out", "Cannot write"),
        ("fit table.csv --columns a,b --covariance banded", "covariance"),
        ("fit table.csv --columns a,b --rounding x", "--rounding"),
        ("fit labels.csv --out . --overwrite", "replace an input"),
        ("predict table.csv table.csv", "not NetCDF"),
        ("summary absent", "no file"),
    ],
)
def test_bad_input_exits_with_2_before_fitting(table, arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(msal, "select", lambda *_, **__: pytest.fail("fitted"))
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
