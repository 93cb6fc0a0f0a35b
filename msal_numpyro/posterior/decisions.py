"""The printed clusters: a line for each decision, with the keyword that overrules it."""

import numpy as np
import pandas as pd

from msal_numpyro.messages import Message, Option, RowNumber, Spelling, spelled
from msal_numpyro.posterior import report
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Addition, Fit
from msal_numpyro.posterior.report import Description, counted

# More stray rows than this are counted, and not listed.
_MAX_ROWS_LISTED = 3


def describe(partition: Partition, spelling: Spelling = str) -> Description:
    """Return what a fit or its clusters print, with options and rows written in this `spelling`."""
    if partition.merging is None:
        return report.describe_components(partition, spelling)
    return describe_clusters(partition, partition.merging, spelling)


def describe_clusters(clusters: Partition, merging: Merging, spelling: Spelling) -> Description:
    """Return what was decided, whether to trust it, and the clusters' sizes and medians."""
    fit = clusters.fit
    title = (
        f"{counted(len(clusters.classes), 'cluster')} of "
        f"{counted(fit.n_components, f'{fit.params.mixing.title} component')}; {report.extent(fit)}"
    )
    decided: dict[str, str] = {"n_clusters": _merged(clusters, merging)}
    if "regularisation" in fit.settings:  # Only `cluster` decides the rest.
        decided = _decisions(fit) | decided
    lines = [report.status(clusters.diagnostics), *report.as_read(fit)]
    lines += [
        spelled(Message(text, " [", Option(keyword), "]"), spelling)
        for keyword, text in decided.items()
    ]
    rows = {
        "rows": [f"{size:,}" for size in clusters.sizes],
        "made of components": [
            ", ".join(map(str, fit.classes[group])) for group in clusters.members
        ],
    }
    if Addition.OFFSET not in fit.additions:
        medians = clusters.profile_draws[1][1].mean(0)
        for name, column in zip(
            fit.table.names[: report.MAX_COLUMNS_SHOWN], medians.T, strict=False
        ):
            rows[f"median {name}"] = [f"{value:.4g}" for value in column]
    table = pd.DataFrame(rows, pd.Index(clusters.classes, name="cluster")).T
    return Description(title, lines, table, report.messages(clusters.diagnostics, spelling))


def _decisions(fit: Fit) -> dict[str, str]:
    """Return the line for each keyword of `cluster`."""
    censored = [
        f"{name} at or {side} {limit:g}"
        for name, limits in zip(fit.table.names, fit.table.limit_array.T, strict=True)
        for side, limit in zip(("below", "above"), limits, strict=True)
        if np.isfinite(limit)
    ]
    censored += [f"{name} row by row" for name in fit.table.limits_by_row]
    further = " further" if fit.table.reading.get("arcsinh") else ""
    decided = {
        "transform": f"Transformed{further}: {str(fit.table.transform) or 'no column'}",
        "limits": f"Censored: {', '.join(censored) or 'no column'}",
        "rounding": report.rounded(fit),
        "set_aside": _strays(fit),
        "family": f"Components: {fit.params.mixing.title}",
        "covariance": f"Covariance: {fit.variant.scales.name}",
        "regularisation": f"Regularisation: {fit.settings['regularisation']:g}",
        "n_components": _chosen(fit),
    }
    if fit.table.rows.used is not None and (fit.table.rows.used == 0).sum() > 40:
        decided["max_rows"] = f"Fitted: {fit.table.total_rows:,} random rows; all are labelled"
    return {keyword: line for keyword, line in decided.items() if line}


def _strays(fit: Fit) -> Message:
    rows = fit.table.rows
    strays = [] if rows.stray is None else np.flatnonzero(rows.stray).tolist()
    if not strays:
        return Message("Stray rows: none")
    n_kept = np.count_nonzero(rows.fitted_copies[strays])
    counts = {"set aside": len(strays) - n_kept, "kept in the fit": n_kept}
    actions = " and ".join(f"{count} {action}" for action, count in counts.items() if count)
    listed = [part for row in strays[:_MAX_ROWS_LISTED] for part in (", ", RowNumber(row))]
    more = ", ..." if len(strays) > _MAX_ROWS_LISTED else ""
    return Message(f"Stray rows: {actions}: ", *listed[1:], more)


def _chosen(fit: Fit) -> str:
    text = f"Number of components: {fit.n_components}"
    if fit.selection is None or len(fit.selection) == 1:
        return text
    tried = fit.selection["n_components"]
    text += f", the best of {len(tried)} tried, up to {tried.max()}"
    if any(problem.code == "search_limit" for problem in fit.diagnostics.problems):
        text += ", where the search stops"
    return text


def _merged(clusters: Partition, merging: Merging) -> str:
    fit = clusters.fit
    count = len(clusters.classes)
    if merging.n_clusters is not None:
        return f"Number of clusters: {count}, as given"
    if merging.method is None or fit.n_components == 1:
        return f"Number of clusters: {count}, one for each component"
    reason = "with no valley between" if merging.method == "valley" else "that overlap much"
    text = f"Number of clusters: {count}, after joining the components {reason}"
    if count == fit.n_components:
        text = f"Number of clusters: {count}, with no components to join"
    return text
