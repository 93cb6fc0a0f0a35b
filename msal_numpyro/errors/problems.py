"""What can be wrong with a fit: a record for each problem, and the one place that words them.

docs/diagnostics.md lists the codes and their fields. Both are saved with a fit, so neither may be
renamed without a migration.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from msal_numpyro.errors import (
    ConvergenceWarning,
    DataWarning,
    MSALWarning,
    PoleWarning,
    PriorWarning,
    RivalModeWarning,
    warn,
)
from msal_numpyro.errors.messages import Message, Option, RowNumber


class Cause(StrEnum):
    """Why a fit did not converge. Each member equals its text, and prints as that."""

    TOO_FEW_DRAWS = "too few draws"
    SLOW_MIXING = "slow mixing"
    CHAINS_DISAGREE = "chains disagree"
    DIFFERENT_MODES = "different modes"
    EMPTY_COMPONENT = "empty component"
    REDUNDANT_COMPONENT = "redundant component"
    FROZEN_LOCATION = "frozen apex"
    COLLAPSED_COMPONENT = "collapsed component"
    TOO_FEW_ITERATIONS = "too few iterations"
    RUNS_DISAGREE = "runs disagree"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def code(self) -> str:
        """The code of the problem that has this cause."""
        return self.name.lower()


@dataclass(frozen=True)
class Problem:
    """One reason to doubt a fit or its table.

    Attributes:
        code: the kind of problem, such as "empty_component".
        fields: its particulars, as values that JSON can hold. A field `text` is its whole message.

    >>> problem = Problem("too_few_iterations", {"iterations": 1000})
    >>> problem.category.__name__, problem.cause, problem.message
    ('ConvergenceWarning', 'too few iterations', 'Not converged: EM stopped after 1000 iterations.')
    """

    code: str
    fields: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        # Going through JSON now makes a problem equal to the one that a saved fit gives back.
        text = json.dumps(self.fields, default=lambda value: value.tolist())
        object.__setattr__(self, "fields", json.loads(text))

    @property
    def cause(self) -> Cause | None:
        """The cause of non-convergence that it stands for, or None for any other problem."""
        return Cause.__members__.get(self.code.upper())

    @property
    def category(self) -> type[MSALWarning]:
        """The category of its warning."""
        return next(category for category, codes in _WORDING.items() if self.code in codes)

    @property
    def message(self) -> Message:
        """The text of its warning."""
        if "text" in self.fields:
            return Message(self.fields["text"])
        fields = dict(self.fields)
        respelled = _IN_MODEL if fields.pop("of_model", False) else {}
        parts = [
            respelled.get(part.name if isinstance(part, Option) else str(part), part)
            for part in _WORDING[self.category][self.code](**fields)
        ]
        if self.cause:
            return Message("Not converged: ", *parts, *_outlook(**self.fields))
        return Message(*parts)

    def warn(self) -> None:
        """Give its warning."""
        warn(self.category(self.message))


# These are calls and not arguments. Each is an `Option` so that the command can reword it.
EXTEND = Option("result.extend()")
EXTEND_CLUSTERS = Option("clusters.extend()")
CLUSTER = Option("msal.cluster")
_N_COMPONENTS = Option("n_components")
_CONTAMINATED = Option("contaminated", True)
_AUTO_ROUNDING = Option("rounding", "auto")
_HAVE_IT_CHOSEN = ", or leave it out to have it chosen."
_HAVE_IT_LEARNED = (
    "Leave prior out to have it learned from the table, or give a smaller scale_matrix."
)
# `fit_model` takes none of these arguments. Its user states them in the model.
_IN_MODEL = {
    "rounding": "sal_mixture's rounding= with each column's resolution",
    "limits": "sal_mixture its limits=(lower, upper)",
    "contaminated": "sal_mixture's contaminated=True",
    "n_components": "n_components in the prior",
    _HAVE_IT_CHOSEN: ", or make its weight_concentration small, so that components may empty.",
    _HAVE_IT_LEARNED: "Take LearnedPrior.from_data in its place, or give a smaller scale_matrix.",
}
_QUANTITIES = {"labels": "the labels", "weights": "the weights", "means": "the means"}


def _r_hat_and_ess(parameter: str, r_hat: float, ess: float, **_: object) -> str:
    return f"{parameter} has R-hat {r_hat:.3f} and ESS {ess:.0f}"


def _outlook(
    settled: Sequence[str] | None = None,
    unsettled: Sequence[str] = (),
    more_sweeps: int | None = None,
    more_seconds: float | None = None,
    extendable: bool = True,
    of_clusters: bool = False,
    **_: object,
) -> list[object]:
    """Say which quantities have converged, and how much longer the chains would have to run.

    A problem that has no field `settled`, as after a short screening run, gets no such text.
    """
    if settled is None:
        return []
    parts: list[object] = [
        f" {heading}: {', '.join(_QUANTITIES.get(name, name) for name in names)}."
        for heading, names in (("Settled", settled), ("Not settled", unsettled))
        if names
    ]
    extend = EXTEND_CLUSTERS if of_clusters else EXTEND
    parts += [" Going on with ", extend] if extendable else [" A larger ", Option("num_samples")]
    if more_sweeps is None:
        return [*parts, " is unlikely to help."]
    to_two_digits = float(f"{more_sweeps:.2g}")
    cost = f"{to_two_digits:,.0f} more sweeps of each chain"
    if more_seconds is not None:
        cost = f"{_duration(more_seconds)} ({cost})"
    return [*parts, f" would {'take' if extendable else 'add'} about {cost}."]


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.0f} hours"


def _empty(
    component: object, fraction: float, of_clusters: bool = False, **_: object
) -> list[object]:
    what = f"{component!r} is empty, or holds only a row or two, in {fraction:.0%} of the draws."
    if of_clusters:
        return [f"cluster {what} Lower ", Option("n_clusters"), ", or leave it out."]
    return [
        f"component {what} Lower ",
        _N_COMPONENTS,
        " or, for stray rows, use ",
        _CONTAMINATED,
        ".",
    ]


def _runs_disagree(
    stability: float, clusters: Sequence[object], numbers: Sequence[int]
) -> list[object]:
    names = f"cluster{'s' * (len(clusters) > 1)} {str(clusters)[1:-1]}"
    parts: list[object] = [
        f"the runs disagree, most of all on {names}. Another seed's labels would have an ARI of "
        f"about {stability:.2f} with these. "
    ]
    if len(numbers) > 1:
        parts += [f"The runs found {numbers[0]} to {numbers[-1]} clusters: give "]
        parts += [Option("n_clusters"), " if you know it. "]
    return [*parts, "More ", Option("runs"), " may help, unless the table has no clear clusters."]


def _repeats(count: int) -> str:
    subject = "1 row repeats" if count == 1 else f"{count} rows repeat"
    return f"{subject} an earlier row, more than rounding explains. "


def _prior_share(components: Sequence[object], fractions: Sequence[float]) -> str:
    named = ", ".join(
        f"component {name!r} ({fraction:.0%})"
        for name, fraction in zip(components, fractions, strict=True)
    )
    return f"The prior supplies a large share of sigma, in some direction, for {named}. "


def _blanks(column: str, count: int, side: int, limit: float | None) -> list[str]:
    where = "below" if side < 0 else "above"
    sign = "<" if side < 0 else ">"
    value = "limit" if limit is None else repr(limit)
    return [
        f"Column {column!r} has a limit and {count:,} blank cell(s), which were taken as "
        f'missing at random, not as censored. If a blank means "{where} the limit", put the '
        f"limit in its place, as data.fillna({{{column!r}: {value}}}) does; in a file, write "
        f'"{sign}{value}". Otherwise the weights and the clusters are biased.'
    ]


# Each category of warning has its codes, and each code a function from fields to a message's parts.
_WORDING: Mapping[type[MSALWarning], Mapping[str, Callable[..., Sequence[object]]]] = {
    ConvergenceWarning: {
        Cause.TOO_FEW_DRAWS.code: lambda draws, **fields: [
            f"{draws} draws a chain are too few draws",
            f": {_r_hat_and_ess(**fields)}." if "parameter" in fields else " to judge.",
        ],
        Cause.SLOW_MIXING.code: lambda **fields: [
            f"slow mixing. {_r_hat_and_ess(**fields)}: it moves so slowly that no chain has yet "
            "covered its posterior."
        ],
        Cause.CHAINS_DISAGREE.code: lambda **fields: [
            f"the chains disagree. {_r_hat_and_ess(**fields)}, and the chains differ in it by more "
            "than their autocorrelation explains. Compare them in az.plot_trace(result.idata)."
        ],
        Cause.DIFFERENT_MODES.code: lambda **fields: [
            f"{_r_hat_and_ess(**fields)}. The chains are in different modes. Compare them in "
            "az.plot_trace(result.idata), and try another ",
            _N_COMPONENTS,
            " or a simpler covariance.",
        ],
        Cause.REDUNDANT_COMPONENT.code: lambda component, **fields: [
            f"{_r_hat_and_ess(**fields)}. Component {component!r} looks redundant: it keeps "
            "trading rows with the others. Lower ",
            _N_COMPONENTS,
            _HAVE_IT_CHOSEN,
        ],
        Cause.EMPTY_COMPONENT.code: _empty,
        Cause.RUNS_DISAGREE.code: _runs_disagree,
        Cause.FROZEN_LOCATION.code: lambda component, **_: [
            f"mu of component {component!r} is frozen on tied rows, where the likelihood is "
            "infinite. Use ",
            _AUTO_ROUNDING,
            ", give a coarser rounding, or drop the copies.",
        ],
        Cause.COLLAPSED_COMPONENT.code: lambda component, **_: [
            f"component {component!r} has collapsed on to a line or a plane. Its rows lie exactly "
            "on it, as when two scores are equal, so it describes how they were recorded. Lower ",
            _N_COMPONENTS,
            ", leave out one of those columns, or use ",
            CLUSTER,
            ".",
        ],
        Cause.TOO_FEW_ITERATIONS.code: lambda iterations: [
            f"EM stopped after {iterations} iterations."
        ],
    },
    RivalModeWarning: {
        "rival_mode": lambda log_evidence_gap, fraction: [
            f"A rival mode puts {fraction:.0%} of the rows in other components, and its log "
            f"evidence differs by {log_evidence_gap:+.1f}. The intervals describe only the mode "
            "reported. Try more components, or compare fits from several seeds."
        ],
    },
    PriorWarning: {
        "large_prior_share": lambda components, fractions, learned: [
            _prior_share(components, fractions),
            "Its rows vary far less in that direction than the other components', or than their "
            "resolution, so sigma is too large there. A column may be nearly constant in it."
            if learned
            else _HAVE_IT_LEARNED,
        ],
    },
    PoleWarning: {
        "at_singularity": lambda: [
            "EM moved a component's location onto a row, a pole of the likelihood. The "
            "log-likelihood, BIC and ICL are inflated, and mu is that row. ",
            Option("method", "gibbs"),
            " has no such fault.",
        ],
    },
    DataWarning: {
        "data": lambda text: [text],
        "coarse_values": lambda count: [
            _repeats(count),
            "That is natural in counts and other coarse values, and each row counts in full. "
            "A SAL mixture is continuous, so a component may form around a common row.",
        ],
        "repeated_rows": lambda count, blurred: [
            _repeats(count),
            "Each was blurred a little to keep the fit finite. " if blurred else "",
            "Each counts as a row, and a component may form on them. If they are copies, the "
            "intervals are too narrow, so remove them.",
        ],
        "improper_posterior": lambda count: [
            f"{count} rows repeat an earlier row, and without rounding such ties make the "
            "posterior improper. Use ",
            _AUTO_ROUNDING,
            ".",
        ],
        "point_mass": lambda column, value, fraction: [
            f"Column {column!r} has the one value {value:g} in {fraction:.0%} of its rows. A SAL "
            "mixture is continuous, so a component may form around that value."
        ],
        "undeclared_limit": lambda column, limits, fraction: [
            f"Column {column!r} has the one value ",
            " or ".join(f"{value:g}" for value in limits if value is not None),
            f" in {fraction:.0%} of its rows, at the end of its range. If that is a limit of "
            "detection, pass ",
            Option("limits", {column: tuple(limits)}),
            ": taken as exact, this point mass distorts the clusters.",
        ],
        "split_negatives": lambda cofactors: [
            f"The cofactor of {', '.join(map(repr, cofactors))} is too small for the noise around "
            "zero, so the negative population has two peaks, which will pass for two clusters. "
            f"Take {', '.join(f'{value:g}' for value in cofactors.values())} instead, or give no "
            "cofactor and let ",
            CLUSTER,
            " choose one for each column.",
        ],
        "blanks_with_limit": _blanks,
        "never_together": lambda columns: [
            f"Few or no rows have both {columns[0]!r} and {columns[1]!r}, so the rows with each "
            "can be matched only through the other columns. Populations that differ little in "
            "those may be matched wrongly, however certain the labels seem."
        ],
        "outlying_rows": lambda count, row, column, **_: [
            f"{count} outlying row(s) lie far from all others, the farthest being ",
            RowNumber(row),
            f" in column {column!r}. Such rows can take over or distort a component. Check them, "
            "use ",
            _CONTAMINATED,
            ", or use ",
            CLUSTER,
            ", which sets them aside.",
        ],
        "high_leverage": lambda column, row, value: [
            f"Column {column!r} has {value:g} ",
            RowNumber(row, within=True),
            ", far from most of its values. Such rows can decide that column's slopes alone. If "
            "that is a slip or a code for a missing value, leave them out. Otherwise transform it.",
        ],
        "misfitted_regressor": lambda regressor, is_predictor, grouped: [
            f"The model does not fit along {regressor!r}, so its slopes may be wrong, even in "
            "their signs. Look at the plot for a curve, a far value or a further component. If "
            f"there is none, the weights need it{' and its square' * is_predictor} in ",
            Option("predictors"),
            *([", beside the column that is now in ", Option("groups")] if grouped else []),
            ".",
        ],
        "cluster_in_one_group": lambda noun, name, group, fraction: [
            f"{noun.capitalize()} {name!r} lies almost wholly ({fraction:.0%}) in group {group!r}. "
            "That is often a batch effect: check whether it is another group's population, shifted."
        ],
        "cluster_in_one_condition": lambda noun, name, fraction, factor, level, neighbour, column: [
            f"{noun.capitalize()} {name!r} lies almost wholly ({fraction:.0%}) in the {factor} "
            f"{level!r}. It may be the same population as {noun} {neighbour!r}, shifted in "
            f"{column!r}. If so, neither change in abundance is real: give the two one name, or "
            "leave that column out of the clustering."
        ],
        "confounded_batches": lambda: [
            "The batches coincide with the conditions, so their effects cannot be told apart. "
            "Aligning the batches has also removed any shift of the clustered columns by the "
            "conditions, and a change that is left may be the batches' doing. Compare the result "
            "with that of ",
            Option("batches", None),
            ".",
        ],
        "heaped_cluster": lambda name, column, value, fraction: [
            f"Cluster {name!r} may be made by one repeated value: {fraction:.0%} of its rows have "
            f"{value:g} in column {column!r}, and it is otherwise like another cluster. If that "
            "is a code, a limit or a favourite answer, make it missing or leave the column out."
        ],
        "far_rows": lambda fraction: [
            f"{fraction:.0%} of the new rows lie far from the fitted ones, so their labels mean "
            "little; outliers() marks them. They may be of a new kind. Are they in the same units "
            "as the fitted rows, and transformed alike?"
        ],
        "misaligned_index": lambda argument, aligned: [
            f"{argument} has the data's index in another order, and was aligned by it. To take it "
            f"by position, pass {argument}.to_numpy()."
        ],
        "lost_transform": lambda text, mended: [text],
        "argument_is_fitted": lambda argument, column: [
            f"Column {column!r} has the same values as {argument}, and was also fitted as a "
            "measurement, which will distort the clusters. Leave that column out."
        ],
    },
    MSALWarning: {
        "divergences": lambda fraction: [
            f"NUTS diverged in {fraction:.0%} of the draws of your sites, so their intervals may "
            "be biased. See diverging in idata.sample_stats, and try a non-centred model."
        ],
        "fewer_clusters": lambda found, wanted: [
            f"The runs found only {found} of the {wanted} clusters that were asked for. Any "
            "further one would have no rows."
        ],
        "failed_candidates": lambda count, error: [
            f"{count} candidate(s) could not be fitted; see the table. ",
            *(Option(**part) if isinstance(part, dict) else part for part in error),
        ],
        "search_limit": lambda n_components: [
            f"The best fit has {n_components} components, where the search stops. Pass a longer "
            "range as ",
            _N_COMPONENTS,
            " to go on.",
        ],
    },
}
