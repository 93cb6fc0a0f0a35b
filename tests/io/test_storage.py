import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msal_numpyro as msal
from msal_numpyro.errors.problems import Problem
from msal_numpyro.io.saved.migrations import upgrade
from msal_numpyro.io.saved.netcdf import FORMAT_VERSION
from tests.conftest import brief_fit
from tests.saved import make_sources

SAVED = Path(__file__).parents[1] / "saved"


def assert_same(loaded, result, rows):
    assert repr(loaded) == repr(result)
    assert (loaded.diagnostics, loaded.settings) == (result.diagnostics, result.settings)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary(), check_exact=True)
    np.testing.assert_array_equal(loaded.labels, result.labels)
    np.testing.assert_array_equal(loaded.predict_proba(rows), result.predict_proba(rows))
    np.testing.assert_array_equal(loaded.sample(3), result.sample(3))
    np.testing.assert_equal(loaded.prior, result.prior)
    if draws := result.partition.fit.draws:
        np.testing.assert_equal(loaded.partition.fit.draws[1:], draws[1:])
    np.testing.assert_equal(loaded.partition.fit.table.rows, result.partition.fit.table.rows)


def test_a_fit_comes_back_whole_and_opens_in_arviz(study, tmp_path):
    frame = pd.DataFrame(study[0], columns=["µg/ml of Fe", "长度 [cm]\0"])
    result = brief_fit(frame, 2)
    result.save(tmp_path / "fit ü.nc")
    assert_same(msal.load(tmp_path / "fit ü.nc"), result, frame)
    opened = az.from_netcdf(str(tmp_path / "fit ü.nc"))
    np.testing.assert_array_equal(opened.posterior["mu"], result.idata.posterior["mu"])
    assert opened.posterior["feature"][0] == "µg/ml of Fe"


@pytest.mark.filterwarnings("ignore::msal_numpyro.PoleWarning")
def test_a_chosen_em_fit_comes_back(study, tmp_path):
    result = msal.fit(study[0], [1, 2], method="em")
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    assert_same(loaded, result, study[0])
    pd.testing.assert_frame_equal(loaded.selection, result.selection)


@pytest.mark.parametrize("name", ["format_1_arviz_0.nc", "format_1_arviz_1.nc"])
def test_files_of_released_formats_open(name):
    """Made by saved/make.py under each ArviZ line. Never make them again."""
    result = msal.load(SAVED / name)
    assert result.classes.tolist() == ["long", "short"]
    assert result.settings["covariance"] == "diag"
    assert result.diagnostics.missing_cells == 1
    assert result.predict(
        pd.DataFrame({"waiting/min": [50, 85], "eruptions": [2, 4.5]})
    ).tolist() == ["short", "long"]
    np.testing.assert_allclose(
        result.summary()["estimate"][:2], result.idata.posterior["pi"].mean(("chain", "draw"))
    )
    assert result.idata.posterior["z"].shape == (2, 10, 40)
    assert np.isfinite(result.imputed.to_numpy()).all()
    assert result.outlier_probabilities.shape == (40,)
    assert result.plot().axes
    assert (result.family, result.merge().n_clusters) == ("sal", 2)
    assert "mu" in az.from_netcdf(str(SAVED / name)).posterior


@pytest.mark.parametrize("name", ["format_2.nc", "format_3.nc"])
def test_a_file_of_format_2_or_3_opens(name):
    """Made by saved/make.py. Never make them again."""
    result = msal.load(SAVED / name)
    assert (result.family, result.classes.tolist()) == ("gal", ["long", "short"])
    assert result.settings["limits"] == {"waiting/min": [None, 84]}
    assert list(result.imputed.index[:2]) == ["row 0", "row 1"]
    assert {"tail_shape", "pooling", "inflation"} <= set(result.idata.posterior)
    assert "59 rows" in repr(result)
    assert result.merge().predict(
        pd.DataFrame({"waiting/min": [50, 90], "eruptions": [2, 4.5]})
    ).tolist() == ["short", "long"]


def test_clusters_of_format_4_open():
    """Made by saved/make_clusters.py. Never make it again."""
    clusters = msal.load(SAVED / "format_4.nc")
    assert (clusters.n_clusters, clusters.result.n_components) == (2, 3)
    assert np.flatnonzero(clusters.is_outlier).tolist() == [7]
    shares = clusters.abundance()["estimate"].unstack()
    assert list(shares.index) == ["a", "b", "c", "d"]
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-5)
    rows = pd.DataFrame({"waiting": [80, 50], "eruptions": [4.5, 2]})
    assert clusters.predict(rows).tolist() == [0, 1]


