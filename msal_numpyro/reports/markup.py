"""Pieces of HTML. Every text passes through `escaped`, so a user's names stay text."""

import html
from collections.abc import Iterable

import pandas as pd

from msal_numpyro.reports.printed_fit import Description

# A notebook has its own colours, light or dark, so these rules set only a border and a tint.
_WARNING_STYLE = "border-left:4px solid #D55E00;background:#D55E001a;padding:.5em .8em"
# These classes keep a notebook from taking the text between two dollar signs for mathematics.
_PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


def escaped(text: object) -> str:
    """Return the text as HTML, with any character that UTF-8 cannot hold spelled out."""
    return html.escape(str(text).encode(errors="backslashreplace").decode())


def element(tag: str, text: object) -> str:
    """Return an element that holds only this text."""
    return f"<{tag}>{escaped(text)}</{tag}>"


def bullets(lines: Iterable[str]) -> str:
    """Return a list with an item for each line."""
    return f"<ul>{''.join(element('li', line) for line in lines)}</ul>"


def warnings(messages: Iterable[str]) -> str:
    """Return each message in a box of its own."""
    return "".join(f'<p style="{_WARNING_STYLE}">{escaped(text)}</p>' for text in messages)


def folded(title: str, content: str) -> str:
    """Return HTML that is shown once its title is clicked."""
    return f"<details>{element('summary', title)}{content}</details>"


def row_name(label: object) -> str:
    """Return the label of a frame's row, which may have several levels."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def table(frame: pd.DataFrame) -> str:
    """Return a frame as a table, with its index as the rows' headings."""
    corner = ", ".join(filter(None, frame.index.names)) or frame.columns.name or ""
    rows = ["".join(element("th", name) for name in (corner, *frame.columns))]
    for name, cells in zip(frame.index, frame.itertuples(index=False), strict=True):
        rows.append(element("th", row_name(name)) + "".join(element("td", cell) for cell in cells))
    head, *body = (f"<tr>{row}</tr>" for row in rows)
    content = f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    return f'<div style="overflow-x:auto">{content}</div>'


def overview(description: Description) -> str:
    """Return what would be printed, for a notebook."""
    title, lines, estimates, problems = description
    parts = f"<p>{element('b', title)}</p>", warnings(problems), bullets(lines), table(estimates)
    return f'<div class="{_PLAIN_TEXT}">{"".join(parts)}</div>'
