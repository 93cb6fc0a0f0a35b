import os
from unittest import mock

import pytest

from msal_numpyro import read_table
from msal_numpyro.runtime import files


@pytest.fixture
def target(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))
    (tmp_path / "fit.nc").write_text("old")
    return tmp_path / "fit.nc"


def refusing(times, winerror):
    error = PermissionError(13, "The file is being used by another process")
    error.winerror = winerror
    return mock.Mock(wraps=os.replace, side_effect=[error] * times + [mock.DEFAULT])


def test_a_file_that_windows_holds_briefly_is_replaced(target):
    with mock.patch("os.replace", refusing(3, 32)), files.replacing(target) as temporary:
        temporary.write_text("new")
    assert [path.read_text() for path in target.parent.iterdir()] == ["new"]


@pytest.mark.parametrize(("times", "winerror"), [(4, 32), (1, None)])
def test_a_lasting_refusal_leaves_the_old_file(target, times, winerror):
    with (
        mock.patch("os.replace", refusing(times, winerror)),
        pytest.raises(PermissionError),
        files.replacing(target) as temporary,
    ):
        temporary.write_text("new")
    assert [path.read_text() for path in target.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["~draft.csv", "./~/t.csv"])
def test_read_table_takes_a_tilde_as_a_shell_does(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~").mkdir()
    (tmp_path / name).write_text("x\n1.5\n2.5\n")
    assert read_table(name)["x"].tolist() == [1.5, 2.5]
