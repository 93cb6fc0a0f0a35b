"""Fetch the bytes of a file or of standard input, and unpack them if they are compressed."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from typing import IO

import pyarrow as pa

from msal_numpyro.data.capacity import available_bytes
from msal_numpyro.errors import InputError
from msal_numpyro.runtime.files import user_path

STANDARD_INPUT = "-"
ZIP_SIGNATURE = b"PK\x03\x04"
# Reading holds about this many copies of the content at once.
COPIES_IN_MEMORY = 4
# Real tables grow 3 to 30 times when unpacked, so a file that grows far more is refused.
MAX_EXPANSION = 200
# This many bytes do no harm, however small the file that they come from.
ALWAYS_UNPACKED = 100_000_000
# Each key is a pattern for the first bytes of a compressed file.
UNPACKERS: dict[bytes, Callable[[IO[bytes]], IO[bytes] | io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\\(\xb5/\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook. Save it as .xlsx or CSV",
    b"%PDF-": "a PDF document. Export the table as CSV",
}


def read_content(path: str) -> bytes:
    """Return the unpacked bytes, and refuse more of them than memory can hold while reading."""
    max_bytes = available_bytes() // COPIES_IN_MEMORY
    content = _read(path, max_bytes)
    max_unpacked = min(max_bytes, max(MAX_EXPANSION * len(content), ALWAYS_UNPACKED))
    try:
        content = _unpack(content, max_unpacked)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        raise InputError(f"the compressed file is damaged ({error}). Copy it again.") from error
    for signature, description in UNSUPPORTED.items():
        if content.startswith(signature):
            raise InputError(f"the file is {description}.")
    return content


def _read(name: str, max_bytes: int) -> bytes:
    refusal = f"it is larger than the {max_bytes / 1e6:,.0f} MB that memory allows. Use fewer rows."
    try:
        if name == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise OSError("nothing is piped to it")
            return _read_up_to(sys.stdin.buffer, max_bytes, refusal)
        path = user_path(name)
        if path.is_dir() or path.is_char_device() or path.is_block_device():
            raise OSError(f"it is a {'directory' if path.is_dir() else 'device'}")
        if path.stat().st_size > max_bytes:
            raise InputError(refusal)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _read_up_to(stream, max_bytes, refusal)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no such file. Check the path ({path.absolute()}).") from None
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Give the path of a readable file.") from None


def _unpack(content: bytes, max_bytes: int) -> bytes:
    refusal = f"it unpacks to over {max_bytes / 1e6:,.0f} MB. If that is right, unpack it first."
    for signature, unpacker in UNPACKERS.items():
        if re.match(signature, content):
            return _read_up_to(unpacker(io.BytesIO(content)), max_bytes, refusal)
    if content.startswith(ZIP_SIGNATURE):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise InputError(refusal)
        if len(names := archive.namelist()) == 1:  # A workbook is a zip of several files.
            return _read_up_to(archive.open(names[0]), max_bytes, refusal)
    return content


def _read_up_to(stream: IO[bytes] | io.BufferedIOBase, max_bytes: int, refusal: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**20):
        if content.tell() + len(block) > max_bytes:
            raise InputError(refusal)
        content.write(block)
    return content.getvalue()
