"""Plots of the parameters with their intervals, and of the criteria for choosing a model."""

from dataclasses import replace
from itertools import product
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from msal_numpyro.data.argument_checks import check_probability
from msal_numpyro.data.standardisation import centre_and_scale
from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import rescaled, take
from msal_numpyro.plots import style
from msal_numpyro.plots.run_agreement import stability
from msal_numpyro.posterior import parameter_table
from msal_numpyro.posterior.peakedness import nearly_normal
from msal_numpyro.posterior.record import Fit

# A panel with more intervals than this would be taller than a page.
_MAX_INTERVALS = 60
_UNITS = {
    "mu": "standard deviations\nfrom the median",
    "alpha": "standard deviations",
    "component_slopes": "standard deviations, for one\nof a number or for a category",
    "sigma": "squared standard deviations",
}
_TITLES = {"bic": "BIC", "icl": "ICL", "predictive": "predictive"}


class _Selection(Protocol):
    """What `select` returns. Its class lives in a layer above the plots."""

    @property
    def best(self) -> style.Plottable: ...


def intervals(
    result: style.Plottable, em: style.Plottable | None = None, *, prob: float = 0.95
) -> Figure:
    """Draw the estimates and equal-tailed intervals, with a panel for each parameter.

    The table's columns share an axis, so they are standardised. `Result.summary` gives the same
    estimates in the data's own units.

    Args:
        result: a Bayesian fit.
        em: an EM fit of the same model to the same columns, whose estimates are marked.
        prob: the posterior probability of each interval.

    Returns:
        The matplotlib figure.
    """
    fit = style.record_of(result).fit
    standardised = _standardised(fit, fit)
    table = parameter_table.intervals(standardised, check_probability("prob", prob))
    if "lower" not in table:
        raise InputError(
            "An EM fit has no intervals. Pass the Bayesian fit first, and EM's as em=."
        )
    if em is not None:
        matched = _matched_estimates(standardised, _standardised(style.record_of(em).fit, fit))
        table["em"] = pd.Series(matched, table.index[: len(matched)])  # A user's sites come last.
    table["label"] = _labels(fit, table.index)
    uncertain = [str(name) for name in fit.classes[nearly_normal(fit.params)]]
    prefixes = tuple(f"{site}[{name}, " for site in ("mu", "alpha") for name in uncertain)
    table["follows_prior"] = table.index.str.startswith(prefixes)
    parameter_of_row = table.index.str.partition("[").get_level_values(0)
    by_parameter = table.groupby(parameter_of_row, sort=False)
    n_lines = np.minimum(by_parameter.size().to_numpy(), _MAX_INTERVALS)
    # The panels stand in pairs, and each pair is as tall as its longer list needs.
    heights = [1.2 + 0.2 * max(n_lines[first : first + 2]) for first in range(0, len(n_lines), 2)]
    figure, panels = style.panels(len(by_parameter), 2, (6.2, np.mean(heights)), heights)
    for ax, (parameter, entries) in zip(panels, by_parameter, strict=True):
        _draw_intervals(ax, parameter, entries, prob)
    handles = {
        line.get_label(): line for ax in panels for line in ax.get_legend_handles_labels()[0]
    }
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=4)
    return figure


