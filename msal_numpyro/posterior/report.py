"""A result as a table of parameters, and as text."""

import textwrap

import numpy as np
import pandas as pd

from msal_numpyro.messages import Option, Spelling, spelled
from msal_numpyro.posterior.chain_statistics import r_hat_and_ess
from msal_numpyro.posterior.fitted import Fitted
from msal_numpyro.posterior.peakedness import CLEAR_GAIN, nearly_normal

# With mu and alpha of more columns, a printed fit would not fit on one screen.
_MAX_COLUMNS_SHOWN = 6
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


def describe(result: Fitted, spelling: Spelling = str, with_problems: bool = True) -> str:
    """Return the printed fit: what was fitted, whether to trust it, and the components.

    Args:
        result: the fit.
        spelling: how to write the options and rows that it names.
        with_problems: whether to end with the message of each problem.
    """
    found = result.diagnostics
    features = result.feature_names
    variant = ", ".join([f"{result.covariance} covariance", *result.params.outliers.qualifiers])
    status = "Converged" if found.converged else f"NOT converged ({found.cause})"
    if found.em_iterations is not None:
        status += f": EM, {found.em_iterations} iterations"
    else:
        status += f": {found.num_chains} chains of {found.num_samples} draws"
    if found.max_r_hat is not None:
        status += f", R-hat at most {found.max_r_hat:.3f}, ESS at least {found.min_ess:.0f}"
    lines = [
        f"{result.params.mixing.title} mixture: "
        f"{_count(result.n_components, 'component')}, {variant}; "
        f"{_count(result._total_rows, 'row')}, {_count(len(features), 'column')}",
        status,
        f"Log-likelihood {result.log_likelihood:.2f}, BIC {result.bic:.2f}, ICL {result.icl:.2f} "
        "(larger is better)",
    ]
    if sites := result.settings.get("model", {}).get("sites"):
        lines.append(
            textwrap.fill(f"Your sites, in summary() and idata: {', '.join(sites)}", _WIDTH)
        )
    if result.selection is not None:
        lines.append(_choice(result.selection))
    if found.missing_cells:
        lines.append(f"{_count(found.missing_cells, 'missing cell')}, treated as latent")
    if found.censored_cells:
        lines.append(
            f"{_count(found.censored_cells, 'censored cell')}, known only to lie beyond a limit"
        )
    if steps := [
        f"{name} to {h:.3g}" for name, h in zip(features, found.rounding, strict=False) if h
    ]:
        lines.append(textwrap.fill("Treated as rounded: " + ", ".join(steps), _WIDTH, max_lines=2))
    if (found.gain_from_tails or 0) > CLEAR_GAIN:
        lines.append(
            f"The clusters are less peaked than SAL allows: try {spelling(Option('family', 'gal'))}"
        )
    if names := result.classes[nearly_normal(result.params)].tolist():
        lines.append(
            f"Nearly normal: {names}. Trust their mu + alpha; each alone follows the prior"
        )
    lines += ["", _components(result).to_string(float_format="{:.4g}".format)]
    for problem in found.problems if with_problems else ():
        lines += [
            "",
            textwrap.fill(spelled(problem.message, spelling), _WIDTH, break_on_hyphens=False),
        ]
    return "\n".join(lines)


def _choice(table: pd.DataFrame) -> str:
    """Say how many candidates there were, and which scored about as well as the best."""
    rivals = [" ".join(map(str, np.atleast_1d(key))) for key in table.attrs.get("as_good", ())]
    close = f"; as good within its error: G = {', '.join(rivals)}" if rivals else ""
    return f"Chosen among {_count(len(table), 'candidate')}{close}"


def _components(result: Fitted) -> pd.DataFrame:
    """Return the components' sizes and estimates as text, with a column for each component."""
    rows = {"rows": [str(result._count(result.labels == name)) for name in result.classes]}
    numbers = {"pi": result.params.pi}
    for site in ("mu", "alpha"):
        for j, name in enumerate(result.feature_names[:_MAX_COLUMNS_SHOWN]):
            numbers[f"{site} {name}"] = getattr(result.params, site)[:, j]
    for name, own in result._variant.sites.items():
        if own.label:
            numbers[own.label] = result.params.own[name]
    rows |= {name: [f"{value:.4g}" for value in values] for name, values in numbers.items()}
    return pd.DataFrame(rows, pd.Index(result.classes, name="component")).T


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
