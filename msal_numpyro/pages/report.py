"""The report: one page that needs no other file, no script and no network."""

import base64
from collections.abc import Sequence

import pandas as pd

from msal_numpyro.messages import Spelling
from msal_numpyro.pages import glossary
from msal_numpyro.pages.markup import bullets, element, escaped, table, warnings
from msal_numpyro.pages.pictures import CAPTIONS, Picture
from msal_numpyro.posterior.comparison import abundance_table
from msal_numpyro.posterior.decisions import describe
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.profile import profile_table, shown_columns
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
figcaption, footer { color: #555; font-size: .9em }
</style>"""
_CONVERGED = "The sampler converged: a longer run should hardly change these figures."
_CONDITIONAL = (
    "The intervals take the model and the number of clusters as right. The checks below show how "
    "well the model suits the data."
)
_NOT_CONVERGED = "The sampler did not converge, so treat the intervals as rough."
_TERMS = "The terms are explained at the end."
_KEYWORDS = f"In square brackets is the setting that would change each decision. {_TERMS}"
_COMPARISON = (
    "The log2 of each cluster's share under {1} over that under {0}: 1 is a doubling, and -1 a "
    "halving. The design is {2}. Shares sum to one, so when one cluster grows, all others fall. "
    "Each interval holds singly; the p-values are adjusted for the false discovery rate."
)
# The tables' intervals have this probability, as the captions say.
_PROBABILITY = 0.95
# The table of medians has at most this many columns, those that separate the clusters best.
_MAX_COLUMNS = 40


def page(
    partition: Partition,
    drawn: list[Picture],
    comparison: pd.DataFrame | None,
    spelling: Spelling = str,
    origin: Sequence[str] = (),
) -> bytes:
    """Return the report of a fit or of its clusters, with these pictures and any comparison.

    `origin` holds any sentences on where the table came from.
    """
    title, lines, estimates, problems = describe(partition, spelling)
    figures = {picture.name: _figure(picture) for picture in drawn}
    parts = [_HEAD, element("title", title), "</head><body>", element("h1", title)]
    if origin:
        parts.append(element("p", " ".join(origin)))
    parts += [
        element("p", _verdict(partition)),
        warnings(problems + _omissions(partition, comparison)),
    ]
    parts += [element("h2", "What was decided"), bullets(lines)]
    parts += [element("p", _KEYWORDS if partition.noun == "cluster" else _TERMS)]
    parts += [element("h2", f"The {partition.noun}s"), figures.pop("clusters", "")]
    if "clusters" in (picture.name for picture in drawn):
        note = "The spread is the interquartile range. In brackets are 95% intervals."
        parts += [element("p", note), table(_profile(partition)), figures.pop("heat_map", "")]
    else:
        parts.append(table(estimates))
    if partition.fit.table.groups:
        abundance = abundance_table(partition, _PROBABILITY)
        shares = _with_intervals(abundance, "{:.1%}")
        by_group = shares.to_numpy().reshape(-1, len(partition.classes))
        columns = [f"{partition.noun} {name}" for name in partition.classes]
        frame = pd.DataFrame(by_group, abundance.index.unique("group"), columns)
        parts += [element("h2", "Shares of each group"), figures.pop("abundance"), table(frame)]
    if comparison is not None:
        levels = list(map(repr, comparison.attrs["levels"]))
        members = [", ".join(map(str, groups)) for groups in comparison.attrs["groups"]]
        text = _COMPARISON.format(levels[0], " or ".join(levels[1:]), comparison.attrs["design"])
        parts += [element("h2", "Comparison"), element("p", text)]
        parts += [bullets(map("{}: {}".format, levels, members))]
        changes = _with_intervals(comparison, "{:+.2f}").to_frame("log2 fold change")
        changes["adjusted p-value"] = comparison["p_adjusted"].map("{:.2g}".format)
        parts += [figures.pop("comparison"), table(changes)]
    parts += [element("h2", "Checks"), *figures.values()]
    parts += [element("h2", "Terms"), glossary.explaining(" ".join([title, *lines, *problems]))]
    seed = partition.fit.settings["seed"]
    parts += [element("footer", f"msal-numpyro {__version__}, seed {seed}")]
    return "\n".join([*parts, "</body></html>\n"]).encode()


def _verdict(partition: Partition) -> str:
    """Say how far the figures can be trusted."""
    if partition.fit.draws is None:
        return "This is a fit by maximum likelihood (EM), which gives no intervals."
    return f"{_CONVERGED if partition.diagnostics.converged else _NOT_CONVERGED} {_CONDITIONAL}"


def _omissions(partition: Partition, comparison: pd.DataFrame | None) -> list[str]:
    """Return a warning if the comparison leaves out any of the groups."""
    if comparison is None:
        return []
    compared = [name for groups in comparison.attrs["groups"] for name in groups]
    omitted = [str(name) for name in partition.fit.table.groups if name not in compared]
    text = (
        f"The comparison leaves out the groups without a condition or rows: {', '.join(omitted)}."
    )
    return [text] if omitted else []


def _profile(partition: Partition) -> pd.DataFrame:
    """Return the sizes, weights, medians and spreads as text, with a column for each cluster."""
    columns = shown_columns(partition, partition.source, _MAX_COLUMNS)
    profile = profile_table(partition, _PROBABILITY, columns)
    cells = _with_intervals(profile, "{:.4g}").to_numpy().reshape(len(partition.classes), -1)
    rows = [f"{statistic} {column}" for _, statistic, column in profile.index[: cells.shape[1]]]
    frame = pd.DataFrame(cells.T, rows, [f"{partition.noun} {name}" for name in partition.classes])
    sizes = pd.DataFrame([[f"{size:,}" for size in partition.sizes]], ["rows"], frame.columns)
    return pd.concat([sizes, frame])


def _with_intervals(frame: pd.DataFrame, number: str) -> pd.Series:
    """Return each row of `estimate`, and any `lower` and `upper`, as text in this format."""
    pattern = f"{number} ({number} to {number})" if "lower" in frame else number
    return pd.Series([pattern.format(*row) for row in frame.to_numpy()], frame.index)


def _figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    caption = CAPTIONS[picture.name]
    image = f'<img src="{source}" alt="{escaped(caption)}">'
    return f"<figure>{image}{element('figcaption', caption)}</figure>"
