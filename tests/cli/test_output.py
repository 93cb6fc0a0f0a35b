from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main


@pytest.fixture
def new(points):
    table = points[:2].set_axis(["x1", "x2", "x3"], axis=1).assign(note=["=1+1", "007"])
    table.to_csv("new.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("name", "read", "formula"),
    [
        ("p.xlsx", pd.read_excel, "=1+1"),
        ("p.parquet", pd.read_parquet, "=1+1"),
        ("p.tsv", pd.read_table, "'=1+1"),
        ("p.csv.gz", pd.read_csv, "'=1+1"),
        ("p.out", pd.read_csv, "'=1+1"),
    ],
)
def test_the_named_format_is_written(saved, new, name, read, formula):
    assert main(["predict", saved, "new.csv", "--out", name]) == 0
    table = read(name)
    assert table["note"].tolist() == [formula, "007"]
    assert table["label"].tolist() == msal.load(saved).predict(new).tolist()
    if name.endswith("xlsx"):
        assert openpyxl.load_workbook(name).active["D2"].data_type == "s"


@pytest.mark.parametrize("name", ["p.xls", "p.json", "p.xlsx.gz", "p.zip"])
def test_other_formats_are_refused(saved, new, name, capsys):
    assert main(["predict", saved, "new.csv", "--out", name]) == 2
    assert ".xlsx or .parquet" in capsys.readouterr().err
    assert not Path(name).exists()
