"""What a fit warns of, besides its data and its convergence."""

from dataclasses import replace
from typing import Any

import numpy as np

from msal_numpyro import errors
from msal_numpyro.posterior.diagnostics import SURPLUS, Diagnostics

# A quarter of the sums of squares makes a variance a third too large.
LARGE_PRIOR_SHARE = 0.25


def with_rival(found: Diagnostics, rival: tuple[float, float] | None) -> Diagnostics:
    """`rival` is another mode's log mass less this one's, and the share of rows that it moves."""
    if rival is None or found.cause in SURPLUS:
        return found
    message = (
        f"A rival mode puts {rival[1]:.0%} of the rows in other components, and its log "
        f"posterior mass differs by {rival[0]:+.1f}. The intervals describe only the mode "
        "reported. Try more components, or compare fits from several seeds."
    )
    return replace(found, rival_mode=True, messages=(message, *found.messages))


def with_prior_shares(
    found: Diagnostics, shares: np.ndarray, classes: list[Any], learned: bool
) -> Diagnostics:
    """Name the components whose sigma owes much to the prior."""
    found = replace(found, prior_shares=tuple(shares.tolist()))
    if not _owes_to_prior(found):
        return found
    named = ", ".join(
        f"component {name!r} ({share:.0%})"
        for name, share in zip(classes, shares, strict=True)
        if share > LARGE_PRIOR_SHARE
    )
    remedy = (
        "Its rows vary far less in that direction than the other components', or than their "
        "resolution, so sigma is too large there. A column may be nearly constant in it."
        if learned
        else "Leave prior out to have it learned from the table, or give a smaller scale_matrix."
    )
    message = f"The prior supplies a large share of sigma, in some direction, for {named}. {remedy}"
    return replace(found, messages=(message, *found.messages))


def raise_warnings(found: Diagnostics) -> None:
    """The messages come in this order, after those on the data."""
    raised = {
        errors.RivalModeWarning: found.rival_mode,
        errors.PriorWarning: _owes_to_prior(found),
        errors.PoleWarning: found.at_pole,
        errors.ConvergenceWarning: not found.converged,
    }
    categories: list[Any] = [category for category, happened in raised.items() if happened]
    categories[:0] = [errors.DataWarning] * (len(found.messages) - len(categories))
    for category, message in zip(categories, found.messages, strict=True):
        errors.warn(category(message))


def _owes_to_prior(found: Diagnostics) -> bool:
    return found.cause not in SURPLUS and max(found.prior_shares, default=0) > LARGE_PRIOR_SHARE
