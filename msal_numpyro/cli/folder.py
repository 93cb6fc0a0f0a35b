"""Replace the files of one fit by those of another, in a directory that may hold other things.

The directory itself is never renamed, since it may be the working directory, a mount point or
the home of the user's own files. Instead:

1. The new files are written to `new`, inside a hidden staging directory. A failure here changes
   nothing that the user can see.
2. The staging directory is renamed to `.msal-swap`, which only one process can hold at a time.
3. The earlier files are moved into its `old`, which is then renamed to `replaced`.
4. The new files are moved into place.

So the files of two fits are never side by side. If steps 3 and 4 are cut short, `_settle` moves
the earlier files back while `old` exists, and otherwise moves the rest of the new ones in.
"""

import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from msal_numpyro.errors import InputError
from msal_numpyro.files import cleanup_lock, cleanup_on_failure, move

# This file is the first to leave and the last to arrive, so where it is, the fit is complete.
FIT_FILE = "fit.nc"
_SWAP = ".msal-swap"
_STAGING = ".msal-{}.partial"
# A swap is a few renames. One that lasts this long belongs to a process that was killed.
_MAX_SWAP_SECONDS = 5.0


@contextmanager
def writable(directory: Path) -> Iterator[None]:
    """Make the directory and check that it is writable. A failure removes it if new and empty."""
    with ExitStack() as stack:
        for path in (*reversed(directory.parents), directory):
            if not os.path.lexists(path):
                stack.enter_context(cleanup_on_failure(path.rmdir))
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError as error:
            raise InputError(f"Cannot write in {directory}: {error.strerror}.") from None
        yield


@contextmanager
def replacing_fit(directory: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty directory, whose files replace the earlier fit's if the block succeeds.

    `names` lists every file that a fit may have, starting with `FIT_FILE`. An earlier fit's files
    that this one lacks are removed, so that they cannot be mistaken for this one's.
    """
    recover(directory)
    token = secrets.token_hex(4)
    staging = directory / _STAGING.format(token)
    swap = directory / _SWAP

    def finish() -> None:
        # The token shows whether the swap directory is this process's own, and not another's.
        if (swap / token).exists():
            _settle(directory)
        shutil.rmtree(staging, ignore_errors=True)

    with cleanup_on_failure(finish):
        try:
            for name in (token, "new", "old"):
                (staging / name).mkdir(parents=True)
            yield staging / "new"
            with cleanup_lock:
                move(staging, swap)
                _move_earlier_fit_out(directory, names)
        except OSError as error:
            raise OSError(
                f"Cannot write the results in {directory}: {error.strerror or error}. "
                "Nothing there was changed."
            ) from error
        with cleanup_lock:
            finish()


def recover(directory: Path) -> None:
    """Complete or undo a swap that a killed process left in the directory."""
    deadline = time.monotonic() + _MAX_SWAP_SECONDS
    while os.path.isdir(directory / _SWAP):
        if time.monotonic() >= deadline:
            _settle(directory)
        else:
            time.sleep(_MAX_SWAP_SECONDS / 100)


def _move_earlier_fit_out(directory: Path, names: Sequence[str]) -> None:
    swap = directory / _SWAP
    # Where there is no earlier fit, a file that this fit does not write is the user's own.
    holds_a_fit = os.path.lexists(directory / FIT_FILE)
    for name in names:
        earlier = directory / name
        new = swap / "new" / name
        if earlier.is_file() and new.exists():
            shutil.copymode(earlier, new)
        if os.path.lexists(earlier) and (holds_a_fit or new.exists()):
            move(earlier, swap / "old" / name)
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
