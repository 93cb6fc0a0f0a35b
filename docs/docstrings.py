"""Adapt two habits of the docstrings to Griffe, which renders them for the site."""

import re
from typing import Any

import griffe

# An entry such as "seed, num_chains: as in `fit`" describes several names, on one line or more.
_SEVERAL_NAMES = re.compile(r"^    (\w+,\s+)+\w+:", re.MULTILINE)
# An example runs from its first prompt to the next blank line.
_EXAMPLE = re.compile(r"^( *)>>> .*(\n.+)*", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    """Keep several names together, and show an example as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # Griffe would take what follows an ordinary space for a type.
            text = _SEVERAL_NAMES.sub(_joined, obj.docstring.value)
            text = _EXAMPLE.sub(r"\1```text\n\g<0>\n\1```", text)
            obj.docstring.value = text.replace("\nExamples:\n", "\nExample:\n")


def _joined(names: re.Match[str]) -> str:
    return "    " + "\N{NO-BREAK SPACE}".join(names[0].split())
