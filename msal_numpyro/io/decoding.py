"""Turn the bytes of a text file into UTF-8."""

from collections.abc import Callable

import chardet

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option

# Excel saves text so in western countries. Other code pages cannot be told from a few letters.
_WINDOWS = "Windows-1252"
# The first bytes of a file show these forms of Unicode, so they overrule a given encoding.
_EVIDENT = ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "utf-32-be", "utf-32-le")
_ADVICE = Message(
    "give its encoding, such as ", Option("encoding", "cp1250"), ", or save it as UTF-8."
)


def as_utf8(content: bytes, encoding: str | None, say: Callable[[str], None]) -> bytes:
    """Decode any form of Unicode or Windows-1252, or else the given `encoding`."""
    candidates = ["ascii", "utf-8", *_EVIDENT, _WINDOWS]
    detected = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=candidates)
    codec = detected["encoding"] or "utf-8"
    codec = codec if codec.lower() in _EVIDENT else encoding or codec
    try:
        text = content.decode(codec)
    except UnicodeDecodeError:
        line = _line_of("\ufffd", content.decode(codec, "replace"))
        raise InputError(
            f"line {line} is not valid {codec}. If it is text, correct it, ", _ADVICE
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            Option("encoding", encoding),
            ' is not a known text encoding. Use a name such as "cp1252".',
        ) from None
    if codec == _WINDOWS and not encoding:
        line = _line_of("\ufffd", content.decode("utf-8", "replace"))
        assumed = f"line {line} is not UTF-8, so the encoding {_WINDOWS} was assumed."
        say(Message(assumed, " If that is wrong, ", _ADVICE))
    if "\0" in text:
        line = _line_of("\0", text)
        raise InputError(f"line {line} holds a NUL byte, so the file is damaged or is no text.")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").encode()


def _line_of(character: str, text: str) -> int:
    return len((text.partition(character)[0] + ".").encode().splitlines())
