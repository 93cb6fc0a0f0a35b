"""Transform columns by the logarithm or by arcsinh, and choose the columns that need it.

A fit keeps its table in the user's units. Only the mixture lives on the transformed scale, so
everything that passes between the two goes through a `Transform`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Option, RowNumber
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.table import column_number

# Over a narrower range than this factor, the logarithm is nearly a straight line.
_MIN_FACTOR = 10
# A column with zeros or negative values must reach this multiple of its noise around zero. Raw
# intensities and counts reach hundreds of times it, and those already transformed about twenty.
_MIN_FACTOR_OVER_NOISE = 50
# The quantiles of fewer values say little about a column's range.
_MIN_VALUES = 10
# A function that all of more columns than this share is described without their names.
_MAX_NAMES_LISTED = 16
_EXAMPLE = 'such as "log", "auto" or {"lead": "log", "CD3": ("arcsinh", 150)}'


@dataclass(frozen=True)
class Identity:
    """A column that is taken as it is. Its subclasses are increasing functions too."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return y

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `forward`."""
        return np.ones_like(x)

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        """Return whether each value is one that the function cannot take."""
        return np.zeros(x.shape, bool)

    def axis_scale(self) -> tuple[str, dict[str, float]]:
        """Return the name and the options of the matplotlib scale that spaces values likewise."""
        return "linear", {}

    def as_argument(self) -> str | tuple[str, float] | None:
        """Return the value that asks for it in `transform=`."""
        return None


@dataclass(frozen=True)
class Log(Identity):
    """The natural logarithm. It takes a value of 0 or less to minus infinity."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x, 0))

    def inverse(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(y)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 1 / x

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        return x <= 0

    def axis_scale(self) -> tuple[str, dict[str, float]]:
        return "log", {}

    def as_argument(self) -> str:
        return "log"

    def __str__(self) -> str:
        return "log"


@dataclass(frozen=True)
class Arcsinh(Identity):
    """`arcsinh(x / cofactor)`, which is linear near zero and logarithmic far from it."""

    cofactor: float

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / self.cofactor)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.cofactor * np.sinh(y)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(x, self.cofactor)

    def axis_scale(self) -> tuple[str, dict[str, float]]:
        return "asinh", {"linear_width": self.cofactor}

    def as_argument(self) -> tuple[str, float]:
        return "arcsinh", self.cofactor

    def __str__(self) -> str:
        return f"arcsinh(x / {self.cofactor:g})"


@dataclass(frozen=True)
class Transform:
    """A function for each of the named columns. Arrays have the columns on their last axis."""

    names: tuple[str, ...]
    columns: tuple[Identity, ...]

    @property
    def changes(self) -> np.ndarray:
        """(p,): whether each column is transformed."""
        return np.array([column != Identity() for column in self.columns])

    @property
    def keeps_sparse(self) -> bool:
        """Whether all the columns have one function, which takes 0 to 0."""
        return len(set(self.columns)) == 1 and self.columns[0] != Log()

    def as_argument(self) -> dict[str, object]:
        """Return the `transform=` that gives it back, which JSON can hold."""
        pairs = zip(self.names, self.columns, strict=True)
        return {name: column.as_argument() for name, column in pairs if column != Identity()}

    def of_columns(self, positions: Sequence[int]) -> "Transform":
        """Return the transform of some of the columns."""
        names = tuple(self.names[j] for j in positions)
        return Transform(names, tuple(self.columns[j] for j in positions))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply("forward", x) if self.changes.any() else x

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return self._apply("inverse", y) if self.changes.any() else y

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self._apply("slope", x)

    def check(self, x: np.ndarray) -> None:
        """Refuse rows with a cell that its column's function cannot take."""
        if self.changes.any() and (outside := self._apply("is_outside", x)).any():
            row, column = np.argwhere(outside)[0]
            name = self.names[column]
            raise InputError(
                f"Column {name!r} has {x[row, column]:g} ",
                RowNumber(int(row), within=True),
                ", which has no logarithm. If it is below a limit of detection, give that positive "
                "limit in ",
                Option("limits", written=""),
                ". Otherwise fit with ",
                Option("transform", {name: "arcsinh"}),
                ", which takes any value.",
            )

    def of_rows(self, rows: Observed) -> Observed:
        """Return the rows on the transformed scale, where each cell's interval is the image."""
        if not self.changes.any():
            return rows
        x = rows.edges()
        if rows.resolution is None:
            return rows._replace(x=self.forward(x))
        half = np.where(np.isnan(rows.uncensored()), 0, rows.resolution / 2)
        high = self.forward(x + half)
        low = self.forward(x - half)
        # An interval that reaches zero has no lower end on the log scale, and one that misses zero
        # by a rounding error has a meaningless one. So none reaches below half of its value.
        is_log = np.isinf(self.forward(np.zeros(x.shape[1])))
        low = np.where(is_log, np.maximum(low, self.forward(x / 2)), low)
        return rows._replace(x=(low + high) / 2, resolution=np.nan_to_num(high - low))

    def log_jacobian(self, rows: Observed) -> np.ndarray:
        """Return (n,): what takes each row's log density from the transformed scale to the user's.

        A missing or a censored cell has a probability, which is the same on both scales.
        """
        if not self.changes.any():
            return np.zeros(len(rows.x))
        return np.nansum(np.log(self.slope(rows.uncensored())), 1)

    def __str__(self) -> str:
        by_function: dict[Identity, list[str]] = {}
        for name, column in zip(self.names, self.columns, strict=True):
            if column != Identity():
                by_function.setdefault(column, []).append(name)
        if len(self.names) > _MAX_NAMES_LISTED and len(set(self.columns)) == len(by_function) == 1:
            return f"{self.columns[0]} of every column"
        return "; ".join(f"{one} of {', '.join(names)}" for one, names in by_function.items())

    def _apply(self, method: str, x: np.ndarray) -> np.ndarray:
        parts = [getattr(column, method)(x[..., j]) for j, column in enumerate(self.columns)]
        return np.stack(parts, -1)


