"""Each shortcut in the NumPy code gives what the plain computation does."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from msal_numpyro.numerics import component_density, partitions


def test_the_interpolated_bessel_function_is_scipys(monkeypatch):
    order = np.array([0, 0.3, -1.7, 5, 11.9, 12.1, -30, 59.5]).reshape(2, 4, 1)
    u = np.exp(np.random.default_rng(0).uniform(-6, 8, (2, 4, 600)))
    monkeypatch.delattr(component_density, "log_scaled_bessel_k")
    expected = np.log(special.kve(order, u)) - u
    np.testing.assert_allclose(component_density.NUMPY.log_bessel_k(order, u), expected, 0, 1e-7)


def test_partitions_differ_by_their_worst_component_whatever_the_names():
    labels = np.repeat([0, 1, 2], [10, 10, 4])
    other = np.repeat([2, 0, 1], [10, 9, 5])
    assert partitions.difference(labels, other, 4) == pytest.approx(1 / 5)
    assert partitions.difference(labels, labels // 2, 3) == 1
    assert partitions.best_match(labels, other, 3).tolist() == [2, 0, 1]


@pytest.mark.integration
def test_a_result_needs_none_of_scipys_slow_modules():
    modules = "msal_numpyro.results.result_and_clusters, msal_numpyro.posterior.relabel"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.stats", "scipy.optimize", "scipy.cluster"} & set(loaded)
