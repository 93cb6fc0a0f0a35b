"""The problems of an estimate itself: a rival mode, and a sigma that owes much to the prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.problems import Cause, Problem

# If the prior supplies a quarter of the sums of squares, a variance is a third too large.
LARGE_PRIOR_SHARE = 0.25
# Beyond this fraction, the other components count for half as much again as a sigma's own rows.
_LARGE_POOLED_FRACTION = 0.6
# An empty or redundant component always creates rival modes and has a sigma dominated by the prior,
# so those two problems are not reported as well.
_SURPLUS = (Cause.EMPTY_COMPONENT, Cause.REDUNDANT_COMPONENT)


def with_rival(diagnostics: Diagnostics, rival: tuple[float, float] | None) -> Diagnostics:
    """Add the problem of a rival mode, if there is one.

    Args:
        diagnostics: those of the mode that is reported.
        rival: the rival's log evidence less this mode's, and the fraction of the rows that it
            puts in other components.
    """
    if rival is None or diagnostics.cause in _SURPLUS:
        return diagnostics
    fields = {"log_evidence_gap": rival[0], "fraction": rival[1]}
    return diagnostics.with_problems(Problem("rival_mode", fields))


def with_prior_shares(
    diagnostics: Diagnostics, fractions: np.ndarray, classes: Sequence[object], learned: bool
) -> Diagnostics:
    """Record how much of each sigma the prior supplies, and add a problem if that is large.

    Args:
        diagnostics: those of the fit.
        fractions: shape (G,), the prior's share of each sigma, in its worst direction.
        classes: the components' names.
        learned: whether the prior was learned from the table, which changes the remedy.
    """
    diagnostics = replace(diagnostics, prior_shares=tuple(fractions.tolist()))
    large = np.flatnonzero(fractions > LARGE_PRIOR_SHARE)
    if not large.size or diagnostics.cause in _SURPLUS:
        return diagnostics
    fields = {
        "components": [classes[g] for g in large.tolist()],
        "fractions": fractions[large],
        "learned": learned,
    }
    return diagnostics.with_problems(Problem("large_prior_share", fields))


def with_pooled_fractions(
    diagnostics: Diagnostics, fractions: np.ndarray, classes: Sequence[object]
) -> Diagnostics:
    """Add a problem if pooling decides a sigma along its skewness, by `pooled_fractions`."""
    large = np.flatnonzero(fractions > _LARGE_POOLED_FRACTION)
    if not large.size or diagnostics.cause in _SURPLUS:
        return diagnostics
    fields = {"components": [classes[g] for g in large.tolist()], "fractions": fractions[large]}
    return diagnostics.with_problems(Problem("sigma_hidden_by_skewness", fields))
