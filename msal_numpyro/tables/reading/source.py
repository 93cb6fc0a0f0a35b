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
from typing import Any

import pyarrow as pa

from msal_numpyro.errors import InputError
from msal_numpyro.files import user_path
from msal_numpyro.tables.limits import available_bytes

STANDARD_INPUT, ZIP = "-", b"PK\x03\x04"
COPIES = 4  # of the content that reading holds at once
MOST_SWELLING, ALWAYS_UNPACKED = 200, 100_000_000  # real tables swell 3 to 30 times
UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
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
    room = available_bytes() // COPIES
    content = _read(path, room)
    most = min(room, max(MOST_SWELLING * len(content), ALWAYS_UNPACKED))
    try:
        content = _unpack(content, most)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        raise InputError(f"the compressed file is damaged ({error}). Copy it again.") from error
    for signature, description in UNSUPPORTED.items():
        if content.startswith(signature):
            raise InputError(f"the file is {description}.")
    return content


def _read(name: str, room: int) -> bytes:
    refusal = f"it is larger than the {room / 1e6:,.0f} MB that memory allows. Use fewer rows."
    try:
        if name == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise OSError("nothing is piped to it")
            return _at_most(sys.stdin.buffer, room, refusal)
        path = user_path(name)
        if path.is_dir() or path.is_char_device() or path.is_block_device():
            raise OSError(f"it is a {'directory' if path.is_dir() else 'device'}")
        if path.stat().st_size > room:
            raise InputError(refusal)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _at_most(stream, room, refusal)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no such file. Check the path ({path.absolute()}).") from None
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Give the path of a readable file.") from None


def _unpack(content: bytes, most: int) -> bytes:
    refusal = f"it unpacks to over {most / 1e6:,.0f} MB. If that is right, unpack it first."
    for signature, unpacker in UNPACKERS.items():
        if re.match(signature, content):
            return _at_most(unpacker(io.BytesIO(content)), most, refusal)
    if content.startswith(ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > most:
            raise InputError(refusal)
        if len(names := archive.namelist()) == 1:  # a workbook has several
            return _at_most(archive.open(names[0]), most, refusal)
    return content


def _at_most(stream: Any, most: int, refusal: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**20):
        if content.tell() + len(block) > most:
            raise InputError(refusal)
        content.write(block)
    return content.getvalue()
