"""The coordinates in which rows are drawn: some of the columns, or a separating plane."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.further_columns import further_columns
from msal_numpyro.data.transforms import Identity
from msal_numpyro.model.parameters import Parameters, marginal, take
from msal_numpyro.plots import style
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.partition import Partition
from msal_numpyro.posterior.record import Fit

# The means of fewer than three clusters give fewer than two directions. Differences between the
# covariances then decide, with a weight too small to disturb a direction that the means do give.
_COVARIANCE_WEIGHT = 1e-4
# One component has no such differences, so a still smaller weight picks its principal components.
_CORRELATION_WEIGHT = 1e-8


class View(NamedTuple):
    """The rows to draw and the fitted mixture, in the same coordinates.

    Attributes:
        rows: the positions in the table of the rows to draw.
        x: their coordinates, with a column for each axis, on the scale of any transform.
        params: the parameters of the mixture's marginal distribution on those axes, or None if
            any of them was not fitted, or the components' locations differ from row to row.
        names: a label for each axis.
        functions: each axis's transform, whose inverse gives the data's own units.
        note: a caption, which may be empty.
    """

    rows: np.ndarray
    x: np.ndarray
    params: Parameters | None
    names: list[str]
    functions: list[Identity]
    note: str

    def on_axes(self, axes: list[int]) -> "View":
        """Return the same view with only these axes."""
        names = [self.names[j] for j in axes]
        functions = [self.functions[j] for j in axes]
        params = self.params and marginal(self.params, axes)
        return View(self.rows, self.x[:, axes], params, names, functions, self.note)

    def in_units(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the coordinates of points, (..., axes), in the data's units, by axis."""
        return [function.inverse(points[..., j]) for j, function in enumerate(self.functions)]


def choose_view(
    partition: Partition, features: style.Features, max_default: int, data: object
) -> View:
    """View the `features`. The default is the first few columns or, of many, a separating plane."""
    fit = partition.fit
    source = fitted = fit.table.as_aligned()
    if data is not None:
        source = further_columns(fit.table, partition.labels, data)
    elif features is not None:
        source = partition.source
    elif len(fitted.names) > style.MAX_GRID_COLUMNS and not fit.has_offset:
        return separating_plane(fit, partition.members)
    columns = style.chosen_columns(source.names, features, max_default)
    note = style.omitted_columns_note(len(source.names), features, columns)
    source = source.columns(columns)
    params = None
    if data is None and set(source.names) <= set(fitted.names) and not fit.has_offset:
        positions = list(map(fitted.names.index, source.names))
        params = marginal(_pooled(fit), positions)
        source = fitted.columns(positions)
    rows = style.shown_rows(fit)
    x = source.transform.forward(source.values[rows])
    names = list(map(style.label_text, source.names))
    return View(rows, x, params, names, list(source.transform.columns), note)


def _pooled(fit: Fit) -> Parameters:
    """Return the estimate, with the weights of all groups together if the rows have groups."""
    return replace(fit.params, pi=fit.pooled_draws.pi.mean((0, 1)))


def separating_plane(fit: Fit, members: list[list[int]]) -> View:
    """View Fisher's first two discriminants. `members` lists the components of each cluster."""
    fit.require_locations("draw its components over the rows")
    params = _pooled(fit)
    means = params.mu + params.alpha
    centre = params.pi @ means
    covariances = params.dispersion
    within = np.tensordot(params.pi, covariances, 1)

    # After whitening by the pooled covariance, the discriminants are the leading eigenvectors of
    # the scatter between clusters. Factoring the correlations is stable in columns of any units.
    sd = np.sqrt(np.diag(within))
    correlation_root = np.linalg.cholesky(within / np.outer(sd, sd))
    whitener = np.linalg.inv(correlation_root) / sd
    members = [group for group in members if group]
    offsets = [params.pi[g] @ (means[g] - centre) / np.sqrt(params.pi[g].sum()) for g in members]
    scatter = whitener @ np.transpose(offsets) @ offsets @ whitener.T
    differences = whitener @ (covariances - within) @ whitener.T
    scatter += _COVARIANCE_WEIGHT * np.tensordot(params.pi, differences @ differences, 1)
    scatter += _CORRELATION_WEIGHT * (correlation_root.T @ correlation_root)
    eigenvectors = np.linalg.eigh(scatter).eigenvectors  # The largest eigenvalue comes last.
    axes = eigenvectors[:, [-1, -2]].T @ whitener

    # An eigenvector's sign is arbitrary, so each axis is made to rise with its main column.
    main_columns = np.argsort(-np.abs(axes * sd))[:, :2]
    axes *= np.sign(axes[[0, 1], main_columns[:, 0]])[:, None]
    names = [
        f"direction {k + 1}, mostly "
        + " and ".join(style.label_text(fit.table.names[j], 22) for j in columns)
        for k, columns in enumerate(main_columns)
    ]

    # A row needs every cell to be projected, so missing cells are imputed.
    rows = style.shown_rows(fit)
    x = prediction.impute(
        take(params, None), fit.table.transform.of_rows(fit.table.rows.take(rows))
    )[:, 0]
    projected = replace(
        params,
        mu=(params.mu - centre) @ axes.T,
        alpha=params.alpha @ axes.T,
        sigma=axes @ params.sigma @ axes.T,
    )
    purpose = "separates the clusters best" if len(members) > 1 else "shows the most variation"
    note = f"The plane in {len(sd)} columns that {purpose}"
    return View(rows, (x - centre) @ axes.T, projected, names, [Identity()] * 2, note)
