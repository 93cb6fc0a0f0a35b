"""The command destroys nothing, and a directory never holds files of two fits."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import msal_numpyro as msal
from msal_numpyro.cli import folder, main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses links and POSIX limits")
MINE = {"notes.txt": "mine"}
OLD = dict.fromkeys(["fit.nc", "labels.csv", "summary.csv", "merged.png"], "old") | MINE
NEW = dict.fromkeys(["fit.nc", "labels.csv", "summary.csv", "clusters.png"], "new") | MINE
FIT = ["fit", "t.csv", "--components", "2"]


def fill(directory, files):
    Path(directory).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(directory, name).write_text(text)


def contents(directory):
    paths = Path(directory).iterdir()
    return {path.name: path.is_file() and path.read_text("latin-1") for path in paths}


def swap():
    with folder.held(Path("out")), folder.replacing_fit(Path("out"), ["merged.png"]) as staging:
        fill(staging, {name: text for name, text in NEW.items() if name not in MINE})


@pytest.fixture(autouse=True)
def earlier_fit(in_scratch, points, saved, tmp_path, monkeypatch):
    """`out` holds an earlier fit and a file of the user's, and fitting takes no time."""
    fill("out", OLD)
    points.to_csv("t.csv", header=False, index=False)
    monkeypatch.setattr(msal, "fit", lambda *_, **__: msal.load(saved))
    monkeypatch.setattr("msal_numpyro.reports.pictures.pictures", lambda *_: [])
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "Disk full")])
def test_a_failure_at_any_rename_leaves_one_whole_fit(failure):
    outcomes = []
    for step in itertools.count():
        shutil.rmtree("out")
        fill("out", OLD)
        effects = itertools.chain([mock.DEFAULT] * step, [failure], itertools.repeat(mock.DEFAULT))
        with mock.patch("os.replace", wraps=os.replace, side_effect=effects):
            try:
                swap()
                break
            except type(failure):
                outcomes.append(contents("out"))
    assert outcomes == [OLD] * outcomes.count(OLD) + [NEW] * outcomes.count(NEW)
    assert (outcomes[0], outcomes[-1], contents("out")) == (OLD, NEW, NEW)


def test_a_kill_at_any_moment_mixes_nothing_and_is_mended():
    """A copy of the directory before each step is what a kill at that step would leave."""
    copies = []

    def copying_first(function):
        def step(*arguments, **options):
            copies.append(shutil.copytree("out", Path(f"killed {len(copies)}")))
            return function(*arguments, **options)

        return step

    with mock.patch.multiple(
        os, **{name: copying_first(getattr(os, name)) for name in ("replace", "unlink", "rmdir")}
    ):
        swap()

    def visible(directory):
        return {name: text for name, text in contents(directory).items() if name[0] != "."}

    assert any("fit.nc" not in visible(copy) for copy in copies)
    for copy in copies:
        left = visible(copy)
        assert left.items() <= OLD.items() or left.items() <= NEW.items()
        assert "fit.nc" not in left or left in (OLD, NEW)
        main(["summary", str(copy)])
        assert visible(copy) in (OLD, NEW)
        shutil.rmtree("out")
        copy.rename("out")
        swap()
        assert contents("out") == NEW


def test_an_interrupted_fit_leaves_the_earlier_one():
    with mock.patch.object(msal.Result, "summary", side_effect=KeyboardInterrupt):
        assert main([*FIT, "--out", "out", "--overwrite"]) == 130
        assert main([*FIT, "--out", "new/deep"]) == 130
    assert contents("out") == OLD
    assert not Path("new").exists()


@pytest.mark.parametrize("spelling", ["out", "~/out", "link", "absent/../out", "."])
def test_any_spelling_of_the_directory_is_checked_and_only_the_fit_replaced(spelling, tmp_path):
    Path("link").symlink_to("out")
    Path("out/labels.csv").chmod(0o600)
    os.chdir("out" if spelling == "." else ".")
    command = ["fit", "~/t.csv", "--components", "2", f"--out={spelling}"]
    assert main(command) == 2
    assert contents(tmp_path / "out") == OLD
    assert main([*command, "--overwrite"]) == 0
    after = contents(tmp_path / "out")
    # The earlier fit left no record of its files, so its picture may be the user's.
    assert set(after) == {*OLD, "report.html"}
    assert dict(after.items() & OLD.items()) == MINE | {"merged.png": "old"}
    assert (tmp_path / "out/labels.csv").stat().st_mode & 0o777 == 0o600
    assert not {"~", "absent"} & set(os.listdir(tmp_path))


