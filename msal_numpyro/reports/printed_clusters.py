"""The printed clusters: a line for each decision, with the keyword that overrules it."""

import numpy as np
import pandas as pd

from msal_numpyro.clustering.merging import Merging
from msal_numpyro.clustering.naming import Clustering
from msal_numpyro.clustering.votes import Runs
from msal_numpyro.errors.messages import Message, Option, RowNumber, Spelling, spelled
from msal_numpyro.posterior import profile
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Addition, Fit
from msal_numpyro.reports import printed_fit
from msal_numpyro.reports.printed_fit import Description, counted

# More stray rows than this are counted, and not listed.
_MAX_ROWS_LISTED = 3


def describe(partition: Partition, spelling: Spelling = str) -> Description:
    """Return what a fit or its clusters print, with options and rows written in this `spelling`."""
    fit = partition.fit
    if not isinstance(partition, Clustering):
        return printed_fit.describe_components(partition, spelling)
    made_of = counted(fit.n_components, f"{fit.params.mixing.title} component")
    lines = [printed_fit.status(partition.diagnostics)]
    # Only `cluster` regularises a fit, and it has made the other decisions too.
    decided = _decisions(fit) if "regularisation" in fit.settings else {}
    decided["n_clusters"] = _merged(partition, partition.merging)
    rows = {"rows": [f"{size:,}" for size in partition.sizes]}
    names = partition.source.names
    shown = list(range(len(names)))[: printed_fit.MAX_COLUMNS_SHOWN]
    if partition.made_of and partition.support is not None:
        made_of = f"the consensus of {len(partition.made_of.runs)} runs"
        lines = _how_sure(partition, partition.support)
        if len(names) > 1 and len(partition.classes) > 1:
            ranked = profile.by_separation(partition, partition.source)
            best = [j for j in ranked if names[j] not in partition.source.left_out][: len(shown)]
            listed = ", ".join(names[j] for j in best)
            lines.append(f"Columns that separate the clusters, best first: {listed}")
            shown = sorted(best)
        decided = _of_consensus(partition, partition.made_of, decided)
    if partition.cluster_stability is not None:
        rows["stability"] = [f"{value:.2f}" for value in partition.cluster_stability]
    else:
        members = (fit.classes[group] for group in partition.members)
        rows["made of components"] = [", ".join(map(str, names)) for names in members]
    if partition.naming:
        del decided["n_clusters"]
        lines.append(f"Number of clusters: {len(partition.classes)}, as you named and joined them")
    if Addition.OFFSET not in fit.additions:
        for j, column in zip(shown, profile.medians(partition, shown).T, strict=True):
            rows[f"median {names[j]}"] = [f"{value:.4g}" for value in column]
    lines += printed_fit.as_read(fit)
    for keyword, text in decided.items():
        lines += [spelled(Message(text, " [", Option(keyword), "]"), spelling)] if text else []
    link = "by" if partition.made_of else "of"
    title = (
        f"{counted(len(partition.classes), 'cluster')} {link} {made_of}; {printed_fit.extent(fit)}"
    )
    table = pd.DataFrame(rows, partition.index).T
    return Description(title, lines, table, printed_fit.messages(partition.diagnostics, spelling))


def _how_sure(consensus: Clustering, support: pd.Series) -> list[str]:
    verdict = "Converged" if consensus.diagnostics.converged else "NOT converged (runs disagree)"
    support = support.sort_values(ascending=False, kind="stable")
    numbers = ", ".join(f"{number} ({share:.0%})" for number, share in support.items())
    return [
        f"{verdict}: stability {consensus.stability:.2f}, the ARI to expect with another seed",
        f"Support: left to choose, the runs found this many clusters: {numbers}",
    ]


def _of_consensus(consensus: Clustering, runs: Runs, of_fit: dict[str, str]) -> dict[str, str]:
    """Return the decisions, given those that the most typical run's fit tells."""
    n_rows = consensus.fit.table.total_rows
    sizes = [run.size for run in runs.runs]
    components = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
    source = consensus.source
    is_scaled = not consensus.merging.common_unit
    if source.projection:
        is_scaled = not np.isin(source.projection.scale, [1, np.inf]).all()
    reduced = f"the first {counted(len(consensus.fit.table.names), 'principal component')}"
    decided = of_fit | {
        "standardise": f"Columns: {'standardised' if is_scaled else 'taken to share a unit'}",
        "reduce": f"Clustered: {reduced if source.projection else 'the columns themselves'}",
        "n_components": f"Components in a run: {components}, fitted to {n_rows:,} random rows",
        "set_aside": _strays(consensus.fit, runs.choices.set_aside),
        "max_rows": "",
    }
    if source.left_out:
        reasons = ", ".join(f"{name} ({reason})" for name, reason in source.left_out.items())
        decided = {"variables": f"Left out: {reasons}"} | decided
    if consensus.merging.n_clusters is None:
        decided["n_clusters"] = f"Number of clusters: {len(consensus.classes)}, chosen"
    return decided


def _decisions(fit: Fit) -> dict[str, str]:
    """Return the line for each keyword of `cluster` that one fit can tell."""
    censored = [
        f"{name} at or {side} {limit:g}"
        for name, limits in zip(fit.table.names, fit.table.limit_array.T, strict=True)
        for side, limit in zip(("below", "above"), limits, strict=True)
        if np.isfinite(limit)
    ]
    censored += [f"{name} row by row" for name in fit.table.limits_by_row]
    rows = fit.table.rows
    used = rows.fitted_copies[[] if rows.stray is None else rows.stray]
    transform = str((fit.table.source or fit.table).transform)
    further = " further" if fit.table.reading.get("arcsinh") else ""
    decided = {
        "transform": f"Transformed{further}: {transform or 'no column'}",
        "limits": f"Censored: {', '.join(censored) or 'no column'}",
        "rounding": printed_fit.rounded(fit),
        "standardise": "",
        "reduce": "",
        "set_aside": _strays(fit, set_aside=not np.all(used)),
        "family": f"Components: {fit.params.mixing.title}",
        "covariance": f"Covariance: {fit.variant.scales.name}",
        "regularisation": f"Regularisation: {fit.settings['regularisation']:g}",
        "n_components": _chosen(fit),
    }
    if np.count_nonzero(rows.fitted_copies < rows.copies) > len(used):
        decided["max_rows"] = f"Fitted: {fit.table.total_rows:,} random rows; all are labelled"
    return decided


def _strays(fit: Fit, set_aside: bool) -> Message:
    rows = fit.table.rows
    strays = [] if rows.stray is None else np.flatnonzero(rows.stray).tolist()
    if not strays:
        return Message("Stray rows: none")
    n_known = 0 if rows.known is None else np.count_nonzero(rows.known[strays] >= 0)
    n_kept = n_known if set_aside else len(strays)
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
        given = "as given" if count == merging.n_clusters else f"of the {merging.n_clusters} given"
        return f"Number of clusters: {count}, {given}"
    if merging.method is None or fit.n_components == 1:
        return f"Number of clusters: {count}, one for each component"
    reason = "with no valley between" if merging.method == "valley" else "that overlap much"
    text = f"Number of clusters: {count}, after joining the components {reason}"
    if count == fit.n_components:
        text = f"Number of clusters: {count}, with no components to join"
    return text
