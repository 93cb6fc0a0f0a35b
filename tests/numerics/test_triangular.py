import numpy as np
import pytest
from scipy import linalg

from msal_numpyro.numerics import triangular

pytestmark = pytest.mark.usefixtures("x64")

# The last two sizes lie on either side of the switch from plain loops to LAPACK.
SIZES = [1, 5, triangular.MAX_SMALL_SIZE, triangular.MAX_SMALL_SIZE + 1]


def positive_definite(size):
    rows = np.random.default_rng(size).normal(size=(2 * size + 2, size))
    return rows.T @ rows


@pytest.mark.parametrize("size", SIZES)
def test_the_factor_is_scipys(size):
    matrix = positive_definite(size)
    found = triangular.cholesky(matrix)
    np.testing.assert_allclose(found, linalg.cholesky(matrix, lower=True), atol=1e-12)
    assert not np.triu(found, 1).any()


def test_the_factor_follows_the_columns_units():
    matrix = positive_definite(5)
    units = np.array([1e9, 1e-9, 1, 1e-100, 1e100])
    found = triangular.cholesky(matrix * np.outer(units, units)) / units[:, None]
    np.testing.assert_allclose(found, linalg.cholesky(matrix, lower=True), atol=1e-12)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("last_pivot", [0, -1])
def test_a_matrix_that_is_not_positive_definite_gives_nan(size, last_pivot):
    matrix = np.eye(size)
    matrix[-1, -1] = last_pivot
    assert np.isnan(triangular.cholesky(matrix)).any()


@pytest.mark.parametrize("size", SIZES)
def test_the_solves_are_scipys(size):
    lower = linalg.cholesky(positive_definite(size), lower=True)
    inverse = linalg.solve_triangular(lower, np.eye(size), lower=True)
    rows = np.random.default_rng(0).normal(size=(3, size))
    np.testing.assert_allclose(triangular.solve_left(lower, rows.T), inverse @ rows.T, atol=1e-12)
    np.testing.assert_allclose(triangular.solve_right(rows, lower), rows @ inverse, atol=1e-12)
    np.testing.assert_allclose(
        triangular.solve_right(rows, lower, transpose=True), rows @ inverse.T, atol=1e-12
    )
