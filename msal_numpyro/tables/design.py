"""The design of a comparison: each group's condition, pair and covariates, as a matrix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.messages import Message, Option
from msal_numpyro.tables.labels import Label, in_order, plain_label
from msal_numpyro.tables.names import is_numeral, near_match, positions_among


class Design(NamedTuple):
    """What is known of the groups that are compared. Each array has an entry for each of them.

    Attributes:
        groups: their positions among all the groups.
        levels: the conditions, with the reference first.
        condition: each group's position in `levels`.
        pairs: each group's pair, such as its donor, or None.
        covariates: a frame with a column for each covariate.
    """

    groups: np.ndarray
    levels: list[Label]
    condition: np.ndarray
    pairs: pd.Series | None
    covariates: pd.DataFrame

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """The columns that the pairs and each covariate add to the regression, by name."""
        pairs = {} if self.pairs is None else {"the pairs": self.pairs.astype(str)}
        covariates = {f"the covariate {name!r}": x for name, x in self.covariates.items()}
        return {name: _regressors(values) for name, values in (pairs | covariates).items()}

    @property
    def matrix(self) -> np.ndarray:
        """The regressors: first an indicator of each condition but the reference, then the rest.

        The rest are an orthonormal basis, so a covariate that the pairs determine drops out.
        """
        others = np.column_stack([np.ones(len(self.groups)), *self.terms.values()])
        basis = np.linalg.svd(others, full_matrices=False).U[:, : np.linalg.matrix_rank(others)]
        return np.column_stack([np.eye(len(self.levels))[self.condition, 1:], basis])

    def __str__(self) -> str:
        pairs = "unpaired" if self.pairs is None else f"paired by {self.pairs.name or 'pairs'}"
        covariates = ", ".join(map(str, self.covariates))
        adjusted = f", adjusted for {covariates}" if covariates else ""
        return f"{len(self.groups)} samples, {pairs}{adjusted}, against {self.levels[0]}"


def read_design(
    names: Sequence[Label],
    has_rows: np.ndarray,
    conditions: object,
    pairs: object = None,
    covariates: object = None,
    reference: object = None,
) -> Design:
    """Check the arguments of `compare`, for groups with these names.

    A group is left out if it has no condition, or if `has_rows` is false for it.
    """
    stated = _by_group("conditions", conditions, names)
    stated = stated[stated.notna() & has_rows[stated.index]].sort_index()
    levels = _levels(stated, reference)
    condition = np.array([levels.index(plain_label(level)) for level in stated])
    for level, count in zip(levels, np.bincount(condition), strict=True):
        if count < 2:
            raise InputError(
                f"The condition {level!r} has only one sample. Samples differ among themselves, "
                "and however many events one has, it cannot show by how much. Each condition "
                "needs at least two that have rows."
            )

    def of_compared(argument: str, given: object) -> pd.Series:
        values = _by_group(argument, given, names).reindex(stated.index)
        if lacking := [
            names[s] for s in values.index[values.isin([np.inf, -np.inf]) | values.isna()]
        ]:
            raise InputError(f"{argument} has no value for the groups {lacking!s:.200}.")
        return values.infer_objects()

    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(covariates.name or "covariate")
    if not isinstance(covariates, pd.DataFrame | Mapping | None):
        raise InputError(f"covariates must be a frame indexed by group; got {covariates!r:.60}.")
    columns = {} if covariates is None else dict(covariates.items())
    design = Design(
        groups=stated.index.to_numpy(),
        levels=levels,
        condition=condition,
        pairs=None if pairs is None else of_compared("pairs", pairs),
        covariates=pd.DataFrame(
            {name: of_compared(f"covariates[{name!r}]", x) for name, x in columns.items()},
            stated.index,
        ),
    )
    _check_estimable(design)
    return design


def _by_group(argument: str, given: object, names: Sequence[Label]) -> pd.Series:
    """Return an argument that has a value for each group, indexed by the groups' positions."""
    if isinstance(given, pd.DataFrame):
        raise InputError(
            f"{argument} must be a Series, not a frame. Pass one column, indexed by the groups: "
            'sheet.set_index("sample")["condition"].'
        )
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} must be a Series or a dict with a value for each group, such as "
            f'{{{names[0]!r}: "control", ...}}; got {given!r:.60}.'
        )
    values = pd.Series(given).dropna()
    positions = np.array(positions_among(list(values.index), names), int)
    if unknown := list(map(plain_label, values.index[positions < 0])):
        near = near_match(unknown[0], names)
        hint = "" if near is None else f" Is {unknown[0]!a} meant to be {near!a}?"
        raise InputError(
            f"{argument} names {unknown!s:.200}, but the groups are {list(names)!s:.200}.{hint}"
        )
    values = values.set_axis(positions)
    n_values = values.groupby(level=0).nunique()
    if torn := [names[s] for s in n_values.index[n_values > 1]]:
        kind = "condition" if argument == "conditions" else "value"
        raise InputError(f"{argument} gives the groups {torn!s:.200} more than one {kind}.")
    return values[~values.index.duplicated()]


def _levels(conditions: pd.Series, reference: object) -> list[Label]:
    """Return the conditions, sorted or in a categorical's own order, with the reference first."""
    levels = in_order(set(map(plain_label, conditions)))
    if isinstance(conditions.dtype, pd.CategoricalDtype):
        levels = [level for level in map(plain_label, conditions.cat.categories) if level in levels]
    elif all(map(is_numeral, levels)):
        levels.sort(key=float)
    if len(levels) < 2:
        raise InputError(f"A comparison needs at least two conditions; got {levels}.")
    if reference is not None:
        (position,) = positions_among([reference], levels)
        if position < 0:
            raise InputError(Option("reference", reference), f" is none of {levels!s:.200}.")
        levels.insert(0, levels.pop(position))
    return levels


def _regressors(values: pd.Series) -> np.ndarray:
    """Return a numeric covariate standardised, and any other as an indicator of each value."""
    if values.dtype.kind not in "fiu":
        return pd.get_dummies(values.astype(str)).to_numpy(float)
    centred = values.to_numpy(float) - values.mean()
    return centred[:, None] / (np.abs(centred).max() or 1)


def _check_estimable(design: Design) -> None:
    """Refuse a design that confounds the condition, or that leaves no degree of freedom."""

    def is_confounded_by(*columns: np.ndarray) -> bool:
        others = np.column_stack([np.ones(len(design.groups)), *columns])
        indicators = np.eye(len(design.levels))[design.condition, 1:]
        rank = np.linalg.matrix_rank(np.column_stack([indicators, others]))
        return rank < np.linalg.matrix_rank(others) + indicators.shape[1]

    terms = design.terms
    if is_confounded_by(*terms.values()):
        alone = [name for name, columns in terms.items() if is_confounded_by(columns)]
        culprits = " and with ".join(alone) or f"{' and '.join(terms)} together"
        advice = Message(
            " No pair has samples of two conditions, so leave out ", Option("pairs"), "."
        )
        raise InputError(
            f"The condition is confounded with {culprits}, so their effects cannot be told apart.",
            advice if "the pairs" in alone else " Leave that out of the design.",
        )
    if design.matrix.shape[1] >= len(design.groups):
        raise InputError(
            f"With {' and '.join(terms)}, the design has as many parameters as its "
            f"{len(design.groups)} samples, and nothing is left to show how samples vary."
        )
