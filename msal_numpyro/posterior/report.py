"""A result as a table of parameters, and as text."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.messages import Option, Spelling, spelled
from msal_numpyro.model.moments import moments_of_w
from msal_numpyro.posterior.chain_statistics import r_hat_and_ess
from msal_numpyro.posterior.diagnostics import Diagnostics
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.peakedness import CLEAR_GAIN, nearly_normal
from msal_numpyro.tables.scales import subsample_of_counted
from msal_numpyro.tables.transforms import read_transform

if TYPE_CHECKING:
    from msal_numpyro.posterior.partition import Partition

# With mu and alpha of more columns, a printed fit would not fit on one screen.
MAX_COLUMNS_SHOWN = 6
# Long lines are wrapped to the width of an ordinary terminal window or notebook cell.
_WIDTH = 100


def summary(result: Fitted, prob: float) -> pd.DataFrame:
    """Return a row for each parameter, with a `prob` interval. EM has only the estimates."""
    variant = result._variant
    names = variant.scalar_names(result.params, result.classes.tolist(), result.feature_names)
    columns = {"estimate": variant.scalars(result.params)}
    if result._draws is not None:
        own = result._users_scalars
        names += own
        draws = np.array([*variant.scalars(result._draws), *own.values()])
        columns["estimate"] = np.append(columns["estimate"], [one.mean() for one in own.values()])
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(1, 2))
        r_hat, ess = r_hat_and_ess(draws)
        is_constant = np.ptp(draws, (1, 2)) == 0  # One such is the weight of a lone component.
        r_hat[is_constant] = 1.0
        ess[is_constant] = draws[0].size
        columns |= {
            "sd": draws.std((1, 2)),
            "lower": lower,
            "upper": upper,
            "r_hat": r_hat,
            "ess": ess,
        }
    table = pd.DataFrame(columns, pd.Index(names, name="parameter"))
    table.attrs["missing_cells"] = result.diagnostics.missing_cells
    return table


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


def describe(fit: "Partition", spelling: Spelling = str) -> Description:
    """Return the printed fit, with its options and rows written in this `spelling`."""
    result = fit._fit
    found = result.diagnostics
    variant = ", ".join([f"{result.covariance} covariance", *result.params.outliers.qualifiers])
    title = (
        f"{result.params.mixing.title} mixture: "
        f"{counted(result.n_components, 'component')}, {variant}; {extent(result)}"
    )
    lines = [
        status(found),
        f"Log-likelihood {result.log_likelihood:.2f}, BIC {result.bic:.2f}, ICL {result.icl:.2f} "
        "(larger is better)",
    ]
    if sites := result.settings.get("model", {}).get("sites"):
        lines.append(f"Your sites, in summary() and idata: {', '.join(sites)}")
    if result.selection is not None:
        lines.append(_choice(result.selection))
    lines += as_read(result)
    if found.censored_cells:
        lines.append(
            f"{counted(found.censored_cells, 'censored cell')}, known only to lie beyond a limit"
        )
    if text := rounded(result):
        lines.append(text)
    if transform := str(result._transform):
        lines.append(f"The parameters are on the transformed scale: {transform}")
    elif "model" not in result.settings and (suggested := _suggested_transform(result)):
        option = spelling(Option("transform", "auto"))
        lines.append(f"Some columns span decades: try {option}, which takes the {suggested}")
    if (found.gain_from_tails or 0) > CLEAR_GAIN:
        lines.append(
            f"The clusters are less peaked than SAL allows: try {spelling(Option('family', 'gal'))}"
        )
    if names := result.classes[nearly_normal(result.params)].tolist():
        lines.append(
            f"Nearly normal: {names}. Their means are identified, but mu and alpha are not"
        )
    return Description(title, lines, _components(fit), messages(found, spelling))


def extent(fit: Fitted) -> str:
    """Return the numbers of rows, columns and any groups."""
    rows = fit._observed
    n_rows = fit._total_rows + int(np.sum(rows.copies - rows.fitted_copies))
    parts = [counted(n_rows, "row"), counted(len(fit.feature_names), "column")]
    return ", ".join(parts + [counted(len(fit._group_names), "group")] * bool(fit._group_names))


def as_read(fit: Fitted) -> list[str]:
    """Return lines on what the reader did to the values, and on the cells that are missing."""
    reading = fit.settings.get("reading", {})
    steps = ["compensated"] if reading.get("compensate") else []
    if cofactor := reading.get("arcsinh"):
        steps.append(f"arcsinh(x / {cofactor:g}) of every channel but scatter")
    lines = [f"On reading: {', then '.join(steps)}"] if steps else []
    if count := int(np.isnan(fit._observed.x).sum(1) @ fit._observed.copies):
        lines.append(f"{counted(count, 'missing cell')}, taken as missing at random")
    return lines


def rounded(fit: Fitted) -> str:
    """Return the line on the columns that were treated as rounded, or "" if there are none."""
    resolutions = zip(fit.feature_names, fit.diagnostics.rounding, strict=False)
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


def _suggested_transform(result: Fitted) -> str:
    rows = result._observed
    sample = rows.x[subsample_of_counted(len(rows.x), rows.counts)]
    return str(read_transform("auto", result.feature_names, sample, np.fmin.reduce(rows.x)))


def _choice(table: pd.DataFrame) -> str:
    """Say how many candidates there were, and which scored about as well as the best."""
    rivals = [" ".join(map(str, np.atleast_1d(key))) for key in table.attrs.get("as_good", ())]
    close = f"; as good within its error: G = {', '.join(rivals)}" if rivals else ""
    return f"Chosen among {counted(len(table), 'candidate')}{close}"


def _components(fit: "Partition") -> pd.DataFrame:
    """Return the components' sizes and estimates as text, with a column for each component."""
    result = fit._fit
    params = result.params
    rows = {"rows": [str(size) for size in fit._sizes]}
    numbers = {"pi": params.pi}
    # Where the tails are too heavy for a mean to exist, it is infinite.
    means = params.mu + moments_of_w(params)[0][..., 0] * params.alpha
    for label, values in (("mean", means), ("mu", params.mu), ("alpha", params.alpha)):
        for j, name in enumerate(result.feature_names[:MAX_COLUMNS_SHOWN]):
            numbers[f"{label} {name}"] = values[:, j]
    for name, own in result._variant.sites.items():
        if own.label:
            numbers[own.label] = result.params.own[name]
    rows |= {name: [f"{value:.4g}" for value in values] for name, values in numbers.items()}
    return pd.DataFrame(rows, pd.Index(result.classes, name="component")).T


def counted(number: int, noun: str) -> str:
    """Return the number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
