"""Turn the bytes of a text file into a string."""

import codecs
import re

from msal_numpyro.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
SAMPLE_BYTES = 4096
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")


def decode(content: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8 or unmarked UTF-16."""
    marked = (codec for mark, codec in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    codec = next(marked, None) or encoding or _unmarked_codec(content[:SAMPLE_BYTES])
    try:
        text = content.decode(codec)
    except UnicodeDecodeError as error:
        _reject_binary(content[:SAMPLE_BYTES].decode(codec, "replace"))
        before = content[: error.start].decode(codec, "replace")
        nearby = content[max(error.start - 12, 0) : error.end + 12].decode("cp1252", "replace")
        raise InputError(
            f"line {_last_line_number(before)} is not valid {codec} (byte "
            f"0x{content[error.start]:02x}), and code pages cannot be told apart. Pass the "
            f'file\'s encoding, such as encoding="cp1252" (Western Windows, which gives '
            f'{nearby!r}), "cp1250" or "cp1251", or save it as UTF-8.'
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f'encoding={encoding!r} is not a known text encoding. Use a name such as "cp1252".'
        ) from None
    _reject_binary(text[:SAMPLE_BYTES])
    if "\0" in text:
        line = _last_line_number(text[: text.index("\0")])
        raise InputError(f"line {line} holds a NUL byte, so the file is damaged. Export it again.")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z


def _unmarked_codec(sample: bytes) -> str:
    """In UTF-16, digits and separators leave a zero in every second byte."""
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _reject_binary(sample: str) -> None:
    controls = CONTROL_CHARACTER.findall(sample)
    if len(controls) > len(sample) / 50:
        raise InputError(
            f"the file holds binary data (such as {controls[0]!r}), not a table. "
            "Give a CSV, TSV, xlsx or Parquet file or, if it is text, pass its encoding."
        )


def _last_line_number(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
