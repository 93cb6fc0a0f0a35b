"""Write an FCS file again, with each event's cluster as a further channel.

FlowIO is not used for this, since it always takes / as the delimiter. Dates and names hold that,
and flowCore's default reader refuses a delimiter within a value.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msal_numpyro.data.name_matching import unused_prefix
from msal_numpyro.errors import InputError
from msal_numpyro.io.fcs.keywords import HEADER_BYTES
from msal_numpyro.io.fcs.sample import CLUSTER_NAME, Sample

# These keywords of the original would no longer be true of the copy.
_OUTDATED = re.compile(rf"\$(P\d+DATATYPE|LAST_MODIFIED)|{CLUSTER_NAME}\d+")
# The standard allows any character from 1 to 126. The first two are the usual ones.
_DELIMITERS = "|\f" + "".join(map(chr, range(14, 32)))
# An offset of more digits is given only in the keywords, and as 0 in the header.
_OFFSET_DIGITS = 8


def write_with_clusters(sample: Sample, clusters: np.ndarray, names: Sequence, path: Path) -> None:
    """Write the events, neither compensated nor transformed, with their positions in `names`."""
    keywords = {key: text for key, text in sample.keywords.items() if not _OUTDATED.fullmatch(key)}
    markers = [keywords.get(f"$P{number + 1}S") for number in range(len(sample.detectors))]
    channel = unused_prefix(["cluster"], [*sample.detectors, *markers]) + "cluster"
    values = np.vstack([sample.values, clusters])
    is_as_stored = np.r_[sample.is_as_stored, False]
    # A long clock has more digits than single precision holds.
    stored = values[is_as_stored]
    is_single = np.array_equal(stored.astype(np.float32), stored, equal_nan=True)
    keywords |= {
        "$PAR": str(len(values)),
        "$TOT": str(values.shape[1]),
        "$MODE": "L",
        "$BYTEORD": "1,2,3,4",
        "$DATATYPE": "F" if is_single else "D",
        "$ORIGINALITY": "DataModified",
        "$LAST_MODIFIER": "msal-numpyro",
    }
    for number, detector in enumerate([*sample.detectors, channel], 1):
        prefix = f"$P{number}"
        bits = "32" if is_single else "64"
        keywords |= {f"{prefix}N": detector, f"{prefix}B": bits, f"{prefix}E": "0,0"}
        # Undoing an amplifier changes the scale, so a viewer needs another range, and no gain.
        if not is_as_stored[number - 1]:
            keywords.pop(f"{prefix}G", None)
            keywords.pop(f"{prefix}R", None)
        largest = np.fmax.reduce(values[number - 1], initial=0)
        keywords.setdefault(f"{prefix}R", f"{np.ceil(largest) + 2:.0f}")
    # The last channel has one range in all the files of a study.
    keywords[f"$P{len(values)}R"] = str(len(names) + 1)
    keywords |= {f"{CLUSTER_NAME}{k}": str(name) for k, name in enumerate(names)}
    path.write_bytes(_file(keywords, values.T.astype("<f4" if is_single else "<f8").tobytes()))


def _file(keywords: dict[str, str], data: bytes) -> bytes:
    """Return an FCS 3.1 file that has one segment of keywords, and one of events."""
    used = set("".join([*keywords, *keywords.values()]))
    delimiter = next((one for one in _DELIMITERS if one not in used), None)
    if delimiter is None:
        raise InputError("The FCS file's keywords hold binary data, so it cannot be copied.")
    absent = "$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"

    def text(first: int, last: int) -> bytes:
        # The offsets have a fixed width, so that their values do not move what they point to.
        offsets = {"$BEGINDATA": f"{first:012}", "$ENDDATA": f"{last:012}"}
        pairs = keywords | dict.fromkeys(absent, "0") | offsets
        fields = [field for pair in pairs.items() for field in pair]
        return delimiter.join(["", *fields, ""]).encode()

    first = HEADER_BYTES + len(text(0, 0))
    last = first + len(data) - 1
    of_data = (first, last) if last < 10**_OFFSET_DIGITS else (0, 0)
    offsets = (f"{one:>{_OFFSET_DIGITS}}" for one in (HEADER_BYTES, first - 1, *of_data, 0, 0))
    # The eight zeros at the end say that there is no checksum.
    return f"FCS3.1    {''.join(offsets)}".encode() + text(first, last) + data + b"00000000"
