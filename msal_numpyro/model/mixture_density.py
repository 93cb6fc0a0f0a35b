"""The mixture's density in NumPy, for EM, prediction and the criteria, where nothing compiles.

Parameters may carry leading axes of draws. Rows are on the last axis of every result.
"""

from collections.abc import Callable, Iterator

import numpy as np

from msal_numpyro.data.neighbours import squared_distances
from msal_numpyro.data.observed import Observed
from msal_numpyro.model.censored_probability import given_exact_cells
from msal_numpyro.model.geometry import quadratic_forms
from msal_numpyro.model.parameters import (
    Components,
    Parameters,
    each,
    factored,
    invert_lower,
    marginal,
    parts_of,
    take,
)
from msal_numpyro.numerics.component_density import GIGKernel, QuadraticForms

# This stands in for 0 under a logarithm. It is near the smallest normal float64.
TINY = 1e-300
# Whitened rows are made this many numbers at a time, so that they stay in the processor's cache.
_BLOCK_NUMBERS = 2**17
# Up to this many entries of a draw's locations, it is quicker to take all draws together.
_FEW_LOCATIONS = 100


def log_joint(
    params: Parameters,
    x: np.ndarray,
    floor: float = TINY,
    censored: np.ndarray | None = None,
    nodes: int = 0,
) -> np.ndarray:
    """Return log pi plus the log density of each row's observed cells, as (..., G, n).

    Args:
        x: (n, p), with NaN in a missing cell.
        floor: the least value of a squared Mahalanobis distance. It caps the singularity at mu.
        censored: (n, p), -1 where the true value lies below x, 1 where above, and otherwise 0.
        nodes: the number of nodes in the integral over censored cells, or 0 for the default.
    """
    parts = log_parts(params, x, floor, censored, nodes)
    return parts[0] if len(parts) == 1 else np.logaddexp(*parts)


def log_parts(
    params: Parameters,
    x: np.ndarray,
    floor: float = TINY,
    censored: np.ndarray | None = None,
    nodes: int = 0,
) -> np.ndarray:
    """Return `log_joint` for the ordinary rows and for any outliers, as (parts, ..., G, n)."""
    parts = parts_of(params)
    result = np.empty((len(parts), *params.pi.shape, len(x)))
    for rows, is_exact, is_censored in patterns(x, censored):
        for part, out in zip(parts, result, strict=True):
            value = np.log(np.maximum(part.pi, TINY))[..., None]
            if is_exact.any():
                value = value + _log_density(marginal(part, is_exact), x[rows][:, is_exact], floor)
            if censored is not None and is_censored.any():
                beyond = given_exact_cells(part, x[rows], censored[rows], nodes=nodes)
                value = value + beyond.log_probability
            out[..., rows] = value
    return result


def nearest_row_distance(num_rows: int, p: int) -> float:
    """Return about the squared distance from a true mu to its nearest row, for use as a `floor`."""
    return 2 * p / num_rows


def conditional_of_w(params: Parameters, x: np.ndarray, floor: float = TINY) -> GIGKernel:
    """Return the joint density of each complete row and its w in each component, (..., G, n)."""
    forms = _floored_forms(factored(params), np.ascontiguousarray(x.T), floor)
    values = {name: value[..., None] for name, value in params.family_params.items()}
    return params.mixing.conditional(values, forms, x.shape[1])


def _floored_forms(components: Components, columns: np.ndarray, floor: float) -> QuadraticForms:
    forms = quadratic_forms(components, columns)
    return forms._replace(delta=np.maximum(forms.delta, floor))


def _tied_forms(params: Parameters, x: np.ndarray, floor: float) -> QuadraticForms:
    """Return the forms of components that share a sigma, for which the rows are whitened once."""
    whitener = invert_lower(np.linalg.cholesky(params.sigma[0]))
    # Lengths are measured from the middle of the mixture, where they lose the fewest digits.
    middle = params.mu.mean(0)
    rows, mu, alpha = (one @ whitener.T for one in (x - middle, params.mu - middle, params.alpha))
    return QuadraticForms(
        delta=np.maximum(squared_distances(mu, rows), floor),
        tilt=alpha @ rows.T - np.sum(alpha * mu, 1, keepdims=True),
        skewness=np.sum(alpha**2, 1, keepdims=True),
        log_root_det=np.full((len(mu), 1), -np.log(np.diag(whitener)).sum()),
    )


