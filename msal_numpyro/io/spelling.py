"""Define how numbers and missing values are written, in patterns for both `re` and Arrow."""

import re
from collections.abc import Sequence
from functools import lru_cache

# Spreadsheets, R, pandas, SAS and databases write these for a missing value, in any case.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "(null)"}
    | {"#n/a", "#na", "\\n", "?", ".", "..", "...", "-", "--", "---", "–", "—"}
)
INFINITY = "[+-]?(?i:inf|infinity)"
# Spaces of several widths and apostrophes may group thousands under either decimal mark.
GROUP_MARKS = " \u00a0\u2009\u202f'’"
OTHER_MARK = {".": ",", ",": "."}
# A float64 holds every whole number up to this one exactly.
MAX_EXACT_INTEGER = 2**53


def _number_pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, whose thousands may be grouped."""
    group = f"[{OTHER_MARK[decimal]}{GROUP_MARKS}]"
    thousands = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    # Indian English groups digits in pairs before the last three, as in 12,34,567.
    lakhs = f"|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}" if decimal == "." else ""
    fraction = "(?:[.][0-9]*)?" if decimal == "." else "(?:,[0-9]+)?"
    digits = f"(?:[0-9]+|{thousands}{lakhs}){fraction}|[{decimal}][0-9]+"
    return f"[+−-]?(?:{digits})(?:[eE][+−-]?[0-9]+)?|{INFINITY}"


NUMBER = {decimal: _number_pattern(decimal) for decimal in OTHER_MARK}
ANY_NUMBER = "|".join(NUMBER.values())
# This stands before a censored number, as in <0.05.
INEQUALITY = "[<>≤≥]=? *"
UNIT_SIGN = "[%‰$€£¥₹]"
# A unit such as min, °C or mg/dL is one short word. Only Arrow understands this pattern.
UNIT_WORD = r"[\pL°][\pL\pN°/^·.%-]{0,11}"
# Laboratories write n.d., BDL, <LOQ and the like for a value beyond a limit that they do not state.
NOT_DETECTED = r"(?i:n[./]?[dq][.]?|b[dq]l|bl[dq]|not detected|[<>]? *[ul]?lo[dq]|[<>] *[mr]?d?l)"
_MEASUREMENT = re.compile(
    rf"(?:{INEQUALITY})?(?:-?{UNIT_SIGN}\s?)?(?:{ANY_NUMBER})(?:\s?{UNIT_SIGN})?"
)


@lru_cache(4096)  # Finding the layout asks about the same cells many times.
def is_number(cell: str) -> bool:
    """Return whether a cell is a number, perhaps with a sign such as % or <."""
    return _MEASUREMENT.fullmatch(cell.strip().strip("'")) is not None


def is_word(cell: str) -> bool:
    """Return whether a cell is neither a number nor a missing value."""
    return cell.strip().strip("'").lower() not in MISSING and not is_number(cell)


# A message lists this many items, which fill about one line.
_MAX_SHOWN = 12


def abridged(items: Sequence[object]) -> str:
    """List the first few items for a message."""
    return ", ".join(map(str, items[:_MAX_SHOWN])) + (", ..." if len(items) > _MAX_SHOWN else "")


def as_float(text: str) -> float | None:
    """Return the value of a number that is written with a decimal point, or else None."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return None


def shorten(text: str) -> str:
    """Quote a cell or a line for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
