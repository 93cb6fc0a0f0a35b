"""The mixture's density in NumPy, for EM, prediction and the criteria, where nothing compiles.

Parameters may carry leading axes of draws. Rows are on the last axis of every result.
"""

from collections.abc import Iterator

import numpy as np

from msal_numpyro.model.censoring import given_exact_cells
from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import Parameters, factored, marginal, parts_of
from msal_numpyro.numerics.density import GIGKernel

TINY = 1e-300


def log_joint(
    params: Parameters, x: np.ndarray, floor: float = TINY, censored: np.ndarray | None = None
) -> np.ndarray:
    """(..., G, n): log pi plus the log density of each row's observed cells.

    Squared Mahalanobis distances count as at least `floor`, which caps the pole. A cell lies
    below x where `censored` is -1, and above where it is 1.
    """
    parts = log_parts(params, x, floor, censored)
    return parts[0] if len(parts) == 1 else np.logaddexp(*parts)


def log_parts(
    params: Parameters, x: np.ndarray, floor: float = TINY, censored: np.ndarray | None = None
) -> np.ndarray:
    """(parts, ..., G, n): `log_joint` for each part of the components."""
    parts = parts_of(params)
    result = np.empty((len(parts), *params.pi.shape, len(x)))
    for rows, seen, cut in patterns(x, censored):
        for part, out in zip(parts, result, strict=True):
            value = np.log(np.maximum(part.pi, TINY))[..., None]
            if seen.any():
                joint = conditional_of_w(marginal(part, seen), x[rows][:, seen], floor)
                value = value + joint.log_integral()
            if censored is not None and cut.any():
                value = value + given_exact_cells(part, x[rows], censored[rows]).log_probability
            out[..., rows] = value
    return result


def nearest_row_distance(num_rows: int, p: int) -> float:
    """About the squared distance from a true apex to its nearest row: a floor to cap the pole."""
    return 2 * p / num_rows


def conditional_of_w(params: Parameters, x: np.ndarray, floor: float = TINY) -> GIGKernel:
    """Return the joint density of each complete row and its w in each component, (..., G, n)."""
    forms = quadratic_forms(factored(params), np.ascontiguousarray(x.T))
    forms = forms._replace(delta=np.maximum(forms.delta, floor))
    values = {name: value[..., None] for name, value in params.own.items()}
    return params.mixing.conditional(values, forms, x.shape[1])


def patterns(
    x: np.ndarray, censored: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray | slice, np.ndarray, np.ndarray]]:
    """Each group of rows with the same exact columns and the same censored ones; and those."""
    cut = np.zeros(x.shape, bool) if censored is None else censored != 0
    seen = ~np.isnan(x) & ~cut
    if seen.all():
        yield slice(None), np.ones(x.shape[1], bool), np.zeros(x.shape[1], bool)
        return
    packed = np.ascontiguousarray(np.packbits(np.hstack([seen, cut]), axis=1))
    group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        yield rows, seen[rows[0]], cut[rows[0]]


def normalise(
    log_mass: np.ndarray, axis: int | tuple[int, ...] = -2
) -> tuple[np.ndarray, np.ndarray]:
    """The shares along an axis, and the log of their total."""
    top = log_mass.max(axis, keepdims=True)
    mass = np.exp(log_mass - top)
    total = mass.sum(axis, keepdims=True)
    return mass / total, np.squeeze(top + np.log(total), axis)


def restrict(log_mass: np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """Rule out, for each row with a known component, all the others."""
    if known is None:
        return log_mass
    allowed = (known < 0) | (known == np.arange(log_mass.shape[-2])[:, None])
    return np.where(allowed, log_mass, -np.inf)
