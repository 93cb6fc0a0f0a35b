"""Turn the bytes of a text file into UTF-8.

No library detects the encoding here, since a guess from the letters can misread valid UTF-8.
charset-normalizer, limited to Unicode and Windows-1252, does so for a short table of symbols.
chardet takes UTF-8 with one damaged byte for Windows-1252, and so garbles all its accents.
"""

import json
from collections.abc import Callable

from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option

_ADVICE = Message(
    "give its encoding, such as ", Option("encoding", "cp1250"), ", or save it as UTF-8."
)


def as_utf8(content: bytes, encoding: str | None, say: Callable[[str], None]) -> bytes:
    """Decode any form of Unicode, or else by `encoding`, or else as Excel's Windows-1252."""
    unicode = json.detect_encoding(content)
    codec = (encoding or unicode) if unicode == "utf-8" else unicode
    try:
        text = content.decode(codec)
    except UnicodeDecodeError:
        decoded = content.decode(codec, "replace")
        line = _line_of("\ufffd", decoded)
        # A file in which most letters beyond ASCII do decode is damaged, and not Windows-1252.
        n_beyond_ascii = len(decoded) - len(decoded.encode("ascii", "ignore"))
        is_damaged = n_beyond_ascii > 2 * decoded.count("\ufffd")
        text = content.decode("cp1252", "replace")
        if encoding or codec != "utf-8" or is_damaged or "\ufffd" in text:
            advice = _ADVICE if unicode == "utf-8" else "or export the file again."
            raise InputError(
                f"line {line} is not valid {codec}. If it is text, correct it, ", advice
            ) from None
        assumed = f"line {line} is not UTF-8, so the encoding Windows-1252 was assumed."
        say(Message(assumed, " If that is wrong, ", _ADVICE))
    except (LookupError, ValueError):
        raise InputError(
            Option("encoding", encoding),
            ' is not a known text encoding. Use a name such as "cp1252".',
        ) from None
    if "\0" in text:
        line = _line_of("\0", text)
        raise InputError(f"line {line} holds a NUL byte, so the file is damaged or is no text.")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").encode()


def _line_of(character: str, text: str) -> int:
    return len((text.partition(character)[0] + ".").encode().splitlines())
