"""Turn the bytes of a text file into UTF-8."""

import codecs
import re
from collections.abc import Callable

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Message, Option

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# This much of a file is enough to tell text from binary data, and UTF-16 from UTF-8.
SAMPLE_BYTES = 4096
# Text has almost no control characters, whereas 8% of random bytes are such characters.
MAX_CONTROL_FRACTION = 0.02


def as_utf8(content: bytes, encoding: str | None, say: Callable[[str], None]) -> bytes:
    """Decode by the byte-order mark, else by `encoding`, else as Unicode or Windows-1252."""
    marked = (codec for mark, codec in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    stated = next(marked, None) or encoding
    codec = stated or _unmarked_codec(content[:SAMPLE_BYTES])
    try:
        controls = re.findall("[\0-\b\x0e-\x19]", content[:SAMPLE_BYTES].decode(codec, "replace"))
        if not (codec == "utf-8" and content.isascii()):
            content = content.decode(codec).lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        _reject_binary(controls, content)
        line = _last_line_number(content[: error.start].decode(codec, "replace").encode())
        advice = Message(
            "pass the file's own, such as ", Option("encoding", "cp1250"), ", or save it as UTF-8."
        )
        # If most characters beyond ASCII did decode, this is UTF-8 with a fault in it.
        text = content.decode(codec, "replace")
        n_beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        if stated or codec != "utf-8" or n_beyond_ascii > 2 * text.count("\ufffd"):
            raise InputError(f"line {line} is not valid {codec}. Correct it, ", advice) from None
        nearby = content[max(error.start - 12, 0) : error.end + 12].decode("cp1252", "replace")
        content = as_utf8(content, "cp1252", say)
        say(
            Message(
                f"line {line} is not UTF-8, so the encoding Windows-1252 was assumed, which gives "
                f"{nearby!r}. If that is wrong, ",
                advice,
            )
        )
    except (LookupError, ValueError):
        raise InputError(
            Option("encoding", encoding),
            ' is not a known text encoding. Use a name such as "cp1252".',
        ) from None
    _reject_binary(controls, content)
    if b"\0" in content:
        line = _last_line_number(content[: content.index(b"\0")])
        raise InputError(f"line {line} holds a NUL byte, so the file is damaged. Export it again.")
    return content.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z.


def _unmarked_codec(sample: bytes) -> str:
    """Recognise UTF-16 by the zero that digits and separators leave in every second byte."""
    even = sample[::2].count(0)
    odd = sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _reject_binary(controls: list[str], content: bytes) -> None:
    if len(controls) > MAX_CONTROL_FRACTION * min(len(content), SAMPLE_BYTES):
        raise InputError(
            f"the file holds binary data (such as {controls[0]!r}), not a table. "
            "Give a CSV, TSV, xlsx, Parquet or FCS file or, if it is text, pass its encoding."
        )


def _last_line_number(text: bytes) -> int:
    """Return the number of the line on which the byte after this text would stand."""
    return len((text + b".").splitlines())
