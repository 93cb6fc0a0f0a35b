"""Parameters with their intervals, and criteria against the number of components."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import rescaled, take
from msal_numpyro.plots import style
from msal_numpyro.posterior import report
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.tables.arguments import check_probability
from msal_numpyro.tables.scales import centre_and_scale

_MOST_LINES = 60
_UNITS = {
    "mu": "standard deviations from the column's median",
    "alpha": "standard deviations of the column",
    "sigma": "in units of the columns' standard deviations",
}
_TITLES = {
    "bic": "BIC",
    "icl": "ICL",
    "predictive": "predictive, ± the error of its gap to the best",
}


def intervals(result: Fitted, em: Fitted | None = None, *, prob: float = 0.95) -> Figure:
    """Posterior means and intervals, a panel for each parameter, with `em`'s estimates marked.

    Columns share an axis, so each is standardised; `summary` has the data's own units.
    """
    result, em = _standardised(result, result), em and _standardised(em, result)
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
    figure, grid = style.panels(-(-len(groups) // 2), 2, (4.8, 1.2 + 0.2 * longest))
    for ax, (site, whole) in zip(grid.flat, groups, strict=False):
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
        ax.set_yticks(lines, [style.plain(name[len(site) + 1 : -1], 40) for name in part.index])
        ax.locator_params("x", nbins=5)
        shown = f" (first {len(part)} of {len(whole)})" * (len(part) < len(whole))
        ax.set_xlabel(_UNITS.get(site, ""))
        ax.set(title=site + shown, ylim=(len(part) - 0.5, -0.5))
    for ax in grid.flat[len(groups) :]:
        ax.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def criteria(selection: Any, *, ax: Axes | None = None) -> Figure:
    """The criteria against the number of components; hollow where a fit did not converge."""
    best = getattr(selection, "best", selection)
    if best.selection is None:
        raise InputError(
            "This fit was not chosen among several. Use select, or leave out n_components."
        )
    figure, ax = style.one_panel(ax)
    variants = [name for name in ("covariance", "family") if name in best.selection]
    kinds = best.selection.groupby(variants, sort=False)
    names = ("predictive",) if "predictive" in best.selection else ("bic", "icl")
    for index, (kind, table) in enumerate(kinds):
        for second, name in enumerate(names):
            colour, marker, _ = style.look(index if len(kinds) > 1 else second)
            label = ", ".join([_TITLES[name], *kind * (len(kinds) > 1)])
            sizes, scores = table["n_components"], table[name]
            ax.plot(sizes, scores, marker + "-" * (1 + second), color=colour, label=label)
            if "behind_se" in table:
                ax.vlines(sizes, scores - table["behind_se"], scores + table["behind_se"], colour)
            failed = table[~table["converged"]]
            ax.plot(failed["n_components"], failed[name], marker, mfc="white", mec=colour)
    if not best.selection["converged"].all():
        ax.plot([], [], "o", mfc="white", mec="black", label="short run, or not converged")
    ax.axvline(best.n_components, color="0.6", ls=":", zorder=0, label="chosen")
    sizes = best.selection["n_components"].unique()
    ax.set(xlabel="number of components", ylabel="criterion (larger is better)", xticks=sizes)
    ax.legend(fontsize="small")
    return figure


def _standardised(fit: Fitted, by: Fitted) -> Fitted:
    if fit.feature_names != by.feature_names:
        return fit
    centre, scale = centre_and_scale(by._observed.x[style.shown_rows(by)])
    scale = by._variant.scales.units(np.where(scale > 0, scale, 1))
    params, draws = (
        one and rescaled(one, -centre / scale, 1 / scale) for one in (fit.params, fit._draws)
    )
    return replace(fit, params=params, _draws=draws)  # type: ignore[arg-type]


def _matched_estimates(result: Fitted, em: Fitted) -> np.ndarray:
    ours, theirs = result.params, em.params
    if (em.feature_names, em.n_parameters) != (result.feature_names, result.n_parameters):
        raise InputError("em must be a fit of the same columns, components and covariance.")
    gaps = (ours.mu + ours.alpha)[:, None] - (theirs.mu + theirs.alpha)
    variance = np.diagonal(ours.sigma, 0, 1, 2) + ours.alpha**2
    order = linear_sum_assignment(np.sum(gaps**2 / variance[:, None], -1))[1]
    return result._variant.scalars(take(theirs, order))