def criteria(selection: _Selection | style.Plottable, *, ax: Axes | None = None) -> Figure:
    """Draw the criteria against the number of components.

    A hollow marker stands for a fit that was only screened with a short run, or did not converge.

    Args:
        selection: what `select` returned, or a result whose model was chosen among several.
            `cluster` has no one criterion, so its result is drawn by `stability`.
        ax: axes to draw in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    partition = style.record_of(getattr(selection, "best", selection))  # type: ignore[arg-type]
    if partition.stability is not None:
        return stability(partition, ax=ax)
    best = partition.fit
    if best.selection is None:
        raise InputError(
            "This fit was not chosen among several. Use select, or leave out n_components."
        )
    figure, ax = style.one_panel(ax)
    variant_columns = [name for name in ("covariance", "family") if name in best.selection]
    candidates = best.selection
    variants = candidates.groupby(variant_columns, sort=False)
    names = ("predictive",) if "predictive" in best.selection else ("bic", "icl")
    for variant_number, (variant, table) in enumerate(variants):
        for criterion_number, name in enumerate(names):
            # Colour tells the variants apart or, if there is only one, the criteria.
            several = len(variants) > 1
            colour, marker, _ = style.numbered(variant_number if several else criterion_number)
            label = ", ".join([_TITLES[name], *(variant if several else ())])
            line = "--" if criterion_number else "-"
            ax.plot(table["n_components"], table[name], marker + line, color=colour, label=label)
            if "behind_se" in table:
                error = table["behind_se"]
                ax.vlines(table["n_components"], table[name] - error, table[name] + error, colour)
            failed = table[~table["converged"]]
            ax.plot(failed["n_components"], failed[name], marker, mfc="white", mec=colour)
    if "behind_se" in candidates:
        ax.plot([], [], "|", color="black", ms=10, label="error of the gap to the best")
    if not candidates["converged"].all():
        ax.plot([], [], "o", mfc="white", mec="black", label="short run, or not converged")
    ax.axvline(best.n_components, color="0.6", ls=":", zorder=0, label="chosen")
    ticks = best.selection["n_components"].unique()
    ax.set(xlabel="number of components", ylabel="criterion (larger is better)", xticks=ticks)
    ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure


def _draw_intervals(ax: Axes, parameter: str, entries: pd.DataFrame, prob: float) -> None:
    """Draw one parameter's rows of the summary, which have names such as `mu[0, waiting]`."""
    shown = entries[:_MAX_INTERVALS]
    lines = np.arange(len(shown))
    colour = style.numbered(0).colour
    for follows_prior, look, label in (
        (False, colour, f"{prob:.0%} interval"),
        (True, "0.7", "nearly normal: it follows the prior"),
    ):
        if (these := shown["follows_prior"].to_numpy() == follows_prior).any():
            ends = shown["lower"][these], shown["upper"][these]
            ax.hlines(lines[these], *ends, look, lw=2, label=label)
    ax.plot(shown["estimate"], lines, "o", mfc="white", mec=colour, label="estimate")
    if "em" in shown:
        ax.plot(shown["em"], lines, "x", color="black", label="EM")
    ax.set_yticks(lines, shown["label"])
    ax.locator_params("x", nbins=5)
    note = f" (first {len(shown)} of {len(entries)})" if len(shown) < len(entries) else ""
    ax.set(title=parameter + note, xlabel=_UNITS.get(parameter, ""), ylim=(len(shown) - 0.5, -0.5))


def _labels(fit: Fit, names: pd.Index) -> list[str]:
    """Spell out the rows of the summary, so that `sigma[0, a, b]` is "component 0: a with b"."""
    features = [style.label_text(name, 18) for name in fit.table.names]
    pairs = [
        a if j == i else f"{a} with {b}"
        for i, a in enumerate(features)
        for j, b in enumerate(features)
        if j >= i
    ]
    labels = []
    for site in fit.variant.free_sites(fit.params):
        dims = fit.variant.dims()[site]
        axes = [[f"component {style.label_text(name, 18)}" for name in fit.classes]]
        axes *= "component" in dims
        axes += [
            list(map(style.label_text, x)) for dim, x in fit.variant.terms.items() if dim in dims
        ]
        if "feature" in dims:
            axes.append(pairs if "other_feature" in dims else features)
        labels += [": ".join(parts) for parts in product(*axes)]
    # A user's own sites come last, under their own names.
    return labels + [style.label_text(name) for name in names[len(labels) :]]


def _standardised(fit: Fit, reference: Fit) -> Fit:
    """Return the fit in units that standardise the reference's data.

    A fit of other columns is returned as it is, for `_matched_estimates` to refuse.
    """
    if fit.table.names != reference.table.names:
        return fit
    rows = reference.table.rows.x[style.shown_rows(reference)]
    centre, scale = centre_and_scale(reference.table.transform.forward(rows))
    scale = reference.variant.scales.units(np.where(scale > 0, scale, 1))
    params = rescaled(fit.params, -centre / scale, 1 / scale)
    draws = fit.draws and fit.draws.rescaled(fit.variant, -centre / scale, 1 / scale, 0)
    return replace(fit, params=params, draws=draws)


def _matched_estimates(fit: Fit, em: Fit) -> np.ndarray:
    """Return EM's estimates in the summary's order, pairing the components with nearest means."""
    if em.table.names != fit.table.names or em.criteria.n_parameters != fit.criteria.n_parameters:
        raise InputError("em must be a fit of the same columns, components and covariance.")
    params = fit.params
    gaps = (params.mu + params.alpha)[:, None] - (em.params.mu + em.params.alpha)
    variance = np.diagonal(params.sigma, 0, 1, 2) + params.alpha**2
    _, order = linear_sum_assignment(np.sum(gaps**2 / variance[:, None], -1))
    return fit.variant.scalars(take(em.params, order))
