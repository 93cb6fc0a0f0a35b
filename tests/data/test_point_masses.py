import numpy as np
import pytest

from msal_numpyro.data.point_masses import PointMasses, find_point_masses

SMOOTH = np.linspace(1, 9, 200)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (SMOOTH, PointMasses()),
        (np.round(SMOOTH), PointMasses()),
        ([3.0] * 50 + [np.nan] * 50, PointMasses()),
        ([*SMOOTH, *[5.0] * 4], PointMasses()),
        ([*SMOOTH, *[5.0] * 5], PointMasses(True)),
        ([*SMOOTH, *[5.0] * 60], PointMasses(True, 5.0)),
        ([*SMOOTH, *[0.0] * 60], PointMasses(True, 0.0, (0.0, None))),
        ([*SMOOTH, *[0.0, 10.0] * 60], PointMasses(True, None, (0.0, 10.0))),
        ([0.0] * 60 + [1.0] * 40, PointMasses(False, 0.0)),
    ],
)
def test_each_kind_of_point_mass(column, expected):
    assert find_point_masses(np.array(column)) == expected
