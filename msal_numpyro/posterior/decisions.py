"""The printed clusters: a line for each decision, with the keyword that overrules it."""

import numpy as np
import pandas as pd

from msal_numpyro.messages import Message, Option, RowNumber, Spelling, spelled
from msal_numpyro.posterior import report
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.merging import Merging
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.report import Description, counted

# More stray rows than this are counted, and not listed.
_MAX_ROWS_LISTED = 3


def describe_clusters(clusters: Partition, merging: Merging, spelling: Spelling) -> Description:
    """Return what was decided, whether to trust it, and the clusters' sizes and medians."""
    fit = clusters._fit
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
        "rows": [f"{size:,}" for size in clusters._sizes],
        "made of components": [
            ", ".join(map(str, fit.classes[group])) for group in clusters._members
        ],
    }
    if "an offset" not in fit.settings.get("model", {}).get("additions", ()):
        medians = clusters._quartiles[1].mean(0)
        for name, column in zip(
            fit.feature_names[: report.MAX_COLUMNS_SHOWN], medians.T, strict=False
        ):
            rows[f"median {name}"] = [f"{value:.4g}" for value in column]
    table = pd.DataFrame(rows, pd.Index(clusters.classes, name="cluster")).T
    return Description(title, lines, table, report.messages(clusters.diagnostics, spelling))


def _decisions(fit: Fitted) -> dict[str, str]:
    """Return the line for each keyword of `cluster`."""
    censored = [
        f"{name} at or {side} {limit:g}"
        for name, limits in zip(fit.feature_names, fit._limits.T, strict=True)
        for side, limit in zip(("below", "above"), limits, strict=True)
        if np.isfinite(limit)
    ]
    censored += [f"{name} row by row" for name in fit.settings.get("limits_by_row", ())]
    further = " further" if fit.settings.get("reading", {}).get("arcsinh") else ""
    decided = {
        "transform": f"Transformed{further}: {str(fit._transform) or 'no column'}",
        "limits": f"Censored: {', '.join(censored) or 'no column'}",
        "rounding": report.rounded(fit),
        "set_aside": _strays(fit),
        "family": f"Components: {fit.params.mixing.title}",
        "covariance": f"Covariance: {fit.covariance}",
        "regularisation": f"Regularisation: {fit.settings['regularisation']:g}",
        "n_components": _chosen(fit),
    }
    if fit._is_subsampled:
        decided["max_rows"] = f"Fitted: {fit._total_rows:,} random rows; all are labelled"
    return {keyword: line for keyword, line in decided.items() if line}


def _strays(fit: Fitted) -> Message:
    rows = fit._observed
    strays = [] if rows.stray is None else np.flatnonzero(rows.stray).tolist()
    if not strays:
        return Message("Stray rows: none")
    n_kept = np.count_nonzero(rows.fitted_copies[strays])
    counts = {"set aside": len(strays) - n_kept, "kept in the fit": n_kept}
    actions = " and ".join(f"{count} {action}" for action, count in counts.items() if count)
    listed = [part for row in strays[:_MAX_ROWS_LISTED] for part in (", ", RowNumber(row))]
    more = ", ..." if len(strays) > _MAX_ROWS_LISTED else ""
    return Message(f"Stray rows: {actions}: ", *listed[1:], more)


def _chosen(fit: Fitted) -> str:
    text = f"Number of components: {fit.n_components}"
    if fit.selection is None or len(fit.selection) == 1:
        return text
    tried = fit.selection["n_components"]
    text += f", the best of {len(tried)} tried, up to {tried.max()}"
    if any(problem.code == "search_limit" for problem in fit.diagnostics.problems):
        text += ", where the search stops"
    if close := fit.settings.get("runners_up"):
        text += f"; {' or '.join(map(str, close))} would do nearly as well"
    return text


def _merged(clusters: Partition, merging: Merging) -> str:
    fit = clusters._fit
    count = len(clusters.classes)
    if merging.n_clusters is not None:
        return f"Number of clusters: {count}, as given"
    if merging.method is None or fit.n_components == 1:
        return f"Number of clusters: {count}, one for each component"
    reason = "with no valley between" if merging.method == "valley" else "that overlap much"
    text = f"Number of clusters: {count}, after joining the components {reason}"
    close = set(merging.close_numbers(fit))
    if count == 2 and close == {1}:
        return "Number of clusters: 2, which overlap little but have no valley between them"
    if count == fit.n_components:
        text = f"Number of clusters: {count}, with no components to join"
    if others := sorted(close - {count}):
        text += f"; {' or '.join(map(str, others))} is nearly as plausible"
    return text
