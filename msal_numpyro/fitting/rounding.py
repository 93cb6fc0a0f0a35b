"""Decide which cells of a table are latent positions within a rounding interval."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.peers import Peers
from msal_numpyro.model.prior import within_spread
from msal_numpyro.tables import ties

# In standard deviations within a cluster: the width of the cell in which a repeated row is blurred.
_BLUR = 0.4
_FAR_OUT = 100


class Cells(NamedTuple):
    """Each column's resolution (0 if exact), the count of repeated rows, and what to warn of."""

    rounding: tuple[float, ...]
    repeated_rows: int
    messages: tuple[str, ...]


def find_cells(
    x: np.ndarray,
    sample: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    names: tuple[str, ...],
    num_rows: int,
    options: Options,
    peers: Peers,
) -> tuple[Cells, np.ndarray | None]:
    """For standardised rows. Also returns each cell's resolution in the data's units, or None."""
    p, given = len(names), given_resolutions(options.rounding, names) / scale
    enabled = options.method == "gibbs" and (np.isnan(given).any() or given.any())
    lattice = np.array([ties.find_resolution(column) for column in sample.T])
    lattice = np.where(given > 0, given, lattice)
    spread = np.ones(p)
    if lattice.any() or any(peers.gather(bool(ties.find_ties(x, lattice, False).copies.any()))):
        spread = within_spread(sample, int(np.clip(len(sample) // 40, 1, 6)))
    # The rows tell an apex to about spread / sqrt(n): a coarser lattice would attract it.
    matters = lattice * np.sqrt(num_rows) > spread
    # Columns that fix each other to within a step, as percentages do, leave only the lattice.
    matters |= 2 * lattice > _spread_given_others(sample)
    found = ties.find_ties(x, lattice, bool(matters.all()))
    copies, largest, explained = np.array(peers.gather([found.copies.sum(), *found[1:]])).T
    repeated = 0 if explained.all() else int(copies.sum())
    if p >= 3 and copies.any() and explained.all():
        matters = lattice > 0
    used = np.where(np.isnan(given), lattice * matters, given) * enabled

    messages = _odd_values(x, sample, centre, scale, names, options)
    resolution = np.broadcast_to(used * scale, x.shape) if used.any() else None
    if repeated:
        outcome = "They make the likelihood unbounded, so remove them if they are copies."
        if enabled:
            blurred = np.maximum(used, _BLUR * spread)
            resolution = np.where(found.copies[:, None], blurred, used) * scale
            outcome = (
                "Each was blurred a little to keep the fit finite, and still counts as a row: if "
                "they are copies, the intervals are too narrow, so remove them."
            )
        if lattice.all() and matters.any() and ties.could_tie_by_chance(sample):
            outcome = (
                "That is natural in counts and other coarse values, and each row counts in full. "
                "A SAL mixture is continuous, so a component may form around a common row."
            )
        subject = "1 row repeats" if repeated == 1 else f"{repeated} rows repeat"
        messages.append(f"{subject} an earlier row, more than rounding explains. {outcome}")
    elif options.method == "gibbs" and not used.any() and largest.max() * (p - 2) >= p:
        messages.append(
            f"{copies.sum()} rows repeat an earlier row, and without rounding such ties make the "
            'posterior improper. Use rounding="auto".'
        )
    return Cells(tuple((used * scale).tolist()), repeated, tuple(messages)), resolution


def given_resolutions(rounding: Any, names: tuple[str, ...]) -> np.ndarray:
    """The argument as a resolution for each column, NaN where it is to be found."""
    if isinstance(rounding, str) and rounding in ("auto", "off"):
        rounding = rounding == "auto"
    if rounding is None or isinstance(rounding, bool | np.bool_):
        return np.full(len(names), np.nan if rounding else 0.0)
    if isinstance(rounding, Mapping | pd.Series):
        by_name = {str(name): value for name, value in rounding.items()}
        if unknown := [name for name in by_name if name not in names]:
            raise InputError(f"rounding names {unknown}, which are not among the columns {names}.")
        values = [by_name.get(name, "auto") for name in names]
    else:
        values = np.array(rounding, object).tolist()
        values = values if isinstance(values, list) else [values] * len(names)
    automatic = [isinstance(value, str) and value == "auto" for value in values]
    valid = [isinstance(value, Real) and 0 <= float(value) < np.inf for value in values]
    if len(values) != len(names) or not all(np.logical_or(automatic, valid)):
        raise InputError(
            f'rounding must be "auto", None, a resolution of at least 0, one for each of the '
            f"{len(names)} columns, or a dict by column; got {rounding!r}."
        )
    return np.array(
        [np.nan if auto else v for v, auto in zip(values, automatic, strict=True)], float
    )


def _spread_given_others(sample: np.ndarray) -> np.ndarray:
    """Each column's standard deviation about its regression on the others."""
    complete, p = sample[~np.isnan(sample).any(1)], sample.shape[1]
    if len(complete) < 3 * p:
        return np.full(p, np.inf)
    covariance = np.atleast_2d(np.cov(complete.T))
    ridge = np.diag(1e-12 * (1 + np.diag(covariance)))
    return np.diag(np.linalg.inv(covariance + ridge)) ** -0.5


def _odd_values(
    x: np.ndarray,
    sample: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    names: tuple[str, ...],
    options: Options,
) -> list[str]:
    messages = []
    for j, name in enumerate(names):
        if mass := ties.point_mass(sample[:, j]):
            value = (
                np.round(centre[j] + scale[j] * sample[mass[0], j], 9 - int(np.log10(scale[j]))) + 0
            )
            messages.append(
                f"Column {name!r} has the one value {value:g} in {mass[1] / len(sample):.0%} of "
                "its rows. A SAL mixture is continuous, so a component may form around that value."
            )
    far = np.flatnonzero((np.abs(x) > _FAR_OUT).any(1))
    if 0 < len(far) <= max(2, len(x) // 200) and not options.contaminated:
        name = names[int(np.nanargmax(np.abs(x[far[0]])))]
        messages.append(
            f"{len(far)} outlying row(s), such as row {far[0]} (counted from 0) in column "
            f"{name!r}, lie over {_FAR_OUT} standard deviations out and can take over or distort a "
            "component. Check them, or use contaminated=True."
        )
    return messages
