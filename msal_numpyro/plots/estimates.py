"""Parameters with their intervals, and criteria against the number of components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import take
from msal_numpyro.plots import style
from msal_numpyro.posterior import report
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.arguments import check_probability

_MOST_LINES = 40


def intervals(result: Fitted, em: Fitted | None = None, *, prob: float = 0.95) -> Figure:
    """Posterior means and intervals, a panel for each parameter, with `em`'s estimates marked."""
    table = report.summary(result, check_probability("prob", prob))
    if "lower" not in table:
        raise InputError(
            "An EM fit has no intervals. Pass the Bayesian fit first, and EM's as em=."
        )
    if em is not None:
        table["em"] = _matched_estimates(result, em)
    table["site"] = table.index.str.partition("[").get_level_values(0)
    groups = [(site, part) for site, part in table.groupby("site", sort=False)]
    longest = min(max(len(part) for _, part in groups), _MOST_LINES)
    figure, grid = style.panels(len(groups) // 2, 2, (4.8, 1.2 + 0.2 * longest))
    for ax, (site, whole) in zip(grid.flat, groups, strict=True):
        part = whole[:_MOST_LINES]
        lines = np.arange(len(part))
        ax.hlines(
            lines,
            part["lower"],
            part["upper"],
            style.look(0)[0],
            lw=2,
            label=f"{prob:.0%} interval",
        )
        ax.plot(
            part["estimate"], lines, "o", mfc="white", mec=style.look(0)[0], label="posterior mean"
        )
        if em is not None:
            ax.plot(part["em"], lines, "x", color="black", label="EM")
        ax.set_yticks(lines, [style.plain(name[len(site) + 1 : -1]) for name in part.index])
        ax.locator_params("x", nbins=5)
        shown = f" (first {len(part)} of {len(whole)})" * (len(part) < len(whole))
        ax.set(title=site + shown, ylim=(len(part) - 0.5, -0.5))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def criteria(selection: Any, *, ax: Axes | None = None) -> Figure:
    """BIC and ICL against the number of components; hollow where a fit did not converge."""
    best = getattr(selection, "best", selection)
    if best.selection is None:
        raise InputError(
            "This fit was not chosen among several. Use select, or leave out n_components."
        )
    figure, ax = style.one_panel(ax)
    kinds = best.selection.groupby("covariance", sort=False)
    for index, (kind, table) in enumerate(kinds):
        for second, name in enumerate(("bic", "icl")):
            colour, marker, _ = style.look(index if len(kinds) > 1 else second)
            label = name.upper() + f", {kind}" * (len(kinds) > 1)
            ax.plot(
                "n_components",
                name,
                marker + "-" * (1 + second),
                data=table,
                color=colour,
                label=label,
            )
            failed = table[~table["converged"]]
            ax.plot(failed["n_components"], failed[name], marker, mfc="white", mec=colour)
    if not best.selection["converged"].all():
        ax.plot([], [], "o", mfc="white", mec="black", label="not converged")
    ax.axvline(best.n_components, color="0.6", ls=":", zorder=0, label="chosen")
    sizes = best.selection["n_components"].unique()
    ax.set(xlabel="number of components", ylabel="criterion (larger is better)", xticks=sizes)
    ax.legend(fontsize="small")
    return figure


def _matched_estimates(result: Fitted, em: Fitted) -> np.ndarray:
    ours, theirs = result.params, em.params
    if (em.feature_names, em.n_parameters) != (result.feature_names, result.n_parameters):
        raise InputError("em must be a fit of the same columns, components and covariance.")
    gaps = (ours.mu + ours.alpha)[:, None] - (theirs.mu + theirs.alpha)
    variance = np.diagonal(ours.sigma, 0, 1, 2) + ours.alpha**2
    order = linear_sum_assignment(np.sum(gaps**2 / variance[:, None], -1))[1]
    return result._variant.scalars(take(theirs, order))
