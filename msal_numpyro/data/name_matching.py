"""Match the names of groups as a user gives them later with those that were fitted."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import count

import pandas as pd

from msal_numpyro.data.known_labels import Label, plain_label

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_FILE_SUFFIX = re.compile(r"\.(fcs|lmd|csv|tsv|txt|xlsx|parquet|arff)(\.(gz|bz2|xz|zip))?$")


def positions_among(given: Sequence[object], names: Sequence[Label]) -> list[int]:
    """Return the position in `names` of each given name, or -1 if it has none.

    A number is the same name as its digits in text, and a date is the same in any type.
    """
    exact = {name: position for position, name in enumerate(names)}
    by_text = {_as_text(name): position for position, name in enumerate(names)}
    return [exact.get(plain_label(name), by_text.get(_as_text(name), -1)) for name in given]


def near_match(
    given: object, names: Sequence[Label], meaning: Mapping[Label, Label] | None = None
) -> Label | None:
    """Return a name that is the same but for how it was typed, unless that leaves a choice.

    Several names may have one `meaning`, as a file's do with and without its suffix.
    """
    matches = {
        (meaning or {}).get(name, name): name
        for name in names
        if simplified(name) == simplified(given)
    }
    return matches.popitem()[1] if len(matches) == 1 else None


def simplified(name: object) -> str | float:
    """Return a name without its case, spaces, leading zeros, file suffix or form of accents."""
    text = unicodedata.normalize("NFKC", _as_text(name)).casefold().strip()
    text = _FILE_SUFFIX.sub("", text)
    return float(text) if is_numeral(text) else re.sub(r"(?<![\d.])0+(?=\d)|\s", "", text)


def is_numeral(name: object) -> bool:
    """Return whether a name is a plain decimal number, in text or not."""
    return re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", str(name)) is not None


def _as_text(name: object) -> str:
    text = str(plain_label(name))
    if _DATE.fullmatch(text):
        with suppress(ValueError):
            return str(plain_label(pd.Timestamp(text)))
    return text


def storable(name: object) -> str:
    """Return a name as NetCDF can hold it, with no null character and no lone surrogate."""
    return str(name).replace("\0", "\\0").encode(errors="backslashreplace").decode()


def unused_prefix(names: Collection[str], taken: Collection[object]) -> str:
    """Return what to put before the names of new columns, so that none of them is taken."""
    prefixes = ("msal_" * repeats for repeats in count())
    return next(one for one in prefixes if not any(one + name in taken for name in names))
