"""Censored cells' probabilities and what they say of missing ones, against simulation and sums."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.studies import TRUTH, random_truth, simulate, with_tails
from msal_numpyro.data.observed import Observed
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.model.variants.outliers import Contaminated
from msal_numpyro.posterior import prediction

LAWS = {
    "sal": TRUTH[4],
    "gal": with_tails(TRUTH[4], 0.7),
    "blunt": replace(
        with_tails(TRUTH[4], 25),
        outliers=Contaminated(),
        outlier_share=np.full(2, 0.2),
        inflation=np.full(2, 4.0),
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("edge", "side"), [(-9, -1), (0.5, -1), (4, 1)])
def test_one_censored_cell_is_the_integral_of_the_density(name, edge, side):
    grid = edge + side * (np.arange(20_000) + 0.5) / 200
    rows = np.c_[grid, np.full((len(grid), 2), [1.0, 3.0])]
    expected = np.exp(mixture_density.log_joint(LAWS[name], rows)).sum(1) / 200
    found = mixture_density.log_joint(
        LAWS[name], np.array([[edge, 1, 3.0]]), censored=np.array([[side, 0, 0]])
    )
    np.testing.assert_allclose(np.exp(found[:, 0]), expected, 2e-3)


@pytest.mark.parametrize("shape", [None, 4])
def test_several_censored_cells_and_a_missing_one_match_simulation(shape):
    law = random_truth(2, 4, 1, separation=2)
    law = with_tails(law, shape) if shape else law
    x, _ = simulate(law, 10**6, 0)
    edges, sides = np.quantile(x, 0.5, 0), np.array([[-1, 1, 0, -1]])
    kept = x[((x - edges) * sides >= 0).all(1)]
    row = Observed(np.where(sides, edges, np.nan), censored=sides)
    share = np.exp(mixture_density.log_joint(law, row.x, censored=sides)).sum()
    assert share == pytest.approx(len(kept) / len(x), rel=0.06)
    mean, sd = prediction.impute(take(law, None), row)[0, :, 2]
    np.testing.assert_allclose([mean, sd], [kept[:, 2].mean(), kept[:, 2].std()], atol=0.06 * sd)


@pytest.mark.parametrize("edge", [0.01, 8, 100])
def test_a_very_skewed_cells_probability_is_accurate(edge):
    """Given w, the probability is then nearly a step, which evenly spaced nodes would miss."""
    params = Parameters(np.ones(1), np.zeros((1, 1)), np.full((1, 1), 20.0), np.ones((1, 1, 1)))
    found = mixture_density.log_joint(params, np.array([[edge]]), censored=np.array([[-1]]))
    np.testing.assert_allclose(np.exp(found[0]), params.mixing.cdf({}, edge, np.array(20), 1), 1e-4)
