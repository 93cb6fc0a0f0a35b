"""Check what the caller asked of the reader, and give warnings that name the file."""

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar, cast

import pandas as pd

from msal_numpyro.errors import DataWarning, InputError, warn
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.spelling import abridged, as_float

T = TypeVar("T")


@dataclass
class Request:
    """The arguments of `read_table`, with `name` for the path.

    The command also sets `max_numbers_in_row`, to refuse a very wide table before parsing it, and
    `may_have_units`, for a sheet that never has a row of units below its header. A `spillover`
    matrix has been read and checked.
    """

    name: str
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    sheet: str | int | None = None
    missing: Iterable[str | float] = ()
    keep_lines: Iterable[int] = ()
    compensate: bool = False
    spillover: dict[str, dict[str, float]] | None = None
    arcsinh: float | Mapping[str, float] | None = None
    max_numbers_in_row: float = math.inf
    may_have_units: bool = True

    def __post_init__(self) -> None:
        separator = self.separator
        header = self.header
        if isinstance(self.arcsinh, Mapping | pd.Series):
            self.arcsinh = {str(name): cofactor for name, cofactor in self.arcsinh.items()}
        cofactors = self.arcsinh.values() if isinstance(self.arcsinh, dict) else [self.arcsinh]
        one_character = isinstance(separator, str) and len(separator) == 1
        for name, valid, expected in (
            ("encoding", isinstance(self.encoding, str), 'a name such as "cp1252"'),
            (
                "separator",
                separator in ("whitespace", r"\t")
                or (one_character and separator not in [*'"\r\n']),
                '"whitespace" or one character other than a quote or a line end',
            ),
            ("decimal", self.decimal in (".", ","), '"." or ","'),
            (
                "header",
                header is False or (isinstance(header, int) and header >= 1),
                "True, False or a line number counted from 1",
            ),
            ("sheet", type(self.sheet) in (str, int), "a name or a position counted from 0"),
            ("compensate", isinstance(self.compensate, bool), "True or False"),
            (
                "arcsinh",
                all(map(_is_cofactor, cofactors)),
                'a positive cofactor, such as 150, or one for each channel: {"CD3": 150}',
            ),
        ):
            if (value := getattr(self, name)) is not None and not valid:
                raise InputError(f"{name} must be {expected}, but got {value!r}.")
        self.missing = listed("missing", self.missing, str, Real)
        self.keep_lines = set(listed("keep_lines", self.keep_lines, Real))

    @property
    def missing_marks(self) -> list[str]:
        """The marks in `missing`, as text."""
        return [str(mark).strip() for mark in self.missing]

    @property
    def missing_numbers(self) -> list[float]:
        """The values of those marks in `missing` that are numbers."""
        return [value for value in map(as_float, self.missing_marks) if value is not None]

    @property
    def treatment(self) -> dict[str, Any]:
        """The arguments that change the values, if given, in a form that JSON can hold."""
        arcsinh = self.arcsinh
        if isinstance(arcsinh, Mapping):
            arcsinh = {name: float(cofactor) for name, cofactor in arcsinh.items()}
        found = {
            "missing": self.missing_marks,
            "compensate": self.compensate,
            "spillover": self.spillover,
            "arcsinh": float(arcsinh) if isinstance(arcsinh, Real) else arcsinh,
        }
        return {name: value for name, value in found.items() if value}

    def allow_only(self, kind: str, options: Container[str]) -> None:
        """Refuse any argument about the layout but these `options`, in this kind of file."""
        for name in ("encoding", "separator", "decimal", "header", "sheet"):
            value = getattr(self, name)
            if name not in options and value is not None and value is not True:
                raise InputError(Option(name, value), f" does not apply to {kind}. Leave it out.")

    def say(self, *parts: object) -> None:
        """Give a warning that starts with the file's name."""
        warn(DataWarning(f"{self.name}: ", *parts))

    def skip(self, lines: Iterable[int], what: str) -> list[int]:
        """Return the lines that are not in `keep_lines`, and warn that they are skipped."""
        if skipped := [int(line) for line in lines if line not in self.keep_lines]:
            shown = abridged(skipped)
            self.say(
                f"skipped line(s) {shown}: ",
                what,
                ". If data, pass ",
                Option("keep_lines", skipped, f"[{shown}]"),
                ".",
            )
        return skipped


def _is_cofactor(value: object) -> bool:
    return isinstance(value, Real) and value is not True and 0 < float(value) < 1e300


def listed(name: str, given: Iterable[T], *kinds: type) -> list[T]:
    """Return an argument as a list of values of these types. A single value is accepted too."""
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(value, kinds) for value in values):
        expected = "names" if kinds[0] is str else "numbers"
        raise InputError(f"{name} must be a list of {expected}, but got {given!r}.")
    return cast(list[T], values)
