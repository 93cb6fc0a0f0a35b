"""Check the arguments of `compare` that describe a study, and make a `Design` of them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import Label, in_order, plain_label
from msal_numpyro.data.name_matching import is_numeral, positions_among
from msal_numpyro.data.per_group import by_group
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Message, Option
from msal_numpyro.study.design import Design, Estimand


def read_design(
    names: Sequence[Label],
    has_rows: np.ndarray,
    conditions: object,
    pairs: object = None,
    covariates: object = None,
    reference: object = None,
    contrast: object = None,
    trend: object = False,
) -> Design:
    """Return the design of groups that have these names. `compare` describes the other arguments.

    A group is left out if it has no condition, or if `has_rows` is false for it.
    """
    if not isinstance(trend, bool | np.bool_):
        raise InputError(Option("trend"), f" must be True or False; got {trend!r:.60}.")
    if (reference is not None) + (contrast is not None) + bool(trend) > 1:
        options = Option("reference"), ", ", Option("contrast"), " and ", Option("trend")
        raise InputError(*options, " each say what to estimate, so give only one of them.")
    stated = by_group("conditions", conditions, names)
    stated = stated[has_rows[stated.index]].sort_index()
    levels = _levels(stated, reference)
    condition = np.array([levels.index(plain_label(level)) for level in stated])

    def of_compared(argument: str, given: object) -> pd.Series:
        values = by_group(argument, given, names).reindex(stated.index)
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
    if covariates is not None and len(columns) < len(covariates.keys()):
        raise InputError(f"covariates has two columns of one name: {list(covariates)!s:.200}.")
    design = Design(
        groups=stated.index.to_numpy(),
        levels=levels,
        condition=condition,
        estimand=_trend(stated) if trend else _between(levels, condition, contrast),
        pairs=None if pairs is None else of_compared("pairs", pairs),
        covariates=pd.DataFrame(
            {name: of_compared(f"covariates[{name!r}]", x) for name, x in columns.items()},
            stated.index,
        ),
    )
    if not trend:
        _check_replicates(design)
    design.check()
    return design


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


def _between(levels: list[Label], condition: np.ndarray, contrast: object) -> Estimand:
    """Return the given contrast, or else the change from the first condition to each other one."""
    identity = np.eye(len(levels))
    if contrast is None:
        words = f"{' or '.join(map(str, levels[1:]))} against {levels[0]}"
        return Estimand(
            identity[condition], identity[1:] - identity[0], condition, words, levels[0]
        )

    is_mapping = isinstance(contrast, Mapping | pd.Series)
    coefficients = _numbers(pd.Series(contrast if is_mapping else [None], dtype=object))
    if coefficients.hasnans or not coefficients.any():
        raise InputError(
            Option("contrast"),
            " must give a number for each of some conditions, such as 1 for "
            f"{levels[1]!r} and -1 for {levels[0]!r}; got {contrast!r:.100}.",
        )
    positions = positions_among(list(coefficients.index), levels)
    if min(positions) < 0 or len(set(positions)) < len(positions):
        raise InputError(
            Option("contrast"),
            f" must name each condition at most once, and they are {levels!s:.200}; got "
            f"{coefficients.index.tolist()!s:.200}.",
        )
    # The tolerance lets a third be written as 0.333.
    if abs(coefficients.sum()) > 1e-3 * coefficients.abs().sum():
        raise InputError(
            "The numbers of ",
            Option("contrast"),
            f" must sum to 0, or it is no comparison; they sum to {coefficients.sum():g}.",
        )
    coefficients = coefficients - coefficients.abs() * coefficients.sum() / coefficients.abs().sum()
    terms = [
        f"{number:+.3g} \N{MULTIPLICATION SIGN} {name}" for name, number in coefficients.items()
    ]
    vector = coefficients.to_numpy() @ identity[positions]
    return Estimand(identity[condition], vector[None], condition, f"contrast {' '.join(terms)}")


def _trend(conditions: pd.Series) -> Estimand:
    """Return the change for one unit of a number."""
    numbers = _numbers(conditions)
    if numbers.hasnans:
        found = plain_label(conditions[numbers.isna()].iloc[0])
        raise InputError(Option("trend"), f" needs a number for each sample; got {found!r}.")
    unit = np.ptp(numbers)
    regressors = np.c_[np.ones(len(numbers)), (numbers - numbers.mean()) / unit]
    words = f"for one unit of {conditions.name or 'the condition'}"
    variance_group = np.zeros(len(numbers), int)
    return Estimand(regressors, np.array([[0, 1 / unit]]), variance_group, words, is_trend=True)


def _numbers(values: pd.Series) -> pd.Series:
    """Return the values as floats, with NaN for any that is no finite number."""
    numbers = pd.to_numeric(values.astype(object).map(plain_label), errors="coerce").astype(float)
    return numbers.where(np.isfinite(numbers))


def _check_replicates(design: Design) -> None:
    n_subjects = pd.Series(design.subject).groupby(design.condition).nunique()
    is_short = (n_subjects < 2) & design.estimand.contrasts.any(0)
    if is_short.any():
        noun = "sample" if design.pairs is None else "subject"
        hint = Message(" To compare along a number, pass ", Option("trend", True), ".")
        raise InputError(
            f"The condition {design.levels[is_short.idxmax()]!r} has only one {noun}. "
            f"{noun.title()}s differ among themselves, and however many events one has, it cannot "
            "show by how much. Each condition needs at least two that have rows.",
            hint if all(map(is_numeral, design.levels)) else "",
        )
