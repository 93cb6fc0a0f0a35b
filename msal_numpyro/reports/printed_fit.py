"""The text that a fit prints."""

import textwrap
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.categories import split_levels
from msal_numpyro.data.standardisation import subsample_of_counted
from msal_numpyro.data.transform_choice import read_transform
from msal_numpyro.errors.messages import Option, Spelling, spelled
from msal_numpyro.model.moments import moments_of_w
from msal_numpyro.posterior import category_shares
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.effects import slopes_table
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.peakedness import CLEAR_GAIN, nearly_normal
from msal_numpyro.posterior.record import Fit

# With mu and alpha of more columns, a printed fit would not fit on one screen.
MAX_COLUMNS_SHOWN = 6
# Long lines are wrapped to the width of an ordinary terminal window or notebook cell.
_WIDTH = 100


class Description(NamedTuple):
    """What a fit or its clusters print.

    Attributes:
        title, lines: what was fitted, whether it converged, and what else there is to know.
        table: text, with a column for each component or cluster.
        problems: the message of each warning.
    """

    title: str
    lines: list[str]
    table: pd.DataFrame
    problems: list[str]

    def as_text(self) -> str:
        """Return the parts one under another, with long lines wrapped."""
        wrap = partial(textwrap.fill, width=_WIDTH, break_on_hyphens=False)
        lines = [wrap(line, subsequent_indent="  ") for line in (self.title, *self.lines)]
        table = self.table.to_string(line_width=_WIDTH)
        return "\n\n".join(["\n".join(lines), table, *map(wrap, self.problems)])


def describe_components(partition: Partition, spelling: Spelling = str) -> Description:
    """Return the printed fit, with its options and rows written in this `spelling`."""
    fit = partition.fit
    found = fit.diagnostics
    variant = ", ".join([f"{fit.variant.scales.name} covariance", *fit.params.outliers.qualifiers])
    title = (
        f"{fit.params.mixing.title} mixture: "
        f"{counted(fit.n_components, 'component')}, {variant}; {extent(fit)}"
    )
    lines = [
        status(found),
        "Log-likelihood {:.2f}, BIC {:.2f}, ICL {:.2f} (larger is better)".format(*fit.criteria),
    ]
    if sites := fit.user and fit.user.names:
        lines.append(f"Your sites, in summary() and idata: {', '.join(sites)}")
    if names := [one.name for one in fit.table.predictors]:
        lines.append(f"The weights depend on {', '.join(names)}: see effects(). pi is their mean")
    if names := [one.name for one in fit.table.regressors]:
        lines.append(
            f"The locations depend on {', '.join(names)}: see slopes(). "
            "mean and mu are at their means"
        )
    if text := categorical(partition):
        lines.append(f"{text} [{spelling(Option('categorical'))}]")
    if found.occupied:
        numbers = sorted(np.flatnonzero(found.occupied), key=lambda k: -found.occupied[k])
        listed = ", ".join(f"{k} ({found.occupied[k]:.0%})" for k in numbers[:3])
        lines.append(f"Under this sparse prior, this many components are occupied: {listed}")
    if fit.selection is not None:
        lines.append(_choice(fit.selection))
    lines += as_read(fit)
    if found.censored_cells:
        lines.append(
            f"{counted(found.censored_cells, 'censored cell')}, known only to lie beyond a limit"
        )
    if text := rounded(fit):
        lines.append(text)
    if transform := str(fit.table.transform):
        lines.append(f"The parameters are on the transformed scale: {transform}")
    elif not fit.user and (suggested := _suggested_transform(fit)):
        option = spelling(Option("transform", "auto"))
        lines.append(f"Some columns span decades: try {option}, which takes the {suggested}")
    if (found.gain_from_tails or 0) > CLEAR_GAIN:
        lines.append(
            f"The clusters are less peaked than SAL allows: try {spelling(Option('family', 'gal'))}"
        )
    if normal := fit.classes[nearly_normal(fit.params)].tolist():
        lines.append(
            f"Nearly normal: {normal}. Their means are identified, but mu and alpha are not"
        )
    return Description(title, lines, _components(partition), messages(found, spelling))


def extent(fit: Fit) -> str:
    """Return the numbers of rows, columns and any groups."""
    rows = fit.table.rows
    n_rows = fit.table.total_rows + int(np.sum(rows.copies - rows.fitted_copies))
    n_columns = len((fit.table.source or fit.table).names) + len(fit.variant.discrete_columns)
    parts = [counted(n_rows, "row"), counted(n_columns, "column")]
    return ", ".join(parts + [counted(len(fit.table.groups), "group")] * bool(fit.table.groups))


