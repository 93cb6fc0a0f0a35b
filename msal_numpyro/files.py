"""Write a file so that a reader finds either the old content or all of the new."""

import glob
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msal_numpyro.errors import InputError

_HELD_OPEN = (5, 32, 33)  # Windows' codes: access denied, sharing violation, lock violation
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_provisional: list[tuple[Path, ...]] = []


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move it onto `path` if the block succeeds."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a directory or a device. Give a file's name.")
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    with provisional(temporary):
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror} ({path.parent}).") from None
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        _replace(temporary, path)


@contextmanager
def provisional(*paths: Path) -> Iterator[None]:
    """If the block fails, remove these files and empty directories, the last first."""
    _provisional.append(paths)
    try:
        yield
    except BaseException:
        _remove(paths)
        raise
    finally:
        _provisional.remove(paths)


def remove_provisional() -> None:
    """For a process that is about to leave without unwinding its stack."""
    for paths in _provisional[::-1]:
        _remove(paths)


def remove_partial_files(path: Path) -> None:
    """Those that a process left when it was killed within `replacing`."""
    path = path.resolve()
    for partial in path.parent.glob(f".{glob.escape(path.name[:100])}.{'[0-9a-f]' * 8}.partial"):
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a virus scanner, an indexer or a reader holds either file."""
    for pause in _PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _HELD_OPEN:
                raise
        time.sleep(pause)
    return os.replace(source, target)


def _remove(paths: tuple[Path, ...]) -> None:
    for path in reversed(paths):
        with suppress(OSError):
            (path.rmdir if path.is_dir() else path.unlink)()
