"""Compiled programs, kept between processes.

An entry is code, so the folder is used only if nobody else can write to it. An entry depends on
shapes and never on values, so it holds nothing of a table. Any fault costs a compilation at most.
"""

import hashlib
import os
import pickle
import platform
import stat
import sys
import time
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from msal_numpyro.runtime.source import is_source_unchanged, library_version, source_digest

VARIABLE = "MSAL_CACHE_DIR"
MOST_BYTES = 256 * 2**20
_OFF = ("", "0", "off", "none", "false")
_DIGEST_BYTES = 32
_STALE_SECONDS = 3600
# The layers that a program is traced from.
_TRACED = ("numerics", "distributions", "model", "sampler", "runtime/compiling.py")
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy")


def read(description: str) -> Any:
    """What `write` stored for this description, or None."""
    if (path := _entry(description)) is None:
        return None
    with suppress(OSError), path.open("rb") as stream:
        if not _is_private(os.fstat(stream.fileno())):
            return None
        digest, packed = stream.read(_DIGEST_BYTES), stream.read()
        if digest == _checksum(path, packed):
            with suppress(OSError):
                os.utime(path)  # the entries used longest ago go first
            return pickle.loads(zlib.decompress(packed))
    return None


def write(description: str, value: Any) -> None:
    """Atomically, and then make room."""
    if (path := _entry(description)) is None:
        return
    packed = zlib.compress(pickle.dumps(value), 1)
    partial = path.with_suffix(f".{os.urandom(4).hex()}.partial")
    with suppress(OSError):
        try:
            with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as out:
                out.write(_checksum(path, packed) + packed)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _trim(path.parent)


def folder() -> Path | None:
    """None if the cache is off, cannot be made, or is open to others."""
    given = os.environ.get(VARIABLE)
    if given is not None and given.strip().lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError):
        path = Path(given or platformdirs.user_cache_path("msal-numpyro", False)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    return None


def _entry(description: str) -> Path | None:
    if (directory := folder()) is None or not is_source_unchanged(_TRACED):
        return None
    versions = [library_version(name) for name in _LIBRARIES]
    key = description, _environment(), versions, os.environ.get("XLA_FLAGS")
    return directory / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.program"


@cache
def _environment() -> tuple[str, ...]:
    """All else that the machine code depends on."""
    from numpy._core._multiarray_umath import __cpu_features__

    processor = [platform.machine(), *(name for name, has in __cpu_features__.items() if has)]
    with suppress(OSError), open("/proc/cpuinfo") as lines:  # it knows features that NumPy does not
        processor.append(next((line for line in lines if line.startswith(("flags", "Feat"))), ""))
    # XLA reads its flags only once, so their first value counts as well as their present one.
    first_flags = os.environ.get("XLA_FLAGS", "")
    return source_digest(_TRACED), sys.version, sys.platform, first_flags, *processor


def _checksum(path: Path, packed: bytes) -> bytes:
    """With the name, so that an entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps the user's cache folder private by its ACL
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(directory: Path) -> None:
    """Only names that `write` makes are touched, since the folder may be the user's own."""
    name, total = "[0-9a-f]" * 64, 0
    for partial in directory.glob(f"{name}.*.partial"):
        if partial.stat().st_mtime < time.time() - _STALE_SECONDS:
            partial.unlink()
    entries = [(path.stat(), path) for path in directory.glob(f"{name}.program")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink()
