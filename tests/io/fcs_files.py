"""Small FCS files, written byte by byte so that they owe nothing to the reader's library."""

import numpy as np


def fcs_bytes(
    events, channels, *, version="3.1", bits=None, order="<", overrun=0, delimiter="|", **keywords
):
    """`channels` holds each one's keywords, such as N and S. Floats, unless `bits` is given.

    A structured array is stored as it is. A keyword that is None is left out.
    """
    if isinstance(events, np.ndarray) and events.dtype.names:
        data = events.tobytes()
    elif bits:
        ends = "little" if order == "<" else "big"
        data = b"".join(int(value).to_bytes(bits // 8, ends) for value in np.ravel(events))
    else:
        data = np.asarray(events, f"{order}f4").tobytes()
    start, end = 2048, 2048 + len(data) - 1 + overrun
    pairs = {"$BEGINDATA": start, "$ENDDATA": end, "$TOT": len(events), "$PAR": len(channels)}
    pairs |= {"$DATATYPE": "I" if bits else "F", "$MODE": "L", "$NEXTDATA": 0}
    pairs["$BYTEORD"] = "1,2,3,4" if order == "<" else "4,3,2,1"
    for number, channel in enumerate(channels, 1):
        full = {"B": bits or 32, "E": "0,0", "R": 1024} | channel
        pairs |= {f"$P{number}{key}": value for key, value in full.items()}
    fields = [
        str(field) for pair in (pairs | keywords).items() if None not in pair for field in pair
    ]
    text = delimiter.join(["", *fields, ""]).encode()
    offsets = "".join(f"{offset:8}" for offset in (58, 57 + len(text), start, end, 0, 0))
    return (f"FCS{version}    {offsets}".encode() + text).ljust(start) + data + b"0" * overrun
