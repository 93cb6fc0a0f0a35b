"""Read `transform=`, and choose the functions and the cofactors that it leaves open."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from msal_numpyro.data.channels import SCATTER, scatter_columns
from msal_numpyro.data.conversion import column_number
from msal_numpyro.data.transforms import Arcsinh, Identity, Log, Transform
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.errors.problems import Problem

# Over a narrower range than this factor, the logarithm is nearly a straight line.
_MIN_FACTOR = 10
# Judged alone, a column with zeros or negative values must reach this multiple of its noise around
# zero. Columns that are already transformed reach about twenty.
_MIN_FACTOR_OVER_NOISE = 50
# The quantiles of fewer values say little about a column's range.
_MIN_VALUES = 10
# Fewer skewed columns than this are no sign of an instrument with a channel for each dye.
_MIN_CHANNELS = 3
# Linear intensities have long tails: their top 0.1% lie this many times higher than their top 2.5%.
# On a logarithmic or logicle scale, of whatever size, the ratio is 1.05 to 1.3.
_MIN_TAIL_RATIO = 1.4
# Beside linear channels, a column with a lower ratio is bounded, as an age or a logarithm is.
_BOUNDED_RATIO = 1.2
# The arcsinh of any instrument's intensities is smaller than this.
_MAX_TRANSFORMED = 15
# A symmetric column has a long tail too, but its top stays under this multiple of its noise.
_MAX_SYMMETRIC_RANGE = 5
# On a logicle scale, the top stays under this multiple of the noise.
_MAX_LOGICLE_RANGE = 15
_EXAMPLE = 'such as "log", "auto" or {"lead": "log", "CD3": ("arcsinh", 150)}'


def read_transform(
    given: object, names: Sequence[str], sample: np.ndarray, lowest: np.ndarray
) -> Transform:
    """Check `transform=`, and settle what it leaves open.

    That takes a `sample` of the rows, (m, p), and the `lowest` value of each whole column.
    """
    choices: list[object] = [given] * len(names)
    if isinstance(given, Mapping):
        choices = [None] * len(names)
        positions = {name: j for j, name in enumerate(names)}
        for key, choice in given.items():
            choices[positions.get(key) or column_number(key, tuple(names), "transform")] = choice
    columns = [column[~np.isnan(column)] for column in sample.T]
    automatic = [Identity()] * len(names)
    if any(isinstance(choice, str) and choice == "auto" for choice in choices):
        automatic = _automatic(names, columns, np.asarray(lowest))
    return Transform(tuple(names), tuple(map(_function, choices, columns, automatic)))


def stated_transform(given: object, names: Sequence[str]) -> Transform:
    """Invert `Transform.as_argument`, which leaves nothing open and so needs no rows."""
    blank = np.empty((1, len(names)))
    return read_transform(given, names, blank, blank[0])


def auto_after_reading(names: Sequence[str], arcsinh: object) -> object:
    """Return what "auto" means for these columns, if `read_table` was given this `arcsinh`."""
    if isinstance(arcsinh, Mapping):
        return {name: "auto" for name in names if name not in arcsinh}
    return {name: "auto" for name in names if SCATTER.search(name)} if arcsinh else "auto"


def split_negatives(transform: Transform, sample: np.ndarray) -> list[Problem]:
    """Return the problem, if any, of cofactors that are too small for their columns' noise.

    The arcsinh then spreads the values near zero thinly, and one population has two peaks.
    """
    better = {}
    for name, function, x in zip(transform.names, transform.columns, sample.T, strict=True):
        if isinstance(function, Arcsinh) and (x < 0).any():
            y = function.forward(x)
            peak = -np.median(y[y < 0])
            below, at_zero, above = (np.sum(np.abs(y - k * peak) < peak / 4) for k in (-1, 0, 1))
            # The dip must be deep, and beyond three Poisson errors.
            has_dip = min(below, above) > 1.3 * at_zero + 3 * np.sqrt(2 * at_zero + 1)
            noise = _rounded(np.quantile(-x[x < 0], 0.95))
            # Normal noise gets two peaks only if it reaches twice the cofactor.
            if has_dip and noise > 2 * function.cofactor:
                better[name] = noise
    return [Problem("split_negatives", {"cofactors": better})] if better else []


def _function(choice: object, values: np.ndarray, automatic: Identity) -> Identity:
    match choice:
        case None:
            return Identity()
        case str("log"):
            return Log()
        case str("auto"):
            return automatic
        case str("arcsinh"):
            return Arcsinh(_noise_around_zero(values))
        case [str("arcsinh"), Real() as cofactor] if 0 < float(cofactor) < np.inf:
            return Arcsinh(float(cofactor))
    raise InputError(
        Option("transform"),
        f' must be "auto", "log", "arcsinh", ("arcsinh", a positive cofactor) or None, for all '
        f"columns or by column, {_EXAMPLE}; got {choice!r:.60}.",
    )


class _Channel(NamedTuple):
    """What tells the scale of one column in a table of intensities.

    Attributes:
        alone: the function that it would take if it were judged alone.
        noise: the size of its values around zero.
        lowest, high, top: its least value, and its quantiles at 97.5% and at 99.9%.
    """

    alone: Identity
    noise: float
    lowest: float
    high: float
    top: float

    @property
    def is_large(self) -> bool:
        """Whether it is too large to have been transformed by a logarithm or an arcsinh."""
        return self.top > _MAX_TRANSFORMED

    def looks_linear(self, has_scatter: bool) -> bool:
        """Return whether it shows a linear scale. That takes less evidence beside scatter."""
        if isinstance(self.alone, Arcsinh):
            return True
        has_tail = self.top > _MIN_TAIL_RATIO * self.high
        if has_scatter:
            exceeds_logicle = self.lowest < 0 and self.top > _MAX_LOGICLE_RANGE * self.noise
            return self.is_large and (has_tail or exceeds_logicle)
        return self.is_large and has_tail and self.top > _MAX_SYMMETRIC_RANGE * self.noise

    def may_be_linear(self, typical_noise: float) -> bool:
        """Return whether it could share a linear scale with channels that have this noise."""
        is_bounded = self.top <= _BOUNDED_RATIO * self.high
        return (self.is_large or self.top > typical_noise) and not is_bounded


def _automatic(
    names: Sequence[str], columns: list[np.ndarray], lowest: np.ndarray
) -> list[Identity]:
    """Choose each column's function, but judge a table of intensities as a whole.

    Such a table has columns of scatter, or most of its columns reach zero. One dim channel does not
    show whether its scale is linear, but all the channels together do.
    """
    functions = list(map(_suitable, columns, lowest))
    is_scatter = scatter_columns(names)
    has_scatter = any(is_scatter)
    judged = [
        j for j, values in enumerate(columns) if len(values) >= _MIN_VALUES and not is_scatter[j]
    ]
    most_reach_zero = np.sum(lowest[judged] <= 0) > max(len(judged) / 2, _MIN_CHANNELS - 1)
    if not judged or not (has_scatter or most_reach_zero):
        return functions
    channels = [
        _Channel(
            functions[j],
            _noise_around_zero(columns[j]),
            lowest[j],
            *np.quantile(columns[j], [0.975, 0.999]),
        )
        for j in judged
    ]
    for j, function in zip(judged, _of_channels(channels, has_scatter), strict=True):
        functions[j] = function
    return functions


def _of_channels(channels: list[_Channel], has_scatter: bool) -> list[Identity]:
    """Give the channels an arcsinh if most look linear, and none if they are transformed."""
    is_linear = np.mean([one.looks_linear(has_scatter) for one in channels]) >= 1 / 2
    typical_noise = _rounded(np.median([one.noise for one in channels]))
    are_all_small = not any(one.is_large for one in channels)

    def function(channel: _Channel) -> Identity:
        is_plainly_linear = channel.is_large and channel.looks_linear(has_scatter)
        if is_linear and (is_plainly_linear or channel.may_be_linear(typical_noise)):
            # Only negative values show a column's own noise. Counts take that of the table.
            return Arcsinh(max(channel.noise, 0 if channel.lowest < 0 else typical_noise))
        # In another kind of table, a small positive column may be a concentration that needs logs.
        is_intensity = channel.lowest <= 0 or has_scatter or are_all_small
        return Identity() if is_intensity and not channel.is_large else channel.alone

    return list(map(function, channels))


def _suitable(values: np.ndarray, lowest: float) -> Identity:
    """Transform a column whose central 95% spans decades, if that makes it less skewed."""
    if len(values) < _MIN_VALUES:
        return Identity()
    low, high = np.quantile(values, [0.025, 0.975])
    function: Identity = Log()
    needed = _MIN_FACTOR * low
    if lowest <= 0:
        noise = _noise_around_zero(values)
        function = Arcsinh(noise)
        needed = max(needed, _MIN_FACTOR_OVER_NOISE * noise)
    if high < needed:
        return Identity()
    # The extremes are clipped, so that one mistyped cell does not decide.
    central = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    is_better = abs(_skewness(function.forward(central))) < abs(_skewness(central))
    return function if is_better else Identity()


def _noise_around_zero(values: np.ndarray) -> float:
    """Return the size of the small positive values or of the negative ones, whichever is larger."""
    small = np.quantile(values[values > 0], 0.1) if (values > 0).any() else 0
    negative = np.quantile(-values[values < 0], 0.95) if (values < 0).any() else 0
    return _rounded(max(small, negative)) or 1.0


def _rounded(cofactor: float) -> float:
    """Two digits are plenty, and can be typed again."""
    return float(f"{cofactor:.2g}")


def _skewness(values: np.ndarray) -> float:
    gap = values - values.mean()
    gap /= np.abs(gap).max() or 1
    return float(np.mean(gap**3) / max(np.mean(gap**2) ** 1.5, np.finfo(float).tiny))
