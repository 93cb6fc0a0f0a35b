"""The table of a fit's parameters, with their intervals and their diagnostics."""

import numpy as np
import pandas as pd

from msal_numpyro.posterior.record import Fit


def intervals(fit: Fit, prob: float) -> pd.DataFrame:
    """Return a row for each parameter, with a `prob` interval. EM has only the estimates."""
    names = fit.variant.scalar_names(fit.params, fit.classes.tolist(), fit.table.names)
    columns = {"estimate": fit.variant.scalars(fit.params)}
    if fit.draws is not None:
        users, draws = _scalar_draws(fit)
        columns["estimate"] = np.append(columns["estimate"], draws[len(names) :].mean((1, 2)))
        names += users
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(1, 2))
        columns |= {"sd": draws.std((1, 2)), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, pd.Index(names, name="parameter"))
    table.attrs["missing_cells"] = fit.diagnostics.missing_cells
    return table


def summary(fit: Fit, prob: float) -> pd.DataFrame:
    """Return `intervals`, with ArviZ's diagnostics of each parameter."""
    table = intervals(fit, prob)
    if fit.draws is not None:
        from msal_numpyro.posterior import inference_data  # This imports xarray.

        table["r_hat"], table["ess"] = inference_data.r_hat_and_ess(_scalar_draws(fit)[1])
    return table


def _scalar_draws(fit: Fit) -> tuple[list[str], np.ndarray]:
    """Return the names of a user's own scalars, and the draws of all, in which those come last."""
    users = fit.posterior.scalars(fit.user.names if fit.user else ())
    return list(users), np.array([*fit.variant.scalars(fit.posterior.params), *users.values()])
