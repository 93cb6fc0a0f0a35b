import numpy as np
import pytest

from msal_numpyro.clustering.pruning import APART, pruned
from msal_numpyro.model.parameters import Parameters

# Two halves of a large cluster, and two small populations that differ only in the second column.
CENTRES = np.array([[0.0, 0], [3, 0], [40, 0], [40, 8]])
MIXTURE = Parameters(
    np.array([0.495, 0.495, 0.005, 0.005]), CENTRES, 0 * CENTRES, np.tile(np.eye(2), (4, 1, 1))
)


def parts(size, observed=1, apart=APART):
    return pruned(MIXTURE, CENTRES[:, :0], observed * np.ones((4, 2)), size, 0, apart).tolist()


def test_small_populations_that_lie_apart_are_joined_last():
    assert parts(3, apart=np.inf) == [0, 1, 2, 2]
    assert parts(3) == [0, 0, 1, 2]


def test_the_joining_stops_where_only_distant_pairs_are_left():
    assert parts(1) == [0, 0, 1, 2]


@pytest.mark.parametrize(("fraction", "expected"), [(0.1, [0, 1, 2, 2]), (0.9, [0, 0, 1, 2])])
def test_a_gap_counts_only_in_a_column_that_the_rows_have(fraction, expected):
    assert parts(3, np.array([[1, 1], [1, 1], [1, 1], [1, fraction]])) == expected