def _log_density(params: Parameters, x: np.ndarray, floor: float) -> np.ndarray:
    """Return (..., G, n) for complete rows, working through a few components at a time."""
    # With many components to a draw, a shared sigma saves most of the work.
    if params.mu.shape[-2] * x.shape[1] > _FEW_LOCATIONS and not np.diff(params.sigma, 1, -3).any():
        result = np.empty((*params.pi.shape, len(x)))
        for index in np.ndindex(params.pi.shape[:-1]):
            draw = take(params, index)
            values = {name: value[:, None] for name, value in draw.family_params.items()}
            result[index] = draw.mixing.log_density(values, _tied_forms(draw, x, floor), x.shape[1])
        return result
    # Each component of each draw gets its own place on one axis.
    flat = each(lambda value: value.reshape(-1, *value.shape[params.pi.ndim :]), params)
    pi, mu, alpha, whitener, family_params = factored(flat)[:5]
    columns = np.ascontiguousarray(x.T)
    result = np.empty((len(pi), len(x)))
    step = max(_BLOCK_NUMBERS // max(len(x) * max(x.shape[1], 8), 1), 1)
    for block in (slice(start, start + step) for start in range(0, len(pi), step)):
        values = {name: value[block, None] for name, value in family_params.items()}
        components = Components(pi[block], mu[block], alpha[block], whitener[block], {})
        forms = _floored_forms(components, columns, floor)
        result[block] = params.mixing.log_density(values, forms, x.shape[1])
    return result.reshape(*params.pi.shape, len(x))


def patterns(
    x: np.ndarray, censored: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray | slice, np.ndarray, np.ndarray]]:
    """Yield each group of rows with one pattern, and masks of its exact and censored columns."""
    is_censored = np.zeros(x.shape, bool) if censored is None else censored != 0
    is_exact = ~np.isnan(x) & ~is_censored
    if is_exact.all():
        yield slice(None), np.ones(x.shape[1], bool), np.zeros(x.shape[1], bool)
        return
    # Each row's pattern becomes one string of bytes, which `unique` sorts faster than a row.
    packed = np.ascontiguousarray(np.packbits(np.hstack([is_exact, is_censored]), axis=1))
    group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        yield rows, is_exact[rows[0]], is_censored[rows[0]]


def normalise(
    log_mass: np.ndarray, axis: int | tuple[int, ...] = -2
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities along an axis, and the logarithm of the total that scaled them."""
    top = log_mass.max(axis, keepdims=True)
    mass = log_mass - top
    np.exp(mass, out=mass)
    total = mass.sum(axis, keepdims=True)
    mass /= total
    return mass, np.squeeze(top + np.log(total), axis)


def by_component(
    function: Callable[[Parameters, Observed], np.ndarray],
    params: Parameters,
    rows: Observed,
    axis: int = -2,
) -> np.ndarray:
    """Apply a function that knows of no offsets. Its value has the components on this axis."""
    if (offset := offsets(params, rows)) is None:
        return function(params, rows)
    # Slopes give each draw offsets of its own, and otherwise all the draws are taken together.
    axes = offset.shape[:-2]
    together = (slice(None),) * (params.pi.ndim - len(axes))
    values = [
        function(
            take(params, (*together, *(slice(k, k + 1) for k in index))),
            rows._replace(x=rows.x - offset[index], offset=None, regressors=None),
        )
        for index in np.ndindex(axes)
    ]
    joined = np.concatenate(values, axis)
    last = joined.ndim + axis + 1
    return joined.reshape(*joined.shape[: last - len(axes)], *axes, *joined.shape[last:])


def offsets(params: Parameters, rows: Observed) -> np.ndarray | None:
    """Return what is added to each row's location in each component, as (..., G, n, p), if any."""
    if params.slopes is not None and rows.regressors is not None:
        return rows.regressors @ params.slopes
    return None if rows.offset is None else rows.offset.swapaxes(0, 1)


def less_offsets(params: Parameters, rows: Observed) -> Observed:
    """Return the rows less their offsets in their likeliest components."""
    if (offset := offsets(params, rows)) is None:
        return rows
    likeliest = joint_of_rows(params, rows, nearest_row_distance(*rows.x.shape)).argmax(0)
    x = rows.x - offset[likeliest, np.arange(len(likeliest))]
    return rows._replace(x=x, offset=None, regressors=None)


def joint_of_rows(params: Parameters, rows: Observed, floor: float, nodes: int = 0) -> np.ndarray:
    """Return `log_joint`, given all that the rows hold but their rounding."""

    def of_cells(params: Parameters, rows: Observed) -> np.ndarray:
        return log_joint(params, rows.edges(), floor, rows.censored, nodes)

    return for_rows(by_component(of_cells, params, rows), params, rows)


def for_rows(log_mass: np.ndarray, params: Parameters, rows: Observed) -> np.ndarray:
    """Allow for the rows' further observations and known components, and for their own weights."""
    if rows.log_weight is not None:
        log_mass = log_mass + (rows.log_weight.T - np.log(np.maximum(params.pi, TINY))[..., None])
    for kind in params.observations:
        natural = kind.natural(params.submodel_params[kind.site])
        log_mass = log_mass + natural @ getattr(rows, kind.field).T
    return restrict(log_mass, rows.known)


def restrict(log_mass: np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """Rule out, for each row with a known component, all the others."""
    if known is None:
        return log_mass
    allowed = (known < 0) | (known == np.arange(log_mass.shape[-2])[:, None])
    return np.where(allowed, log_mass, -np.inf)
