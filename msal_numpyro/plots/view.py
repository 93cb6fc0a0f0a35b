"""What a picture of the rows looks at: some columns, or the plane that best shows the clusters."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.model.parameters import Parameters, margin, take
from msal_numpyro.plots import style
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.fitted import Fitted


class View(NamedTuple):
    """The shown `rows` of the table, their coordinates `x`, and the mixture's law of those."""

    rows: np.ndarray
    x: np.ndarray
    law: Parameters
    names: list[str]
    note: str

    def of(self, axes: list[int]) -> "View":
        names = [self.names[j] for j in axes]
        return self._replace(x=self.x[:, axes], law=margin(self.law, axes), names=names)


def view(result: Fitted, features: Any, most: int, groups: list[list[int]]) -> View:
    """The chosen `features`. By default, the first few or, of many, the separating plane."""
    if features is None and len(result.feature_names) > style.MOST_FEATURES:
        return separating_plane(result, groups)
    columns, rows = style.chosen_columns(result, features, most), style.shown_rows(result)
    note = style.left_out(result, features, columns)
    names = list(map(style.plain, result.feature_names))
    return View(rows, result._observed.x[rows], result.params, names, note).of(columns)


def separating_plane(result: Fitted, groups: list[list[int]]) -> View:
    """Fisher's discriminants; where those run out, the directions in which the spreads differ."""
    params, rows = result.params, style.shown_rows(result)
    mean, covariance = params.mu + params.alpha, result._variant.law.covariance(params)
    centre, within = params.pi @ mean, np.tensordot(params.pi, covariance, 1)
    unit = np.sqrt(np.diag(within))
    root = np.linalg.cholesky(within / np.outer(unit, unit))
    whitener = np.linalg.inv(root) / unit
    pulls = [params.pi[g] @ (mean[g] - centre) / np.sqrt(params.pi[g].sum()) for g in groups]
    between = whitener @ np.transpose(pulls) @ pulls @ whitener.T
    unlike = whitener @ (covariance - within) @ whitener.T
    for weight, more in (
        (1e-4, np.tensordot(params.pi, unlike @ unlike, 1)),
        (1e-8, root.T @ root),
    ):
        between += weight * more
    axes = np.linalg.eigh(between)[1][:, :-3:-1].T @ whitener
    axes *= np.sign(axes[[0, 1], np.abs(axes * unit).argmax(1)])[:, None]

    x = prediction.impute(take(params, None), result._observed.take(rows))[:, 0]
    mu, sigma = (params.mu - centre) @ axes.T, axes @ params.sigma @ axes.T
    law = replace(params, mu=mu, alpha=params.alpha @ axes.T, sigma=sigma)
    leading = np.argsort(-np.abs(axes * unit))[:, :2]
    names = [
        f"direction {k + 1}, mostly "
        + " and ".join(style.plain(result.feature_names[j], 22) for j in own)
        for k, own in enumerate(leading)
    ]
    what = "separates the clusters best" if len(groups) > 1 else "shows the most variation"
    return View(
        rows, (x - centre) @ axes.T, law, names, f"The plane in {len(unit)} columns that {what}"
    )
