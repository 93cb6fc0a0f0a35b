"""Write an FCS file again, with each event's cluster as a further channel."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msal_numpyro.tables.names import unused_prefix
from msal_numpyro.tables.reading.fcs import Sample

# The copy holds linear floats, so these keywords of the original would no longer be true.
_OF_STORAGE = re.compile(r"\$(DATATYPE|P\d+([EG]|DATATYPE))")


def write_with_clusters(sample: Sample, clusters: np.ndarray, names: Sequence, path: Path) -> None:
    """Write the events, neither compensated nor transformed, with their positions in `names`."""
    import flowio  # Only this option needs it.

    keywords = {
        key: text for key, text in sample.keywords.items() if not _OF_STORAGE.fullmatch(key)
    }
    markers = [keywords.get(f"$P{number + 1}S") for number in range(len(sample.detectors))]
    for number, values in enumerate(sample.values, 1):
        # Undoing an amplifier changes the scale, so a viewer needs another range.
        if not sample.is_as_stored[number - 1]:
            keywords[f"$P{number}R"] = f"{np.ceil(np.fmax.reduce(values, initial=0)) + 2:.0f}"
    channel = unused_prefix(["cluster"], [*sample.detectors, *markers]) + "cluster"
    keywords[f"$P{len(markers) + 1}R"] = str(len(names) + 1)
    keywords |= {f"MSAL_CLUSTER_{k}": str(name) for k, name in enumerate(names)}
    events = np.column_stack([*sample.values, clusters]).ravel()
    # The format has no way to write an empty value.
    keywords = {key: text for key, text in keywords.items() if text}
    with path.open("wb") as stream:
        flowio.create_fcs(stream, events, [*sample.detectors, channel], [*markers, None], keywords)
