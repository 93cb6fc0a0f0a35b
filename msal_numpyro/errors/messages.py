"""Text for the user that keeps the arguments and the rows that it names as data.

The library says `n_components` and "row 3 (counted from 0)" where the command must say
`--components` and "line 5". A message is therefore built from parts, which the library and the
command each turn into text in their own way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Option:
    """An argument of the library, as a message names it.

    Attributes:
        name: the argument's name.
        value: the value to give it, or `...` to name the argument alone.
        written: the text after the equals sign, if that is not simply the value.
    """

    name: str
    value: object = ...
    written: str | None = None

    def __str__(self) -> str:
        if self.written is not None:
            return f"{self.name}={self.written}"
        if self.value is ...:
            return self.name
        plain = isinstance(self.value, str) and self.value.isprintable() and '"' not in self.value
        return f'{self.name}="{self.value}"' if plain else f"{self.name}={self.value!r}"


@dataclass(frozen=True)
class RowNumber:
    """A row of the table, by its position. It reads "row 3", or "in row 3" if `within`."""

    position: int
    within: bool = False

    def __str__(self) -> str:
        text = f"row {self.position} (counted from 0)"
        return f"in {text}" if self.within else text


# A function that gives the text of an option or a row. The library's own is `str`.
Spelling = Callable[[Option | RowNumber], str]


class Message(str):
    """A string in the library's spelling, which remembers the parts that were joined to make it.

    To add to a message, make it a part of another: `+` and f-strings return plain strings.

    >>> message = Message("Lower ", Option("n_components"), ".")
    >>> message, spelled(message, lambda option: "--components")
    ('Lower n_components.', 'Lower --components.')
    """

    parts: tuple[object, ...]

    def __new__(cls, *parts: object) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message


def as_data(text: object) -> list[str | dict[str, object]]:
    """Return a message or an error as a list that JSON can hold, with a dict for each option."""
    if isinstance(text, Option):
        return [{name: value for name, value in vars(text).items() if value is not ...}]
    return [item for part in _parts(text) for item in as_data(part)] or [str(text)]


def spelled(text: object, spelling: Spelling) -> str:
    """Return a message, or that of an error or a warning, with its options and rows respelled."""
    if isinstance(text, Option | RowNumber):
        return spelling(text)
    return "".join(spelled(part, spelling) for part in _parts(text)) or str(text)


def _parts(text: object) -> tuple[object, ...]:
    """Return the parts of a message or of an exception's message. Plain text has none."""
    if isinstance(text, Exception) and text.args:
        text = text.args[0]
    return text.parts if isinstance(text, Message) else ()
