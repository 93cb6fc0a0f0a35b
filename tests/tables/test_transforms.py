import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msal_numpyro import InputError
from msal_numpyro.tables import censoring
from msal_numpyro.tables.observed import Observed
from msal_numpyro.tables.transforms import Arcsinh, Identity, Log, read_transform


def chosen(column, choice="auto"):
    return read_transform(choice, ["x"], column[:, None], [np.nanmin(column)]).columns[0]


@given(st.floats(1e-6, 1e6), st.sampled_from([Identity(), Log(), Arcsinh(0.3), Arcsinh(150)]))
def test_a_function_has_its_inverse_and_its_slope(x, function):
    x = np.array(x)
    assert function.inverse(function.forward(x)) == pytest.approx(x, rel=1e-12)
    rise = function.forward(x * (1 + 1e-6)) - function.forward(x * (1 - 1e-6))
    assert function.slope(x) == pytest.approx(rise / (2e-6 * x), rel=1e-6)


def test_auto_transforms_only_what_spans_decades_and_is_skewed():
    rng = np.random.default_rng(0)
    wide = rng.lognormal(0, 1.5, 1000)
    assert chosen(wide) == chosen(1e-9 * wide) == Log()
    assert chosen(rng.lognormal(0, 0.2, 1000)) == Identity()
    assert chosen(rng.uniform(0.01, 10, 1000)) == Identity()
    assert chosen(rng.laplace(size=1000)) == Identity()
    assert chosen(np.r_[rng.normal(10, 1, 99), 1e6]) == Identity()
    # Compensated intensities are noise around zero, beside a bright population.
    intensities = np.r_[rng.normal(0, 50, 700), rng.lognormal(9, 0.5, 300)]
    function = chosen(intensities)
    assert 50 < function.cofactor < 150
    assert chosen(function.forward(intensities)) == Identity()


def test_a_zero_outside_the_sample_rules_the_logarithm_out():
    sample = np.random.default_rng(0).lognormal(0, 2, (1000, 1))
    assert isinstance(read_transform("auto", ["x"], sample, [0.0]).columns[0], Arcsinh)


def test_a_cells_interval_is_carried_to_the_transformed_scale():
    transform = read_transform("log", "ab", np.ones((1, 2)), np.ones(2))
    x = np.array([[1.0, 20.0], [np.nan, 3.0]])
    rows = Observed(x, np.ones((2, 2)), censored=np.array([[0, 0], [0, -1]]))
    with np.errstate(invalid="ignore"):
        expected = np.nan_to_num(np.log(rows.ends()), nan=-np.inf, posinf=np.inf)
    np.testing.assert_allclose(transform.of_rows(rows).ends(), expected)
    np.testing.assert_allclose(transform.log_jacobian(rows), [-np.log(20), 0])


@pytest.mark.parametrize("step", [10, 10 - 1e-15, 10.1])
def test_half_a_step_has_a_modest_interval_of_logarithms(step):
    transform = read_transform("log", "a", np.ones((1, 1)), np.ones(1))
    rows = transform.of_rows(Observed(np.array([[5.0]]), np.array([[step]])))
    np.testing.assert_allclose(np.exp(rows.ends()).ravel(), [2.5, 5 + step / 2])


@pytest.mark.parametrize("choice", ["sqrt", ("arcsinh", 0), ("arcsinh", "5"), 3, {"y": "log"}])
def test_an_unknown_transform_is_refused(choice):
    with pytest.raises(InputError, match="transform"):
        chosen(np.ones(3), choice)


def test_auto_limits_take_the_largest_point_masses_while_their_patterns_are_few():
    rng = np.random.default_rng(0)
    names = [f"m{j}" for j in range(20)]
    x = np.maximum(rng.normal(np.linspace(0, 1, 20), 1, (3000, 20)), 0)
    found = censoring.with_point_masses("auto", names, x)
    assert 6 <= len(found) <= 10 and set(found.values()) == {(0, None)}
    assert {"m0", "m1", "m2"} <= set(found)
    mixed = censoring.with_point_masses({"m0": (1, 2), "m1": "auto"}, names, x)
    assert mixed == {"m0": (1, 2), "m1": (0, None)}
    assert censoring.with_point_masses("auto", names, rng.normal(size=(3000, 20))) == {}
