"""The report: one page that needs no other file, no script and no network."""

import base64
from collections.abc import Callable, Sequence

import pandas as pd

from msal_numpyro.errors.messages import Spelling
from msal_numpyro.posterior.category_shares import category_table
from msal_numpyro.posterior.effects import effects_table, slopes_table
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.profile import profile_table, shown_columns
from msal_numpyro.reports import glossary
from msal_numpyro.reports.markup import bullets, element, escaped, folded, row_name, table, warnings
from msal_numpyro.reports.pictures import CAPTIONS, Comparisons, Picture
from msal_numpyro.reports.printed_clusters import describe
from msal_numpyro.study.abundances import abundance_table, counted
from msal_numpyro.study.changes import FALSE_DISCOVERY_RATE
from msal_numpyro.version import __version__

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.2em; margin-top: 2em }
table { border-collapse: collapse; font-size: .85em; font-variant-numeric: tabular-nums }
th, td { padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap }
th:first-child { text-align: left; white-space: normal; min-width: 9em }
dt { font-weight: bold } dd { margin: 0 0 .5em }
figure { margin: 1.5em 0; break-inside: avoid } img { max-width: 100% }
summary { cursor: pointer; color: #0072B2 } details { margin: 1em 0 }
figcaption, footer { color: #555; font-size: .9em }
</style>"""
_CONVERGED = "The sampler converged: a longer run should hardly change these figures."
_CONDITIONAL = "The intervals take the model and the number of clusters as right."
_NOT_CONVERGED = "The sampler did not converge, so treat the intervals as rough."
_RUNS_AGREE = "The runs agree: another seed should give nearly the same clusters."
_RUNS_DISAGREE = "The runs disagree: another seed may give other clusters."
_OF_CONSENSUS = "These are the consensus of several short runs, and not one posterior."
_EFFECTS = (
    "How the log odds of each component against component {!r} change with one unit of a "
    "predictor, or with a category in place of the first. In brackets are 95% intervals."
)
_SLOPES = (
    "How each component's location changes with one unit of a regressor, or with a category in "
    "place of the first, on the scale of any transform. In brackets are 95% intervals."
)
_MARKERS = (
    "This is the {2}, within each cluster and with the same design. At a false discovery rate of "
    "5%, {0} of the {1} tests find a change."
)
_PROFILE = (
    "These figures describe the rows that carry each label, and take those labels as right. The "
    "spread is the interquartile range. In brackets are 95% intervals."
)
_KEYWORDS = "In square brackets is the setting that would change each decision."
_COMPARISON = (
    "This is each cluster's {0}: 1 is a doubling of its share, and -1 a halving. The design is "
    "{1}. Shares sum to one, so when one cluster grows, all others fall. "
    "Each interval holds singly; the p-values are adjusted for the false discovery rate."
)
# The tables' intervals have this probability, as the captions say.
_PROBABILITY = 0.95
# The medians of more columns would fill more than a page.
_MAX_COLUMNS = 40
# So would a longer list of the markers that change, beside its picture.
_MAX_MARKERS = 30
# The opening sentences name at most this many clusters or changes.
_MAX_LISTED = 5


def page(
    partition: Partition,
    drawn: list[Picture],
    comparisons: Comparisons,
    spelling: Spelling = str,
    origin: Sequence[str] = (),
    further: Sequence[str] = (),
) -> bytes:
    """Return the report of a fit or of its clusters, with these pictures and any comparison.

    `origin` holds any sentences on where the table came from, and `further` any other warnings.
    """
    title, lines, _, problems = describe(partition, spelling)
    figures = {picture.name: _figure(picture) for picture in drawn}
    parts = [_HEAD, element("title", title), "</head><body>", element("h1", title)]
    parts += [bullets(_findings(partition, comparisons)), element("p", _verdict(partition))]
    parts.append(warnings(problems + _omissions(partition, comparisons) + list(further)))
    if comparisons.abundances is not None:
        parts += _changes(
            comparisons.abundances, figures.pop("comparison"), figures.pop("by_condition")
        )
    if comparisons.markers is not None:
        parts += _markers(comparisons.markers, figures.pop("markers"))

    parts.append(element("h2", f"The {partition.noun}s"))
    parts += [figures.pop(name, "") for name in ("embedding", "heat_map", "clusters")]
    profile = element("p", _PROFILE) + table(_profile(partition))
    parts.append(folded("Sizes, medians and spreads", profile))
    if partition.fit.table.categorical:
        parts.append(folded("Shares of each category", table(_categories(partition))))
    if partition.fit.table.regressors:
        slopes = _tested(slopes_table(partition.fit, _PROBABILITY), "slope", "{:+.3g}".format)
        parts += [element("h2", "Regressions"), element("p", _SLOPES), slopes]
    if partition.fit.table.predictors:
        effects = effects_table(partition.fit, _PROBABILITY)
        text = _EFFECTS.format(partition.fit.classes.tolist()[0])
        parts += [element("h2", "Predictors"), element("p", text)]
        parts.append(_tested(effects, "log odds ratio", "{:+.3g}".format))
    if partition.fit.table.groups:
        abundance = abundance_table(counted(partition), _PROBABILITY)
        shares = _with_intervals(abundance, "{:.1%}".format)
        by_group = shares.to_numpy().reshape(-1, len(partition.classes))
        columns = [f"{partition.noun} {name}" for name in partition.classes]
        frame = pd.DataFrame(by_group, abundance.index.unique("group"), columns)
        parts += [
            element("h2", "The samples"),
            figures.pop("samples", ""),
            figures.pop("batches", ""),
        ]
        parts.append(folded("Shares of each group", figures.pop("abundance") + table(frame)))
    if figures:
        parts += [element("h2", "Checks"), *figures.values()]
    parts += [element("h2", "What was decided"), bullets([*origin, *lines])]
    parts += [element("p", _KEYWORDS)] * (partition.noun == "cluster")
    parts += [element("h2", "Terms"), glossary.explaining(" ".join([title, *lines, *problems]))]
    seed = partition.fit.settings["seed"]
    parts += [element("footer", f"msal-numpyro {__version__}, seed {seed}")]
    return "\n".join([*parts, "</body></html>\n"]).encode()


def _findings(partition: Partition, comparisons: Comparisons) -> list[str]:
    """Return a sentence on the clusters' sizes, on any alignment, and on each comparison."""
    noun = partition.noun
    shares = pd.Series(partition.sizes / partition.sizes.sum(), partition.index)
    largest = [f"{name} ({share:.0%})" for name, share in shares.nlargest(_MAX_LISTED).items()]
    found = [f"The largest {noun}s are {', '.join(largest)}."] * (len(shares) > 1)
    if partition.fit.table.rows.shift is not None:
        found.append("The batches were aligned before the rows were clustered.")
    for changes, what in zip(comparisons, (f"{noun}s' shares", "markers"), strict=True):
        if changes is not None:
            discoveries = _discoveries(changes)
            named = [
                f"{row_name(name)} ({estimate:+.2f})"
                for name, estimate in discoveries["estimate"].iloc[:_MAX_LISTED].items()
            ]
            found.append(
                f"{len(discoveries)} of the {changes['p_value'].count()} tests of the {what} find "
                f"a change, at a false discovery rate of 5% ({changes.columns.name})."
                + f" The largest: {'; '.join(named)}."
                * bool(named)
            )
    return found


def _discoveries(changes: pd.DataFrame) -> pd.DataFrame:
    """Return the changes that are significant after adjustment, with the largest first."""
    found = changes[changes["p_adjusted"] < FALSE_DISCOVERY_RATE]
    return found.sort_values("estimate", key=abs, ascending=False)


def _verdict(partition: Partition) -> str:
    """Say how far the figures can be trusted."""
    converged = partition.diagnostics.converged
    if partition.fit.draws is None:
        return "This is a fit by maximum likelihood (EM), so its parameters have no intervals."
    if partition.stability is not None:
        return f"{_RUNS_AGREE if converged else _RUNS_DISAGREE} {_OF_CONSENSUS}"
    return f"{_CONVERGED if converged else _NOT_CONVERGED} {_CONDITIONAL}"


def _omissions(partition: Partition, comparisons: Comparisons) -> list[str]:
    """Return the comparison's own warnings, and one if it leaves out any of the groups."""
    if (comparison := comparisons.abundances) is None:
        return []
    compared = [name for groups in comparison.attrs["groups"] for name in groups]
    omitted = [str(name) for name in partition.fit.table.groups if name not in compared]
    text = (
        f"The comparison leaves out the groups without a condition or rows: {', '.join(omitted)}."
    )
    return comparison.attrs["warnings"] + ([text] if omitted else [])


def _changes(comparison: pd.DataFrame, of_changes: str, of_samples: str) -> list[str]:
    """Return the section on the changes in abundance, with its two figures."""
    levels = list(map(repr, comparison.attrs["levels"]))
    members = [", ".join(map(str, groups)) for groups in comparison.attrs["groups"]]
    text = _COMPARISON.format(comparison.columns.name, comparison.attrs["design"])
    if "pairs" in comparison.attrs:
        text += " In the plot of the samples, a line joins those of one subject."
    details = bullets(map("{}: {}".format, levels, members))
    details += _tested(comparison, "log2 fold change", "{:+.2f}".format)
    parts = [element("h2", "Comparison"), element("p", text), of_changes, of_samples]
    return [*parts, folded("The samples and the changes, in figures", details)]


def _markers(changes: pd.DataFrame, figure: str) -> list[str]:
    """Return the section on the columns that change."""
    found = _discoveries(changes)
    largest = found[:_MAX_MARKERS]
    text = _MARKERS.format(len(found), changes["p_value"].count(), changes.columns.name)
    if left_out := changes.attrs["left_out"]:
        text += f" In {len(left_out)} of the clusters, samples with too few rows were left out."
    parts = [element("h2", "Markers that change"), element("p", text), figure]
    listed = folded("The largest changes", _tested(largest, "change", _readable))
    return [*parts, listed] if len(found) else parts


def _tested(changes: pd.DataFrame, title: str, number: Callable[[float], str]) -> str:
    frame = _with_intervals(changes[["estimate", "lower", "upper"]], number).to_frame(title)
    if "p_adjusted" in changes:
        frame["adjusted p-value"] = changes["p_adjusted"].map("{:.2g}".format)
    frame.loc[changes["estimate"].isna().to_numpy()] = "no rows"
    return table(frame)


def _profile(partition: Partition) -> pd.DataFrame:
    """Return the sizes, weights, medians and spreads as text, with a column for each cluster."""
    columns = shown_columns(partition, partition.source, _MAX_COLUMNS)
    profile = profile_table(partition, _PROBABILITY, columns)
    cells = (
        _with_intervals(profile, _readable)
        .to_numpy(object, copy=True)
        .reshape(len(partition.classes), -1)
    )
    rows = [f"{statistic} {column}" for _, statistic, column in profile.index[: cells.shape[1]]]
    if partition.cluster_stability is not None:
        cells[:, -1] = [f"{value:.2f}" for value in partition.cluster_stability]
    frame = pd.DataFrame(cells.T, rows, [f"{partition.noun} {name}" for name in partition.classes])
    sizes = pd.DataFrame([[f"{size:,}" for size in partition.sizes]], ["rows"], frame.columns)
    return pd.concat([sizes, frame])


def _categories(partition: Partition) -> pd.DataFrame:
    """Return the categories' shares and intervals as text, with a column for each cluster."""
    shares = _with_intervals(category_table(partition, _PROBABILITY), "{:.0%}".format)
    cells = shares.to_numpy().reshape(len(partition.classes), -1)
    columns = [f"{partition.noun} {name}" for name in partition.classes]
    return pd.DataFrame(cells.T, partition.fit.variant.terms["category"], columns)


def _with_intervals(frame: pd.DataFrame, number: Callable[[float], str]) -> pd.Series:
    """Return each row of `estimate`, and any `lower` and `upper`, as text in this format."""
    pattern = "{} ({} to {})" if "lower" in frame else "{}"
    return pd.Series([pattern.format(*map(number, row)) for row in frame.to_numpy()], frame.index)


def _readable(number: float) -> str:
    """Return at least three significant digits, with an exponent only if the number is extreme."""
    return f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:.3g}"


def _figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    caption = CAPTIONS[picture.name]
    image = f'<img src="{source}" alt="{escaped(caption)}">'
    return f"<figure>{image}{element('figcaption', caption)}</figure>"
