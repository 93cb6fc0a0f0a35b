"""Read Weka's ARFF, whose header declares the columns."""

import csv
import re

from msal_numpyro.errors import InputError
from msal_numpyro.io.delimited import Row
from msal_numpyro.io.grid import Grid, distinct, gather

# The first line that is not a % comment starts with @relation.
SIGNATURE = re.compile(rb"(?:\s*+%[^\r\n]*+)*+\s*+@relation\s", re.IGNORECASE)
# The groups are a name in single quotes, in double quotes or in none, and then the type.
ATTRIBUTE = re.compile(r"""@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))\s*(\S.*)""", re.IGNORECASE)


def arff_grid(text: bytes) -> Grid:
    """Return the columns. Those that the header does not declare as numeric are marked as text."""
    names: list[str] = []
    kinds = []
    rows = []
    in_data = False
    for number, line in enumerate((line.decode().strip() for line in text.splitlines()), 1):
        if not in_data:
            in_data = line.lower().startswith("@data")
            if attribute := ATTRIBUTE.match(line):
                names.append(attribute[1] or attribute[2] or attribute[3] or f"x{len(names) + 1}")
                kinds.append(attribute[4].lower())
        elif line.startswith("{") or len(line) > csv.field_size_limit():
            raise InputError(f"line {number} is a sparse or overlong row. Save the table as CSV.")
        elif line and not line.startswith("%"):
            # Either kind of quote is allowed, so take the one that comes first in the row.
            quote = "'" if re.match("[^\"]*'", line) else '"'
            cells = csv.reader([line], quotechar=quote, escapechar="\\", skipinitialspace=True)
            rows.append(Row(number, next(cells)))
    if not names or not rows:
        raise InputError("the ARFF file has no @attribute lines, or no rows after @data.")
    names = distinct(names)
    columns, lines = gather(rows, len(names))
    numeric = ("numeric", "real", "integer")
    texts = {name for name, kind in zip(names, kinds, strict=True) if not kind.startswith(numeric)}
    return Grid(dict(zip(names, columns, strict=True)), lines, texts=frozenset(texts))
