"""Keep compiled programs on disk, so that a later process need not compile them again.

Loading an entry runs code, so the folder is used only if nobody else can write to it. A program
depends on the shape of a table and never on its values, so an entry holds none of the user's data.
If anything goes wrong here, the only cost is that the program is compiled again.

JAX's own persistent cache must still trace a program to find it. With that cache, a new process
that clusters Old Faithful takes 5.3 s of processor time, and with this one 3.3 s.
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
from typing import TYPE_CHECKING

import platformdirs

from msal_numpyro.runtime.code_digest import is_source_unchanged, library_version, source_digest

if TYPE_CHECKING:
    from jax.tree_util import PyTreeDef

# JAX serialises a program as its machine code and the structures of its arguments and its result.
Serialised = tuple[bytes, "PyTreeDef", "PyTreeDef"]

# This environment variable names the folder, or switches the cache off with one of these values.
VARIABLE = "MSAL_CACHE_DIR"
_OFF = ("", "0", "off", "none", "false")
_IS_WINDOWS = not hasattr(os, "geteuid")
# A program takes about a megabyte, so this holds a few hundred of them.
MAX_BYTES = 256 * 2**20
# An entry begins with its SHA-256 checksum, which has this length.
_DIGEST_BYTES = 32
# Writing takes under a second, so a partial file this old was left by a process that was killed.
_STALE_SECONDS = 3600
# A program is built from the code in these parts of the package, and in these libraries.
_TRACED = ("numerics", "distributions", "model", "sampler", "runtime/compiling.py")
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy", "scipy")


def read(description: str) -> Serialised | None:
    """Return what `write` stored for the program with this description, or None."""
    if (path := _entry(description)) is None:
        return None
    with suppress(OSError), path.open("rb") as stream:
        if not _is_private(os.fstat(stream.fileno())):
            return None
        digest = stream.read(_DIGEST_BYTES)
        packed = stream.read()
        if digest == _checksum(path, packed):
            with suppress(OSError):
                os.utime(path)  # Mark the entry as recently used, so that it is kept.
            return pickle.loads(zlib.decompress(packed))
    return None


def write(description: str, value: Serialised) -> None:
    """Store a value atomically, and delete old entries if the cache has grown too large."""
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
    """Return the folder, or None if it is switched off, cannot be made, or is open to others."""
    given = os.environ.get(VARIABLE)
    if given is not None and given.strip().lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError):
        path = Path(given or platformdirs.user_cache_path("msal-numpyro", False)).expanduser()
        # Python cannot see who may write to a folder on Windows, but a user's profile is private.
        if given and _IS_WINDOWS and not path.resolve().is_relative_to(Path.home().resolve()):
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    return None


def _entry(description: str) -> Path | None:
    """Return the file for a program, or None if this process must do without the cache."""
    if (directory := folder()) is None or not is_source_unchanged(_TRACED):
        return None
    versions = [library_version(name) for name in _LIBRARIES]
    key = description, _environment(), versions, os.environ.get("XLA_FLAGS")
    return directory / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.program"


@cache
def _environment() -> tuple[str, ...]:
    """Describe the source, the interpreter and the processor, on which machine code depends."""
    from numpy._core._multiarray_umath import __cpu_features__

    processor = [platform.machine(), *(name for name, has in __cpu_features__.items() if has)]
    # Linux lists some features of the processor that NumPy does not know.
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor.append(next((line for line in lines if line.startswith(("flags", "Feat"))), ""))
    # XLA reads its flags only once, so their first value counts as well as their present one.
    first_flags = os.environ.get("XLA_FLAGS", "")
    return source_digest(_TRACED), sys.version, sys.platform, first_flags, *processor


def _checksum(path: Path, packed: bytes) -> bytes:
    """Include the file's name in the checksum, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns a file or folder, and nobody else can write to it."""
    if _IS_WINDOWS:
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(directory: Path) -> None:
    """Delete abandoned partial files, and the least recently used entries beyond `MAX_BYTES`.

    Only names that `write` makes are touched, since the folder may hold the user's own files.
    """
    name = "[0-9a-f]" * 64
    total = 0
    for partial in directory.glob(f"{name}.*.partial"):
        if partial.stat().st_mtime < time.time() - _STALE_SECONDS:
            partial.unlink()
    entries = [(path.stat(), path) for path in directory.glob(f"{name}.program")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > MAX_BYTES:
            path.unlink()