@pytest.mark.parametrize("version", [5, 6])
def test_a_saved_consensus_opens(version):
    """Made by saved/make_consensus.py. Never make them again."""
    clusters = msal.load(SAVED / f"format_{version}.nc")
    assert "group_concentration" not in clusters.result.idata.posterior
    longer = clusters.extend(2)
    assert longer.converged and (longer.labels == clusters.labels).all()
    assert clusters.labels.tolist() == ["T"] * 20 + ["1"] * 15 + ["T"] * 10
    assert clusters.predict(12 * np.eye(3, 4)).tolist() == ["T", "1", "T"]
    assert clusters.stability == 1 and clusters.merge(3).n_clusters == 3
    assert clusters.abundance()["estimate"][0, "T"] == pytest.approx(15 / 23, abs=0.01)


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("format_1_arviz_0.nc", ["data", "too_few_draws"]),
        ("format_2.nc", ["too_few_draws"]),
        ("format_2_labels.nc", ["data", "at_singularity"]),
    ],
)
def test_old_diagnostics_come_back_whole_with_their_messages_as_problems(name, codes, tmp_path):
    with h5py.File(SAVED / name) as file:
        saved = json.loads(file.attrs["msal_record"])["diagnostics"]
    result = msal.load(SAVED / name)
    assert [problem.code for problem in result.diagnostics.problems] == codes
    assert saved.items() <= json.loads(json.dumps(asdict(result.diagnostics))).items()
    result.save(tmp_path / "again.nc")
    assert msal.load(tmp_path / "again.nc").diagnostics == result.diagnostics


@pytest.mark.parametrize(
    ("cause", "rival_mode", "codes"),
    [
        ("frozen apex", True, ["rival_mode", "large_prior_share", "frozen_location"]),
        ("empty component", False, ["data", "data", "empty_component"]),
        (None, False, ["data", "data", "large_prior_share"]),
    ],
)
def test_format_2_is_migrated_by_the_order_of_its_messages(cause, rival_mode, codes):
    old = {"cause": cause, "rival_mode": rival_mode, "at_pole": False, "prior_shares": [0.1, 0.3]}
    table = {"index": [2, 3], "data": [[2, ""], [3, "short run, as good"]]}
    record = {"diagnostics": old | {"messages": list("abc"), "rounding": [0]}, "selection": table}
    record |= {"settings": {"covariance": "full", "family": "sal", "contaminated": False}}
    record |= {"criteria": {}, "feature_names": ["a"]}
    upgrade(record, {"estimates": {"mu": np.zeros((2, 1))}}, 2)
    problems = [Problem(**problem) for problem in record["diagnostics"]["problems"]]
    assert [(p.code, p.message) for p in problems] == list(zip(codes, "abc", strict=True))
    assert record["as_good"] == [3]


def test_bad_files_get_a_clear_error(fitted, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(msal.InputError, match="no file"):
        msal.load(path)
    with pytest.raises(msal.InputError, match="is a folder"):
        msal.load(tmp_path)
    fitted.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["msal_format_version"] = FORMAT_VERSION + 1
    with pytest.raises(msal.InputError, match="Upgrade"):
        msal.load(path)
    at = whole.index(fitted.idata.posterior["pi"].values[0, 0].tobytes())
    for content in (
        whole[: len(whole) // 2],
        b"",
        b"a,b\n1,2\n",
        whole[:at] + b"12345678" + whole[at + 8 :],
    ):
        path.write_bytes(content)
        with pytest.raises(msal.InputError, match="truncated, damaged or not NetCDF"):
            msal.load(path)
    xr.Dataset({"v": ("n", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(msal.InputError, match="not a fit"):
        msal.load(tmp_path / "other.nc")


@pytest.mark.parametrize("path", [3, None, b"fit.nc", "a\0b"])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(msal.InputError, match="not a file's name"):
        msal.load(SAVED / "format_2.nc").save(path)


@pytest.mark.parametrize(
    ("spelling", "place"),
    [("~/a.nc", "home/a.nc"), ("./~/a.nc", "~/a.nc"), ("~a.nc", "~a.nc"), ("长" * 84, "长" * 84)],
    ids=["home", "literal", "no such user", "long"],
)
def test_a_path_means_what_it_does_in_a_shell(spelling, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path(place).parent.mkdir(exist_ok=True)
    msal.load(SAVED / "format_2.nc").save(spelling)
    assert Path(place).is_file()
    assert msal.load(spelling).family == "gal"


@pytest.mark.integration
@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_failed_save_leaves_the_old_file_and_a_working_process(tmp_path):
    script = """
import gc, pathlib, resource, sys
import msal_numpyro as msal
result = msal.load(sys.argv[1])
for limit in (0, 3000, 20_000, 40_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        result.save(sys.argv[2])
    except OSError as error:
        print(error)
    gc.collect()
"""
    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    command = [sys.executable, "-c", script, SAVED / "format_2.nc", path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count(f"File too large: '{path}'") == 4
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("name", ["reduced", "left_out"])
def test_format_5_clusters_of_fewer_columns_predict_as_they_did(name, tmp_path):
    x, _ = make_sources.tables()[name]
    old = msal.load(SAVED / f"format_5_{name}.nc")
    old.save(tmp_path / "again.nc")
    with_gaps = np.where(np.arange(x.shape[1]) == 0, np.nan, x)
    for clusters in (old, msal.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(clusters.predict_proba(x), old.probabilities, atol=1e-9)
        np.testing.assert_array_equal(clusters.predict(with_gaps), old.labels)
