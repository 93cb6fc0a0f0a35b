"""Turn the events of a cytometer's FCS file into named channels on a linear scale."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from msal_numpyro.data.channels import BOOKKEEPING, SCATTER, controls_of_mass_cytometer
from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.data.transform_choice import split_negatives
from msal_numpyro.data.transforms import Arcsinh, Identity, Transform
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.io.fcs import spillover
from msal_numpyro.io.fcs.events import Storage, channel_storage, read_events
from msal_numpyro.io.fcs.keywords import read_keywords
from msal_numpyro.io.grid import Grid, distinct
from msal_numpyro.io.request import Request

SIGNATURE = re.compile(rb"FCS[1-4]\.[0-9] {4}")
# A copy with clusters has their names under this keyword and a number.
CLUSTER_NAME = "MSAL_CLUSTER_"
_CLUSTER_CHANNEL = re.compile("(msal_)*cluster")
# Some instruments clip a little under the range, such as at 65,532 of 65,536 or 9,998 of 10,000.
CEILING_TOLERANCE = 1e-3
# A channel is dead if no larger fraction of its events has a signal. The value is a judgement.
MAX_DEAD_SIGNAL_FRACTION = 1e-3
# With fewer events, a working channel could look dead by accident.
MIN_EVENTS_TO_TELL = 20


class Sample:
    """The events of an FCS file, with the amplification undone.

    Attributes:
        values: (channels, events).
        names, detectors: each channel's name as a column, and as the instrument knows it.
        is_as_stored: for each channel, whether it had no amplification to undo.
    """

    def __init__(self, content: bytes, request: Request) -> None:
        keywords = read_keywords(content)
        self.keywords = keywords
        channels = channel_storage(keywords)
        self.values = read_events(content, keywords, channels, request.say)
        if keywords.get("$NEXTDATA", "").strip("0"):
            request.say("the file holds several data sets; the first is read. Export the others.")
        numbers = range(1, len(channels) + 1)
        markers = [keywords.get(f"$P{number}S", "") for number in numbers]
        self.detectors = [keywords.get(f"$P{number}N", f"P{number}") for number in numbers]
        # A channel is named after its marker, with the detector added if the marker recurs.
        names = [
            f"{marker} ({detector})" if marker and markers.count(marker) > 1 else marker or detector
            for detector, marker in zip(self.detectors, markers, strict=True)
        ]
        self.names = distinct(names)
        self._omitted: dict[str, str] = {}
        self._sides: dict[str, np.ndarray] = {}
        # One cofactor for all channels applies to these.
        self._intensities: list[str] = []
        self._dead: set[str] = set()
        self.is_as_stored = np.ones(len(channels), bool)
        is_control = controls_of_mass_cytometer(self.detectors, markers)
        for index, (name, channel) in enumerate(zip(self.names, channels, strict=True)):
            labels = [keywords.get(f"$P{index + 1}{suffix}", "") for suffix in ("N", "S", "TYPE")]
            if any(BOOKKEEPING.fullmatch(label.replace("_", " ")) for label in labels):
                self._omitted[name] = "time or event numbers"
                continue
            if f"{CLUSTER_NAME}0" in keywords and _CLUSTER_CHANNEL.fullmatch(labels[0]):
                self._omitted[name] = "the numbers of earlier clusters"
                continue
            if is_control[index]:
                self._omitted[name] = "a mass cytometer's controls or unused channels"
            if not any(map(SCATTER.search, labels)):
                self._intensities.append(name)
            sides = _saturation(self.values[index], channel)
            if sides.any():
                self._sides[name] = sides
            if _is_dead(self.values[index], sides):
                self._dead.add(name)
            linear = self._linear(index, channel, request)
            self.is_as_stored[index] = np.array_equal(linear, self.values[index], equal_nan=True)
            self.values[index] = linear

    def grid(self, request: Request) -> Grid:
        """Return the channels, after compensation and then arcsinh if those are asked for."""
        # The standard names the detectors. Some instruments give numbers or markers instead.
        numbers = [str(index + 1) for index in range(len(self.names))]
        position_of = {
            label: index
            for labels in (self.names, numbers, self.detectors)
            for index, label in enumerate(labels)
        }
        values = self.values
        if request.spillover:
            matrix = pd.DataFrame(request.spillover, list(request.spillover))
            values = spillover.compensated(values, matrix, position_of)
        elif request.compensate:
            values = spillover.compensated(values, spillover.stated_in(self.keywords), position_of)
        transform = self._transform(request.arcsinh, position_of)
        for problem in split_negatives(transform, values.T[subsample_index(values.shape[1])]):
            request.say(problem.message)
        columns = {
            name: pa.chunked_array([function.forward(column)])
            for name, function, column in zip(self.names, transform.columns, values, strict=True)
        }
        return Grid(columns, omitted=self._omitted, sides=self._sides, dead=frozenset(self._dead))

    def _transform(
        self, cofactors: float | Mapping[str, float] | None, position_of: Mapping[str, int]
    ) -> Transform:
        if not isinstance(cofactors, Mapping):
            cofactors = dict.fromkeys(self._intensities, cofactors) if cofactors else {}
            position_of = {name: index for index, name in enumerate(self.names)}
        functions = [Identity()] * len(self.names)
        for name, cofactor in cofactors.items():
            if name not in position_of:
                raise InputError(
                    Option("arcsinh"), f" names {name!r}, but the channels are {self.names}."
                )
            functions[position_of[name]] = Arcsinh(cofactor)
        return Transform(tuple(self.names), tuple(functions))

    def _linear(self, index: int, channel: Storage, request: Request) -> np.ndarray:
        """Undo a channel's logarithmic amplifier ($PnE), or else its linear gain ($PnG)."""
        stored = self.values[index]
        prefix = f"$P{index + 1}"
        decades, value_at_zero = self.keywords.numbers(f"{prefix}E", 2)
        if not decades:
            return stored / (self.keywords.number(f"{prefix}G") or 1)
        if not channel.is_integer:
            # Floats are linear by the standard. Programs that convert a file leave $PnE behind.
            is_in_range = (stored >= 0) & (stored < channel.range)
            could_be_logarithms = (is_in_range & (stored == stored.round())).all()
            if len(stored) >= MIN_EVENTS_TO_TELL and could_be_logarithms:
                request.say(
                    f"channel {self.names[index]!r} is marked as logarithmic ({prefix}E) but "
                    "stored as floats, so it is taken to be linear already. Check its scale."
                )
            return stored
        if not channel.range or decades > np.log10(np.finfo(np.float32).max):
            raise InputError(
                f"channel {self.names[index]!r} is logarithmic, but {prefix}E and {prefix}R give "
                "it no usable scale. Export the file again."
            )
        # The standard says to read the common but invalid "4,0" as "4,1".
        return (value_at_zero or 1) * 10 ** (decades * stored / channel.range)


