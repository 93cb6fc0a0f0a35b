"""Read the keywords of an FCS file, which say how its events are stored and what they mean.

An FCS file has a header of byte offsets, a TEXT segment of keywords and values, and a DATA segment
of events. In the name of a keyword such as $PnB, n is the number of a channel, counted from 1.
"""

import math
import re

from msal_numpyro.errors import InputError
from msal_numpyro.io.spelling import MISSING, shorten

# The standard gives the header ten bytes for the version, and then six offsets of eight digits.
HEADER_BYTES = 58


class Keywords(dict[str, str]):
    """Values by keyword in upper case. A keyword with an empty value counts as absent."""

    def required(self, keyword: str) -> str:
        if keyword not in self:
            raise InputError(
                f"the FCS file lacks the keyword {keyword}, without which its events cannot be "
                "decoded. Export it again."
            )
        return self[keyword]

    def numbers(self, keyword: str, count: int) -> list[float]:
        """Return the keyword's comma-separated numbers, or zeros if it is absent."""
        text = self.get(keyword, "")
        if text.lower() in MISSING:
            return [0.0] * count
        if text.count(",") == 2 * count - 1:  # Some programs write the locale's decimal comma.
            text = re.sub(r"(\d+),(\d+)", r"\1.\2", text)
        try:
            values = [float(field) for field in text.split(",")]
        except ValueError:
            values = []
        if count == 2 and values == [0]:  # A linear channel's "0,0" is sometimes cut to "0".
            values *= 2
        if len(values) != count or not all(0 <= value < math.inf for value in values):
            raise InputError(
                f"the FCS keyword {keyword} is {shorten(self[keyword])}, where {count} number(s) "
                "from 0 up belong. Export the file again."
            )
        return values

    def number(self, keyword: str) -> float:
        """Return the keyword's number, or 0 if it is absent."""
        return self.numbers(keyword, 1)[0]

    def optional_number(self, keyword: str) -> float:
        """Return the number of a keyword that the reader can do without, or 0 if it is invalid."""
        try:
            return self.number(keyword)
        except InputError:
            return 0

    def required_count(self, keyword: str) -> int:
        if (count := int(self.number(keyword))) < 1:
            raise InputError(
                f"the FCS keyword {keyword} is {self.required(keyword)!r}, where a number from 1 "
                "up belongs. Export the file again."
            )
        return count


def header_offsets(content: bytes) -> list[int]:
    """Return the first and last byte of TEXT, then those of DATA, with 0 for any not stated."""
    fields = (content[start : start + 8].strip(b" \0") for start in (10, 18, 26, 34))
    return [int(field) if field.isdigit() else 0 for field in fields]


def truncation_error(content: bytes, needed: int) -> InputError:
    return InputError(
        f"the FCS file is truncated: it has {len(content):,} bytes, and needs at least "
        f"{needed:,}. Copy or export it again."
    )


def read_keywords(content: bytes) -> Keywords:
    """Return the keywords of the TEXT segment, and of the supplemental one if there is one."""
    start, end, *_ = header_offsets(content)
    if len(content) < (needed := max(end, HEADER_BYTES + 1)):
        raise truncation_error(content, needed)
    if not 0 < start < end:
        raise InputError("the FCS file is damaged: its header locates no keywords. Copy it again.")
    delimiter = content[start : start + 1]
    primary = _parse_segment(content[start : end + 1], delimiter)
    start = int(primary.optional_number("$BEGINSTEXT"))
    end = int(primary.optional_number("$ENDSTEXT"))
    supplement = _parse_segment(content[start : end + 1] if start else b"", delimiter)
    return Keywords(supplement | primary)


def _parse_segment(segment: bytes, delimiter: bytes) -> Keywords:
    """Split a segment of the form /keyword/value/keyword/value/.

    The standard doubles a delimiter that is part of a value, and forbids empty values. Instruments
    write them all the same, so two delimiters straight after a keyword are an empty value. Some
    also fail to double a delimiter, which would swap all later keywords with their values. To
    prevent that, a field that looks like a standard keyword, such as $P1G, is never a value.
    """
    mark = re.escape(delimiter)
    standard_keyword = rb" *\$[A-Za-z][A-Za-z0-9]*+ *%b" % mark
    keyword = rb"(?<![^%b])([^%b]++)%b(?!%b)" % (mark, mark, mark, standard_keyword)
    value = rb"((?:[^%b]|%b%b(?!%b))*+)" % (mark, mark, mark, standard_keyword)
    pairs = (
        (_decode(name).upper(), _decode(text.replace(2 * delimiter, delimiter)))
        for name, text in re.findall(keyword + value, segment)
    )
    return Keywords((name, text) for name, text in pairs if text)


def _decode(field: bytes) -> str:
    """Decode UTF-8, which FCS 3.1 prescribes, or else the Latin-1 of older instruments."""
    try:
        text = field.decode()
    except UnicodeDecodeError:
        text = field.decode("latin-1")
    return text.strip("\0 \t\r\n")
