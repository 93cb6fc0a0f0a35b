"""Identify the code that this process runs, which an upgrade may since have replaced on disk.

The package imports this module first, and most of its other modules only when they are needed.
"""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def _digest_files() -> dict[str, bytes]:
    """Return a digest of each source file that is on disk now, by its path in the package."""
    digests = {}
    for path in sorted(_PACKAGE.rglob("*.py")):
        with suppress(OSError):
            name = path.relative_to(_PACKAGE).as_posix()
            digests[name] = hashlib.sha256(path.read_bytes()).digest()
    return digests


_DIGESTS_AT_IMPORT = _digest_files()


def source_digest(prefixes: tuple[str, ...] = ("",)) -> str:
    """Return a digest of the files with these path prefixes, as they were at import."""
    return _combine(_DIGESTS_AT_IMPORT, prefixes)


def is_source_unchanged(prefixes: tuple[str, ...]) -> bool:
    """Return whether these files are still as they were at the package's import.

    If they are not, this process may hold a mixture of old and new modules.
    """
    digests = _digest_files()
    return bool(digests) and _combine(digests, prefixes) == source_digest(prefixes)


def library_version(name: str) -> str:
    """Return the version of a library as it was imported, or else as it is installed."""
    from importlib.metadata import version  # This is slow, so the package's import avoids it.

    return getattr(sys.modules.get(name), "__version__", None) or version(name)


def _combine(digests: dict[str, bytes], prefixes: tuple[str, ...]) -> str:
    chosen = [digest for name, digest in digests.items() if name.startswith(prefixes)]
    return hashlib.sha256(b"".join(chosen)).hexdigest()