def _saturation(stored: np.ndarray, channel: Storage) -> np.ndarray:
    """Return 1 for events at the instrument's ceiling, -1 for integers at 0, and 0 otherwise.

    A channel whose values pass its stated range was not clipped there.
    """
    largest = np.fmax.reduce(stored)
    is_largest = stored == largest
    shortfall = channel.range - largest
    # The ceiling is usually the range less 1, and may be a little lower if several events share it.
    # Some programs round the largest value up to get the range. So a lone value within 1 of the
    # range counts only if the range is that of a converter: a power of two, of ten bits or more.
    is_converter_range = channel.range >= 2**10 and np.log2(channel.range).is_integer()
    tolerance = CEILING_TOLERANCE * channel.range if is_largest.sum() > 1 else 0
    is_clipped = channel.range > 0 and (
        shortfall == 1 or 0 <= shortfall <= max(tolerance, int(is_converter_range))
    )
    at_ceiling = is_largest & is_clipped
    at_floor = channel.is_integer & (stored == 0)
    return at_ceiling.astype(np.int8) - at_floor


def _is_dead(stored: np.ndarray, sides: np.ndarray) -> bool:
    """Return whether nearly all events are saturated, or have one and the same value."""
    if len(stored) < MIN_EVENTS_TO_TELL:
        return False
    within_range = stored[(sides == 0) & ~np.isnan(stored)]
    if not len(within_range):
        return True
    n_varying = np.count_nonzero(within_range != np.median(within_range))
    return bool(n_varying <= max(1, MAX_DEAD_SIGNAL_FRACTION * len(stored)))
