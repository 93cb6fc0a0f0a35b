"""A user's own cofactors and spillover matrix, and a mass cytometer's controls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from tests.io.fcs_files import fcs_bytes

DETECTORS = ["FL1-A", "FL2-A", "FL3-A"]
MATRIX = pd.DataFrame([[1, 0.2, 0], [0.05, 1, 0.3], [0, 0.1, 1]], DETECTORS, DETECTORS)
TRUE = np.random.default_rng(0).lognormal(4, 0.5, (50, 3))


def write(events, detectors, markers):
    channels = [{"N": n, "S": s, "R": 2**20} for n, s in zip(detectors, markers, strict=True)]
    Path("a.fcs").write_bytes(fcs_bytes(events, channels))


@pytest.fixture(autouse=True)
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(TRUE @ MATRIX.to_numpy(), DETECTORS, ["CD3", "CD4", "CD8"])


@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX,
        100 * MATRIX,
        MATRIX.rename(columns=lambda name: name.replace("-", ".").lower()),
        MATRIX.iloc[[2, 0, 1], [1, 2, 0]],
        MATRIX.reset_index(drop=True),
        MATRIX.set_axis(["CD3", "FL2-A :: CD4", "CD8"], axis=1).set_axis(["FITC", "PE", "APC"]),
    ],
)
def test_a_matrix_of_the_users_undoes_the_spill(matrix):
    matrix.to_csv("labelled.csv")
    matrix.reset_index().iloc[:, [2, 0, 1, 3]].to_csv("unordered.csv", index=False)
    is_named = set(matrix.index) == set(matrix)
    for given in (matrix, "labelled.csv", *["unordered.csv"] * is_named):
        np.testing.assert_allclose(msal.read_table("a.fcs", spillover=given), TRUE, 1e-5)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX[:2].iloc[:, :1], "square"),
        (MATRIX[::-1].reset_index(drop=True), "in its own detector"),
        (pd.DataFrame(np.linalg.inv(MATRIX), DETECTORS, DETECTORS), "in its own detector"),
        (MATRIX.to_numpy(), "named column"),
        (MATRIX.rename(columns={"FL1-A": "FL9-A"}), "FL9-A"),
    ],
)
def test_a_wrong_matrix_is_refused(matrix, message):
    with pytest.raises(msal.InputError, match=message):
        msal.read_table("a.fcs", spillover=matrix)


def test_each_channel_may_have_its_own_cofactor():
    frame = msal.read_table("a.fcs", spillover=MATRIX, arcsinh={"CD3": 5, "FL3-A": 70})
    expected = np.c_[np.arcsinh(TRUE[:, 0] / 5), TRUE[:, 1], np.arcsinh(TRUE[:, 2] / 70)]
    np.testing.assert_allclose(frame, expected, 1e-5)
    for wrong in ({"CD9": 5}, {"CD3": -1}):
        with pytest.raises(msal.InputError, match="arcsinh"):
            msal.read_table("a.fcs", arcsinh=wrong)


def test_a_cofactor_under_the_noise_is_named():
    write(np.random.default_rng(0).normal(0, [50, 1500], (3000, 2)), DETECTORS[:2], ["CD3", "CD4"])
    with pytest.warns(msal.DataWarning, match="The cofactor of 'CD4' is too small"):
        msal.read_table("a.fcs", arcsinh=150)


def test_a_mass_cytometers_controls_are_left_out_but_not_a_flow_cytometers_dna():
    markers = {
        "Event_length": None,
        "Pd102Di": "BC1",
        "Ce140Di": "140Ce",
        "Ba138Di": None,
        "Nd145Di": "145Nd_CD4",
        "Er170Di": "B220_EQ",
        "Sm147Di": "DNA-PKcs",
        "Ir191Di": "191Ir_DNA1",
    }
    write(np.random.default_rng(0).random((30, 8)), markers, markers.values())
    with pytest.warns(msal.DataWarning, match="controls"):
        assert list(msal.read_table("a.fcs")) == ["145Nd_CD4", "B220_EQ", "DNA-PKcs"]
    write(TRUE, ["Nd145Di", "Er170Di", "Sm147Di"], [None] * 3)
    assert msal.read_table("a.fcs").shape[1] == 3
    write(TRUE, DETECTORS, ["CD3", "DNA", "CD8"])
    assert "DNA" in msal.read_table("a.fcs")
