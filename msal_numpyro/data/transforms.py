"""Transform columns by the logarithm or by arcsinh.

A fit keeps its table in the user's units. Only the mixture lives on the transformed scale, so
everything that passes between the two goes through a `Transform`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option, RowNumber

# A function that all of more columns than this share is described without their names.
_MAX_NAMES_LISTED = 16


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
        """Return the rows as a mixture takes them: transformed, and less any shift."""
        rows = self._image(rows)
        return rows if rows.shift is None else rows._replace(x=rows.x - rows.shift)

    def _image(self, rows: Observed) -> Observed:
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
