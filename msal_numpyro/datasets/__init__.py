"""The two real data sets that the paper analyses."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_faithful", "load_yeast"]


def load_faithful() -> pd.DataFrame:
    """Load 272 eruptions of the Old Faithful geyser.

    The data are R's `datasets::faithful`, from Azzalini and Bowman (1990) and Härdle (1991).

    Returns:
        A frame with each eruption's length, `eruptions`, and the time until the next, `waiting`.
        Both are in minutes.

    >>> load_faithful().shape
    (272, 2)
    """
    return _load("faithful.csv")


def load_yeast() -> pd.DataFrame:
    """Load 626 yeast proteins, whose sites in the cell are known.

    They are part of the UCI Yeast data. Nakai and Kanehisa (1991, 1992) assigned the sites.

    Returns:
        A frame with three scores, `mcg`, `alm` and `vac`, and the `site`, which is CYT or ME3.

    >>> load_yeast()["site"].value_counts().to_dict()
    {'CYT': 463, 'ME3': 163}
    """
    return _load("yeast.csv")


def _load(name: str) -> pd.DataFrame:
    with (files(__name__) / name).open("rb") as stream:
        return pd.read_csv(stream)