def read_transform(
    given: object, names: Sequence[str], sample: np.ndarray, lowest: np.ndarray
) -> Transform:
    """Check `transform=`, and settle what it leaves open.

    That takes a `sample` of the rows, (m, p), and the `lowest` value of each whole column.
    """
    choices: list[object] = [given] * len(names)
    if isinstance(given, Mapping):
        choices = [None] * len(names)
        positions = {name: j for j, name in enumerate(names)}
        for key, choice in given.items():
            choices[positions.get(key) or column_number(key, tuple(names), "transform")] = choice
    return Transform(tuple(names), tuple(map(_function, choices, sample.T, lowest)))


def stated_transform(given: object, names: Sequence[str]) -> Transform:
    """Invert `Transform.as_argument`, which leaves nothing open and so needs no rows."""
    blank = np.empty((1, len(names)))
    return read_transform(given, names, blank, blank[0])


def in_one_unit(transform: Transform) -> Transform:
    """If most columns take an arcsinh, as raw intensities do, give all columns the same one."""
    cofactors = [one.cofactor for one in transform.columns if isinstance(one, Arcsinh)]
    if 2 * len(cofactors) <= len(transform.names):
        return transform
    common = Arcsinh(sorted(cofactors)[len(cofactors) // 2])
    return Transform(transform.names, (common,) * len(transform.names))


def _function(choice: object, column: np.ndarray, lowest: float) -> Identity:
    match choice:
        case None:
            return Identity()
        case str("log"):
            return Log()
        case str("auto"):
            return _suitable(column[~np.isnan(column)], lowest)
        case str("arcsinh"):
            return Arcsinh(_noise_around_zero(column[~np.isnan(column)]))
        case [str("arcsinh"), Real() as cofactor] if 0 < float(cofactor) < np.inf:
            return Arcsinh(float(cofactor))
    raise InputError(
        Option("transform"),
        f' must be "auto", "log", "arcsinh", ("arcsinh", a positive cofactor) or None, for all '
        f"columns or by column, {_EXAMPLE}; got {choice!r:.60}.",
    )


def _suitable(values: np.ndarray, lowest: float) -> Identity:
    """Transform a column whose central 95% spans decades, if that makes it less skewed."""
    if len(values) < _MIN_VALUES:
        return Identity()
    low, high = np.quantile(values, [0.025, 0.975])
    function: Identity = Log()
    needed = _MIN_FACTOR * low
    if lowest <= 0:
        noise = _noise_around_zero(values)
        function = Arcsinh(noise)
        needed = max(needed, _MIN_FACTOR_OVER_NOISE * noise)
    if high < needed:
        return Identity()
    # The extremes are clipped, so that one mistyped cell does not decide.
    central = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    is_better = abs(_skewness(function.forward(central))) < abs(_skewness(central))
    return function if is_better else Identity()


def _noise_around_zero(values: np.ndarray) -> float:
    """Return the size of the small positive values or of the negative ones, whichever is larger."""
    small = np.quantile(values[values > 0], 0.1) if (values > 0).any() else 0
    negative = np.quantile(-values[values < 0], 0.95) if (values < 0).any() else 0
    # Two digits are plenty, and can be typed again.
    return float(f"{max(small, negative):.2g}") or 1.0


def _skewness(values: np.ndarray) -> float:
    gap = values - values.mean()
    gap /= np.abs(gap).max() or 1
    return float(np.mean(gap**3) / max(np.mean(gap**2) ** 1.5, np.finfo(float).tiny))
