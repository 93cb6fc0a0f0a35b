"""Interpret a user's path, and write a file so that it holds its old content or all of the new."""

import glob
import os
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msal_numpyro.errors import InputError

# Windows gives these codes (access denied, sharing violation and lock violation) while another
# program has the file open.
_HELD_OPEN = (5, 32, 33)
# The seconds between attempts add up to about three, which is time for a virus scanner to finish.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
# The usual file systems allow a name this many bytes.
MAX_NAME_BYTES = 255
# This many characters of four bytes each leave room for a suffix.
_MAX_NAME_CHARACTERS = 58

# A thread holds this lock while it renames a set of files, so that no cleanup runs in between.
cleanup_lock = threading.RLock()
_pending_cleanups: list[Callable[[], object]] = []


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand a leading `~` as a shell would. Every path from the user passes through here.

    As in a shell, `./~` and a name such as `~draft.csv` are taken literally. Expanding the
    result again does not change it, so the path that is checked is the path that is written.
    """
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or "\0" in text:
        raise InputError(f"{path!r:.80} is not a file's name. Give a string or a Path.")
    expanded = Path(os.path.expanduser(text))
    return expanded.absolute() if str(expanded).startswith("~") else expanded


def expanded(paths: Iterable[str]) -> list[str]:
    """Replace each pattern such as `*.fcs` by its files, since some shells leave that undone."""
    found = []
    for path in paths:
        matches = [] if os.path.lexists(path) else sorted(glob.glob(path))
        found += matches or [path]
    return found


def real_path(path: Path) -> Path:
    """Follow links and `..`. Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def path_from(folder: Path, path: str | Path) -> str:
    """Return the way from a folder to a file, whose own name is kept even if it is a link."""
    start = real_path(folder)
    file = real_path(Path(path).parent) / Path(path).name
    return Path(os.path.relpath(file, start) if file.drive == start.drive else file).as_posix()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move its file onto `path` if the block succeeds."""
    path = real_path(user_path(path))
    if os.path.lexists(path) and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a directory or a device. Give a file's name.")
    temporary = path.with_name(_partial_name(path, secrets.token_hex(4)))
    with cleanup_on_failure(temporary.unlink):
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror} ({path.parent}).") from None
        try:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            if path.exists():
                shutil.copymode(path, temporary)
            move(temporary, path)
        except OSError as error:
            # The message should name the user's file, and not the temporary one.
            if error.errno is not None:
                error.filename = str(path)
            raise


@contextmanager
def cleanup_on_failure(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call `cleanup` if the block fails, or if the process has to exit in the middle of it."""
    _pending_cleanups.append(cleanup)
    try:
        yield
    except BaseException:
        with cleanup_lock, suppress(OSError):
            cleanup()
        raise
    finally:
        _pending_cleanups.remove(cleanup)


def clean_up_before_exit() -> None:
    """Run the pending cleanups, for a process that will exit without unwinding its stack."""
    # The lock is never released, so no other thread can start renaming before the exit.
    cleanup_lock.acquire()
    for cleanup in _pending_cleanups[::-1]:
        with suppress(OSError):
            cleanup()


def remove_partial_files(path: Path) -> None:
    """Remove the temporary files that a process left when it was killed while replacing `path`."""
    path = real_path(path)
    # No name holds a NUL, so one can stand for the random token while the rest is escaped.
    pattern = glob.escape(_partial_name(path, "\0")).replace("\0", "[0-9a-f]" * 8)
    for partial in path.parent.glob(pattern):
        partial.unlink(missing_ok=True)


def move(source: Path, target: Path) -> None:
    """Rename a file in one step, trying again while Windows reports that it is held open."""
    for pause in _PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _HELD_OPEN:
                raise
        time.sleep(pause)
    return os.replace(source, target)


def _partial_name(path: Path, token: str) -> str:
    return f".{path.name[:_MAX_NAME_CHARACTERS]}.{token}.partial"
