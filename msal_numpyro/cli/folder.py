"""Replace the files of one fit by those of another, in a directory that may hold other things.

The directory itself is never renamed, since it may be the working directory, a mount point or
the home of the user's own files. Instead:

1. The new files are written to `new`, inside a hidden staging directory. A failure here changes
   nothing that the user can see.
2. The staging directory is renamed to `.msal-swap`.
3. The earlier files are moved into its `old`, which is then renamed to `replaced`.
4. The new files are moved into place.

So the files of two fits are never side by side. If steps 3 and 4 are cut short, `_settle` moves
the earlier files back while `old` exists, and otherwise moves the rest of the new ones in. One
command at a time holds the directory, so whatever it finds there is left from one that has ended.
"""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from msal_numpyro.errors import InputError
from msal_numpyro.runtime.files import cleanup_lock, cleanup_on_failure, move

# This file is the first to leave and the last to arrive, so where it is, the fit is complete.
FIT_FILE = "fit.nc"
_SWAP = ".msal-swap"
_STAGING = ".msal-{}.partial"


@contextmanager
def held(directory: Path) -> Iterator[None]:
    """Make the directory and keep other commands out. A failure removes it if new and empty."""
    with ExitStack() as stack:
        for path in (*reversed(directory.parents), directory):
            if not os.path.lexists(path):
                stack.enter_context(cleanup_on_failure(path.rmdir))
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            stack.callback(os.close, _locked(directory))
        except OSError as error:
            if isinstance(error, BlockingIOError | FileExistsError) and directory.is_dir():
                busy = f"Another msal command is writing in {directory}."
                raise InputError(f"{busy} Wait, or give another --out.") from None
            raise InputError(f"Cannot write in {directory}: {error.strerror}.") from None
        if (directory / _SWAP).is_dir():
            _settle(directory)
        yield


def recover(directory: Path) -> None:
    """Complete or undo a swap that a killed process left in the directory."""
    if os.path.isdir(directory / _SWAP):
        with held(directory):
            pass


@contextmanager
def replacing_fit(directory: Path, earlier: Sequence[str]) -> Iterator[Path]:
    """Yield an empty directory, whose files go into the one that is `held` if the block succeeds.

    They replace any of the same names. The `earlier` fit's other files are removed, so that they
    cannot be mistaken for this one's.
    """
    staging = directory / _STAGING.format(secrets.token_hex(4))

    def finish() -> None:
        if (directory / _SWAP).exists():
            _settle(directory)
        shutil.rmtree(staging, ignore_errors=True)

    with cleanup_on_failure(finish):
        try:
            for name in ("new", "old"):
                (staging / name).mkdir(parents=True)
            yield staging / "new"
            with cleanup_lock:
                move(staging, directory / _SWAP)
                _move_earlier_fit_out(directory, earlier)
        except OSError as error:
            raise OSError(
                f"Cannot write the results in {directory}: {error.strerror or error}. "
                "Nothing there was changed."
            ) from error
        with cleanup_lock:
            finish()


def _locked(directory: Path) -> int:
    """Return a file descriptor that locks the directory until it is closed or the process ends."""
    if sys.platform == "win32":
        return os.open(directory / ".msal-lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise
    except OSError:  # Some network file systems have no locks, and must still take results.
        pass
    return descriptor


def _move_earlier_fit_out(directory: Path, earlier: Sequence[str]) -> None:
    swap = directory / _SWAP
    for name in dict.fromkeys([FIT_FILE, *os.listdir(swap / "new"), *earlier]):
        old = directory / name
        new = swap / "new" / name
        if old.is_file() and new.exists():
            shutil.copymode(old, new)
        if os.path.lexists(old):
            move(old, swap / "old" / name)
    move(swap / "old", swap / "replaced")


def _settle(directory: Path) -> None:
    """Leave one whole fit in the directory. This can be repeated if it is itself cut short."""
    swap = directory / _SWAP
    source = swap / "old" if (swap / "old").exists() else swap / "new"
    for path in sorted(source.iterdir(), key=lambda path: path.name == FIT_FILE):
        if not os.path.lexists(directory / path.name):
            move(path, directory / path.name)
    # Killed processes may have left staging directories, which are discarded with this one.
    for abandoned in list(directory.glob(_STAGING.format("[0-9a-f]" * 8))):
        with suppress(OSError):
            move(abandoned, swap / abandoned.name)
    # It is renamed first, because a half-deleted swap would be taken for an unfinished one.
    discarded = directory / _STAGING.format(secrets.token_hex(4))
    with cleanup_on_failure(lambda: shutil.rmtree(discarded)):
        move(swap, discarded)
        shutil.rmtree(discarded, ignore_errors=True)
