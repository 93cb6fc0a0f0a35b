import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli import main


class Reached(Exception):
    """The command got as far as the library."""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def given_to_fit():
    """Run `msal fit` up to the library, and return the table and the arguments that it passes."""

    def run(*arguments):
        with mock.patch.object(msal, "fit", side_effect=Reached) as fit, pytest.raises(Reached):
            main(["fit", *arguments, "--components", "2"])
        return fit.call_args.args[0], fit.call_args.kwargs

    return run


@pytest.fixture(scope="session")
def points():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.laplace(size=(60, 3)) + 9 * (np.arange(60) % 2)[:, None])


@pytest.fixture(scope="session")
def saved(points, tmp_path_factory):
    """A quick fit, to the columns of a file that has no header."""
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    with warnings.catch_warnings(action="ignore"):
        msal.fit(points.set_axis(["x1", "x2", "x3"], axis=1), 2, method="em").save(path)
    return str(path)
