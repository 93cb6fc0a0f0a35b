"""The printed clusters: a line for each decision, with the keyword that overrules it."""

import numpy as np
import pandas as pd

from msal_numpyro.clustering.alignment import MIN_SIZE
from msal_numpyro.clustering.naming import Clustering
from msal_numpyro.clustering.votes import Runs
from msal_numpyro.data.input_table import InputTable
from msal_numpyro.errors.messages import Message, Option, RowNumber, Spelling, spelled
from msal_numpyro.posterior import profile
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Fit
from msal_numpyro.reports import printed_fit
from msal_numpyro.reports.printed_fit import Description, counted

# A line lists at most this many stray rows or shifts.
_MAX_LISTED = 3


def describe(partition: Partition, spelling: Spelling = str) -> Description:
    """Return what a fit or its clusters print, with options and rows written in this `spelling`."""
    fit = partition.fit
    if not isinstance(partition, Clustering):
        return printed_fit.describe_components(partition, spelling)
    source = partition.source
    rows = {"rows": [f"{size:,}" for size in partition.sizes]}
    shown = list(range(len(source.names)))[: printed_fit.MAX_COLUMNS_SHOWN]
    if runs := partition.made_of:
        assert partition.support is not None and partition.cluster_stability is not None
        made_of = f"by the consensus of {len(runs.runs)} runs"
        lines = _how_sure(partition, partition.support)
        if len(source.names) > 1 and len(partition.classes) > 1:
            ranked = profile.by_separation(partition, source)
            best = [j for j in ranked if source.names[j] not in source.left_out][: len(shown)]
            listed = ", ".join(source.names[j] for j in best)
            what = "Measurements" if fit.table.categorical else "Columns"
            lines.append(f"{what} that separate the clusters, best first: {listed}")
            shown = sorted(best)
        decided = _decisions(partition, runs)
        rows["stability"] = [f"{value:.2f}" for value in partition.cluster_stability]
    else:
        made_of = f"of {counted(fit.n_components, f'{fit.params.mixing.title} component')}"
        lines = [printed_fit.status(partition.diagnostics)]
        decided = {}
        members = (fit.classes[group] for group in partition.members)
        rows["made of components"] = [", ".join(map(str, names)) for names in members]
    if partition.naming:
        lines.append(f"Number of clusters: {len(partition.classes)}, as you named and joined them")
    else:
        decided["n_clusters"] = f"Number of clusters: {len(partition.classes)}, {_why(partition)}"
    for j, column in zip(shown, profile.medians(partition, source, shown).T, strict=True):
        rows[f"median {source.names[j]}"] = [f"{value:.4g}" for value in column]
    rows |= printed_fit.commonest_categories(partition)
    decided = {"categorical": printed_fit.categorical(partition)} | decided
    lines += printed_fit.as_read(fit)
    for keyword, text in decided.items():
        lines += [spelled(Message(text, " [", Option(keyword), "]"), spelling)] if text else []
    title = f"{counted(len(partition.classes), 'cluster')} {made_of}; {printed_fit.extent(fit)}"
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


def _decisions(consensus: Clustering, runs: Runs) -> dict[str, str]:
    """Return the line for each keyword of `cluster`, which is empty if there is nothing to say."""
    fit = consensus.fit
    source = consensus.source
    left_out = ", ".join(f"{name} ({reason})" for name, reason in source.left_out.items())
    censored = [
        f"{name} at or {side} {limit:g}"
        for name, limits in zip(fit.table.names, fit.table.limit_array.T, strict=True)
        for side, limit in zip(("below", "above"), limits, strict=True)
        if np.isfinite(limit)
    ]
    censored += [f"{name} row by row" for name in fit.table.limits_by_row]
    further = " further" if fit.table.reading.get("arcsinh") else ""
    is_scaled = not consensus.merging.common_unit
    if source.projection:
        is_scaled = not np.isin(source.projection.scale, [1, np.inf]).all()
    reduced = f"the first {counted(len(fit.table.names), 'principal component')}"
    sizes = [run.size for run in runs.runs]
    components = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
    fitted_to = f"fitted to {fit.table.total_rows:,} random rows"
    return {
        "variables": left_out and f"Left out: {left_out}",
        "transform": f"Transformed{further}: {str(source.transform) or 'no column'}",
        "limits": f"Censored: {', '.join(censored) or 'no column'}",
        "rounding": printed_fit.rounded(fit),
        "standardise": f"Columns: {'standardised' if is_scaled else 'taken to share a unit'}",
        "reduce": f"Clustered: {reduced if source.projection else 'the columns themselves'}",
        "batches": _alignment(fit.table),
        "set_aside": _strays(fit, runs.choices.set_aside),
        "family": f"Components: {fit.params.mixing.title}",
        "covariance": f"Covariance: {fit.variant.scales.name}",
        "regularisation": f"Regularisation: {consensus.merging.regularisation:g}",
        "n_components": f"Components in a run: {components}, {fitted_to}",
    }


def _alignment(table: InputTable) -> str:
    """Say whether the batches were aligned, and which of their shifts are largest."""
    if (alignment := table.alignment) is None:
        return "Batches: not aligned" if len(table.groups) > 1 else ""
    if not alignment.is_used:
        small = f"the groups are shifted by only {alignment.size:.1f} standard deviations"
        single = "groups of one population each may be different populations"
        return f"Batches: not aligned, since {small if alignment.size < MIN_SIZE else single}"
    names = alignment.batches or table.groups
    shifts = pd.DataFrame(alignment.medians, names, table.names)
    by_size = shifts[~shifts.index.duplicated()].stack().sort_values(key=abs, ascending=False)
    largest = [
        f"{x:+.1f} in {column} of {name}"
        for (name, column), x in by_size.iloc[:_MAX_LISTED].items()
    ]
    what = "batches" if alignment.batches else "groups, for their large shifts"
    return (
        f"Batches: aligned {len(set(names))} {what}; in standard deviations, the largest shifts "
        f"are {', '.join(largest)}"
    )


def _strays(fit: Fit, set_aside: bool) -> Message:
    rows = fit.table.rows
    strays = [] if rows.stray is None else np.flatnonzero(rows.stray).tolist()
    if not strays:
        return Message("Stray rows: none")
    n_known = 0 if rows.known is None else np.count_nonzero(rows.known[strays] >= 0)
    n_kept = n_known if set_aside else len(strays)
    counts = {"set aside": len(strays) - n_kept, "kept in the fit": n_kept}
    actions = " and ".join(f"{count} {action}" for action, count in counts.items() if count)
    listed = [part for row in strays[:_MAX_LISTED] for part in (", ", RowNumber(row))]
    more = ", ..." if len(strays) > _MAX_LISTED else ""
    return Message(f"Stray rows: {actions}: ", *listed[1:], more)


def _why(clusters: Clustering) -> str:
    """Say where the number of clusters comes from."""
    given, method, *_ = clusters.merging
    if given is not None:
        return "as given" if len(clusters.classes) == given else f"of the {given} given"
    if clusters.made_of:
        return "chosen"
    if len(clusters.classes) == clusters.fit.n_components:
        return "one for each component"
    reason = "with no valley between" if method == "valley" else "that overlap much"
    return f"after joining the components {reason}"
