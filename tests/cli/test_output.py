from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import formats, main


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


@pytest.mark.parametrize("name", ["table.csv", "table.tsv", "table.csv.xz"])
def test_a_written_table_reads_back_with_its_values_and_types(tmp_path, monkeypatch, name):
    monkeypatch.setattr(formats, "_CHUNK_ROWS", 3)
    table = pd.DataFrame(
        {
            'a "b", c': [0.1, 1e-300, np.nan, -np.inf, 1 / 3],
            "whole": [1.0, -2.0, np.nan, 1e22, 0.0],
            "small": [1.0, 0.0, 1.0, 0.0, 1.0],
            "count": [1, 2, 3, 4, 2**60 + 1],
            "flag": [True, False, True, True, False],
            "text": ['say "a"', "two\nlines", np.nan, "a,b\tc", "é"],
        }
    )
    formats.write_table(table, tmp_path / name)
    separator = "\t" if "tsv" in name else ","
    found = pd.read_csv(tmp_path / name, sep=separator, float_precision="round_trip")
    pd.testing.assert_frame_equal(found, table, check_exact=True)