def test_a_second_command_is_refused_and_harms_nothing(capsys):
    with folder.held(Path("out")), folder.replacing_fit(Path("out"), ["merged.png"]) as staging:
        fill(staging, {name: text for name, text in NEW.items() if name not in MINE})
        assert main([*FIT, "--out", "out", "--overwrite"]) == 2
    assert "Another msal command" in capsys.readouterr().err and contents("out") == NEW


def test_only_the_files_that_a_fit_recorded_are_removed():
    assert main([*FIT, "--out", "new", "--merge", "1"]) == 0
    mine = dict.fromkeys(["comparison.csv", "abundance.csv", "labels_a.csv"], "mine")
    fill("new", mine)
    assert main([*FIT, "--out", "new", "--overwrite"]) == 0
    assert "merged.png" not in contents("new") and mine.items() <= contents("new").items()


def test_a_users_picture_and_a_linked_file_are_kept():
    fill("pictures", {"merged.png": "mine"})
    Path("pictures/labels.csv").symlink_to("../out/notes.txt")
    assert main([*FIT, "--out", "pictures", "--overwrite"]) == 0
    assert contents("pictures")["merged.png"] == "mine"
    assert contents("out") == OLD


@pytest.mark.parametrize(
    "arguments",
    [
        "predict FIT t.csv --out=~/t.csv",
        "predict FIT ~/t.csv --out=t.csv",
        "predict FIT t.csv --out=soft.csv",
        "predict FIT t.csv --out=hard.csv",
        "predict FIT - --out=t.csv",
        "predict FIT t.csv --out=fit.csv",
        "fit ~/out/labels.csv --out=out",
        "fit t.csv --out=new --checkpoint=~/new/fit.nc",
    ],
)
def test_an_input_is_never_replaced(arguments, saved, capsys):
    Path("soft.csv").symlink_to("t.csv")
    Path("hard.csv").hardlink_to("t.csv")
    Path("fit.csv").symlink_to(saved)
    with open("t.csv") as table, mock.patch("sys.stdin", table):
        assert main([*arguments.replace("FIT", saved).split(), "--overwrite"]) == 2
    assert "would replace an input" in capsys.readouterr().err


@pytest.mark.parametrize("spelling", ["~/out/notes.txt", "absent/../out/notes.txt"])
def test_predict_replaces_no_file_unasked(spelling, saved):
    assert main(["predict", saved, "t.csv", f"--out={spelling}"]) == 2
    assert contents("out") == OLD


def test_a_fit_is_written_although_its_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, mock.patch("sys.stdout", pipe):
        assert main([*FIT, "--out", "new"]) == 0
    assert msal.load("new/fit.nc").n_components == 2


@pytest.mark.integration
@pytest.mark.parametrize(
    "arguments",
    [
        "fit t.csv --components 2 --out out",
        *(f"predict FIT t.csv --out out/p.{suffix}" for suffix in ("csv.gz", "xlsx", "parquet")),
    ],
)
def test_a_write_error_changes_nothing(arguments, points, saved):
    """The limit lets fit.nc be written, but not the table with its long column of text."""
    notes = ["n" + os.urandom(10_000).hex() for _ in points.index]
    points.set_axis(["x1", "x2", "x3"], axis=1).assign(note=notes).to_csv("t.csv", index=False)
    fill("out", dict.fromkeys(["p.csv.gz", "p.xlsx", "p.parquet"], "old"))
    before = contents("out")
    script = f"""
import resource, msal_numpyro as msal, msal_numpyro.cli
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
msal.fit = lambda *_, **__: msal.load({saved!r})
msal.cli.run()
"""
    command = [sys.executable, "-c", script, *arguments.replace("FIT", saved).split()]
    environment = os.environ | {"PYTHONPATH": str(Path(msal.__file__).parents[1])}
    run = subprocess.run([*command, "--overwrite"], env=environment, capture_output=True, text=True)
    assert run.returncode == 1
    assert "File too large" in run.stderr
    assert contents("out") == before