def as_read(fit: Fit) -> list[str]:
    """Return lines on what the reader did to the values, and on the cells that are missing."""
    reading = fit.table.reading
    steps = ["compensated"] if reading.get("compensate") or reading.get("spillover") else []
    if isinstance(cofactor := reading.get("arcsinh"), dict):
        steps.append(", ".join(f"arcsinh({name} / {one:g})" for name, one in cofactor.items()))
    elif cofactor:
        steps.append(f"arcsinh(x / {cofactor:g}) of every channel but scatter")
    lines = [f"On reading: {', then '.join(steps)}"] if steps else []
    x = fit.table.source.values if fit.table.source else fit.table.rows.x
    if count := isinstance(x, np.ndarray) and int(np.isnan(x).sum(1) @ fit.table.rows.copies):
        lines.append(f"{counted(count, 'missing cell')}, taken as missing at random")
    rows = fit.table.rows
    codes = fit.variant.codes_of(rows)
    if count := sum(int(rows.copies @ (cells < 0)) for cells in codes.values()):
        lines.append(f"{counted(count, 'cell')} without a category, taken as missing at random")
    return lines


def categorical(partition: Partition) -> str:
    """Return the line on the categorical columns, or "" if there are none."""
    if not (columns := partition.fit.table.categorical):
        return ""
    names = ", ".join(columns[j].name for j in category_shares.by_association(partition))
    rule = " (any numeric column with two values is taken so)" * any(
        len(one.levels) == 2 for one in columns
    )
    return f"Categorical, the most telling first: {textwrap.shorten(names, 2 * _WIDTH)}{rule}"


def commonest_categories(partition: Partition) -> dict[str, list[str]]:
    """Return each cluster's commonest category with its share, in the columns that tell most."""
    if not (columns := partition.fit.table.categorical):
        return {}
    blocks = split_levels(columns, np.nan_to_num(category_shares.shares(partition, 0)[0]))
    return {
        f"commonest {columns[j].name}": [
            f"{columns[j].levels[one.argmax()]!s:.16} ({one.max():.0%})" if one.any() else "none"
            for one in blocks[j]
        ]
        for j in sorted(category_shares.by_association(partition)[:MAX_COLUMNS_SHOWN])
    }


def rounded(fit: Fit) -> str:
    """Return the line on the columns that were treated as rounded, or "" if there are none."""
    resolutions = zip(fit.table.names, fit.diagnostics.rounding, strict=False)
    steps = ", ".join(f"{name} to {step:.3g}" for name, step in resolutions if step)
    return textwrap.shorten(f"Treated as rounded: {steps}", 2 * _WIDTH) if steps else ""


def status(found: Diagnostics) -> str:
    """Return whether the rule was met, with its figures."""
    text = "Converged" if found.converged else f"NOT converged ({found.cause})"
    if found.em_iterations is not None:
        return f"{text}: EM, {found.em_iterations} iterations"
    text += f": {found.num_chains} chains of {found.num_samples} draws"
    if found.max_r_hat is not None:
        text += f", R-hat at most {found.max_r_hat:.3f}, ESS at least {found.min_ess:.0f}"
    return text


def messages(found: Diagnostics, spelling: Spelling) -> list[str]:
    """Return the message of each problem."""
    return [spelled(problem.message, spelling) for problem in found.problems]


def _suggested_transform(fit: Fit) -> str:
    rows = fit.table.rows
    sample = rows.x[subsample_of_counted(len(rows.x), rows.counts)]
    return str(read_transform("auto", fit.table.names, sample, np.fmin.reduce(rows.x)))


def _choice(table: pd.DataFrame) -> str:
    """Say how many candidates there were, and which scored about as well as the best."""
    rivals = [" ".join(map(str, np.atleast_1d(key))) for key in table.attrs.get("as_good", ())]
    close = f"; as good within its error: G = {', '.join(rivals)}" if rivals else ""
    return f"Chosen among {counted(len(table), 'candidate')}{close}"


def _components(partition: Partition) -> pd.DataFrame:
    """Return the components' sizes and estimates as text, with a column for each component."""
    fit = partition.fit
    params = fit.params
    rows = {"rows": [str(size) for size in partition.sizes]}
    numbers = {"pi": params.pi}
    # Where the tails are too heavy for a mean to exist, it is infinite.
    means = params.mu + moments_of_w(params)[0][..., 0] * params.alpha
    of_skew = {} if "alpha" in params.mixing.constants else {"mu": params.mu, "alpha": params.alpha}
    for label, values in ({"mean": means} | of_skew).items():
        for j, name in enumerate(fit.table.names[:MAX_COLUMNS_SHOWN]):
            numbers[f"{label} {name}"] = values[:, j]
    if fit.table.regressors:
        slopes = slopes_table(fit, 0)["estimate"]
        by_component = slopes.to_numpy().reshape(fit.n_components, -1)[:, :MAX_COLUMNS_SHOWN]
        for (_, column, term), values in zip(slopes.index, by_component.T, strict=False):
            numbers[f"slope of {column} on {term}"] = values
    for name, site in fit.variant.sites.items():
        if site.label:
            numbers[site.label] = fit.params.family_params[name]
    rows |= {name: [f"{value:.4g}" for value in values] for name, values in numbers.items()}
    rows |= commonest_categories(partition)
    return pd.DataFrame(rows, pd.Index(fit.classes, name="component")).T


def counted(number: int, noun: str) -> str:
    """Return the number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
