import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from msal_numpyro.runtime import compiling
from msal_numpyro.runtime import program_cache as cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


def test_an_entry_is_private_and_depends_on_all_that_made_it(folder, monkeypatch):
    cache.write("one", [b"code"])
    assert (cache.read("one"), cache.read("other")) == ([b"code"], None)
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2")
        assert cache.read("one") is None
    monkeypatch.setattr(cache, "_environment", lambda: ("another JAX",))
    assert cache.read("one") is None


def test_a_damaged_or_misplaced_entry_is_not_loaded(folder):
    cache.write("one", b"code" * 100)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    cache._entry("other").write_bytes(whole)
    assert cache.read("other") is None
    for content in (b"", whole[:-1], whole[:40] + b"!" + whole[41:]):
        path.write_bytes(content)
        assert cache.read("one") is None


@pytest.mark.parametrize("which", ["folder", "entry"])
def test_what_others_can_write_to_is_ignored(folder, which):
    cache.write("one", b"code")
    (folder if which == "folder" else next(folder.iterdir())).chmod(0o775)
    assert cache.read("one") is None


@pytest.mark.parametrize("value", ["off", "", "file/inside"])
def test_it_can_be_off_or_impossible(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.VARIABLE, value)
    cache.write("one", b"code")
    assert cache.read("one") is None
    assert os.listdir() == ["file"]


def test_on_windows_only_a_folder_in_the_users_profile_is_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_IS_WINDOWS", True)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "user")
    for name, is_trusted in (("user/cache", True), ("public", False)):
        monkeypatch.setenv(cache.VARIABLE, str(tmp_path / name))
        assert (cache.folder() is not None) == is_trusted


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, name in enumerate("ab"):
        cache.write(name, os.urandom(1000))
        os.utime(cache._entry(name), (age, age))
    (folder / "mine.program").write_bytes(bytes(5000))
    assert cache.read("a")
    cache.write("c", os.urandom(1000))
    assert [cache.read(name) is not None for name in "abc"] == [True, False, True]
    assert (folder / "mine.program").exists()


@pytest.mark.integration
def test_a_later_process_loads_the_program_for_another_table():
    """Both are new processes, since other tests' imports may have changed JAX's options here."""
    first = """
import sys, msal_numpyro as msal
from benchmarks.studies import study_data
print(msal.fit(study_data(1, 0)[0], 2).bic)
"""
    later = f"""
from msal_numpyro.runtime import compiling
del compiling._compiled
{first}
msal.fit(study_data(2, 0)[0][:130], 2, num_samples=10)
assert "numpyro" not in sys.modules
"""
    printed = [subprocess.check_output([sys.executable, "-c", script]) for script in (first, later)]
    assert float(printed[0]) == float(printed[1])


@pytest.mark.slow
def test_a_program_that_jaxs_own_cache_holds_is_still_stored_whole(tmp_path):
    """The second run finds JAX's cache full, and the third must run what the second stored."""
    script = """
import msal_numpyro as msal
from unittest import mock
from msal_numpyro.runtime import compiling
compiling._compiled = mock.Mock(wraps=compiling._compiled)
print(msal.fit(msal.datasets.load_faithful(), 1, num_samples=4).bic, compiling._compiled.called)
"""
    outputs = []
    for folder in ("first", "second", "second"):
        caches = {
            cache.VARIABLE: str(tmp_path / folder),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        }
        command = [sys.executable, "-c", script]
        run = subprocess.run(command, env=os.environ | caches, check=True, stdout=subprocess.PIPE)
        outputs.append(run.stdout.split())
    bics, compiled = zip(*outputs, strict=True)
    assert compiled == (b"True", b"True", b"False")
    assert len(set(bics)) == 1


@pytest.mark.parametrize(
    ("option", "value", "matters"),
    [
        ("jax_disable_most_optimizations", True, True),
        ("jax_default_matmul_precision", "float32", True),
        ("jax_threefry_partitionable", False, True),
        ("jax_log_compiles", True, False),
        ("jax_enable_x64", True, False),
    ],
)
def test_a_program_belongs_to_jaxs_options(option, value, matters, monkeypatch):
    """Both in this process's memory and on disk."""
    asked = []
    monkeypatch.setattr(compiling, "_programs", {})
    monkeypatch.setattr(compiling, "_compiled", lambda *_: object())
    monkeypatch.setattr(cache, "read", asked.append)
    before = jax.config.values[option]
    rows = jax.device_put(np.zeros(3, np.int32), jax.devices("cpu")[0])
    first = compiling.program("layout", None, rows).result()
    jax.config.update(option, value)
    try:
        second = compiling.program("layout", None, rows).result()
    finally:
        jax.config.update(option, before)
    assert (first is not second, len(set(asked))) == (matters, 1 + matters)
    assert compiling.program("layout", None, rows).result() is first


def test_a_library_counts_as_it_was_imported(folder, monkeypatch):
    cache.write("one", b"code")
    monkeypatch.setattr(jax, "__version__", "0.0.1")
    assert cache.read("one") is None


@pytest.mark.integration
def test_old_code_stores_nothing_under_the_key_of_an_upgrade(folder, tmp_path):
    shutil.copytree(Path(cache.__file__).parent.parent, tmp_path / "msal_numpyro")
    upgrade = """
import msal_numpyro
with open("msal_numpyro/sampler/sweep.py", "a") as source:
    source.write("# upgraded")
from msal_numpyro.runtime import program_cache
program_cache.write("one", "old")
"""
    later = """
from msal_numpyro.runtime import program_cache
program_cache.write("two", "new")
print(program_cache.read("one"), program_cache.read("two"))
"""
    for script in (upgrade, later):
        command = [sys.executable, "-c", script]
        run = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE)
    assert run.stdout.split() == [b"None", b"new"]
