"""How numbers and missing values are written. The patterns suit both `re` and Arrow."""

import re
from collections.abc import Sequence
from functools import lru_cache

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "(null)"}
    | {"#n/a", "#na", "\\n", "?", ".", "..", "...", "-", "--", "---", "–", "—"}
)
INFINITY = "[+-]?(?i:inf|infinity)"
GROUP_MARKS = " \u00a0\u2009\u202f'’"
OTHER_MARK = {".": ",", ",": "."}
LARGEST_EXACT_INTEGER = 2**53


def _number_pattern(decimal: str) -> str:
    group = f"[{OTHER_MARK[decimal]}{GROUP_MARKS}]"
    thousands = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = f"|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}" if decimal == "." else ""
    fraction = "(?:[.][0-9]*)?" if decimal == "." else "(?:,[0-9]+)?"
    digits = f"(?:[0-9]+|{thousands}{lakhs}){fraction}|[{decimal}][0-9]+"
    return f"[+−-]?(?:{digits})(?:[eE][+−-]?[0-9]+)?|{INFINITY}"


NUMBER = {decimal: _number_pattern(decimal) for decimal in OTHER_MARK}
ANY_NUMBER = "|".join(NUMBER.values())
BOUND = "[<>≤≥]=? *"  # before a censored number
UNIT_SIGN = "[%‰$€£¥₹]"
# A unit such as min, °C or mg/dL is one short word. Only Arrow understands this pattern.
UNIT_WORD = r"[\pL°][\pL\pN°/^·.%-]{0,11}"
NOT_DETECTED = r"(?i:n[./]?[dq][.]?|b[dq]l|bl[dq]|not detected|[<>]? *[ul]?lo[dq]|[<>] *[mr]?d?l)"
_MEASUREMENT = re.compile(rf"(?:{BOUND})?(?:-?{UNIT_SIGN}\s?)?(?:{ANY_NUMBER})(?:\s?{UNIT_SIGN})?")


@lru_cache(4096)  # the layout is judged by asking about the same cells many times
def is_number(cell: str) -> bool:
    return _MEASUREMENT.fullmatch(cell.strip().strip("'")) is not None


def is_word(cell: str) -> bool:
    return cell.strip().strip("'").lower() not in MISSING and not is_number(cell)


def abridged(items: Sequence[object], max_shown: int = 12) -> str:
    """List the first few items for a message."""
    return ", ".join(map(str, items[:max_shown])) + (", ..." if len(items) > max_shown else "")


def as_float(text: str) -> float | None:
    """Return the value of a number that is written with a decimal point, or else None."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return None


def shorten(text: str) -> str:
    """Quote a cell or a line for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
