import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msal_numpyro import InputError
from msal_numpyro.data import detection_limits
from msal_numpyro.data.observed import Observed
from msal_numpyro.data.transform_choice import auto_after_reading, read_transform, split_negatives
from msal_numpyro.data.transforms import Arcsinh, Identity, Log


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


def dyes(noise, seed=0, n=4000):
    """Linear intensities, of which a fifth in each channel are thirty times its noise."""
    rng = np.random.default_rng(seed)
    shape = n, len(noise)
    bright = (rng.random(shape) < 0.2) * rng.lognormal(3.4, 0.4, shape)
    return np.multiply(noise, rng.normal(size=shape) + bright)


def of_table(x, given="auto", names=None):
    return read_transform(given, names or [f"m{j}" for j in range(x.shape[1])], x, x.min(0))


@given(st.lists(st.floats(5, 5000), min_size=3, max_size=8), st.integers(0, 99))
def test_every_linear_channel_takes_its_own_cofactor_and_only_once(noise, seed):
    x = dyes(noise, seed)
    transform = of_table(x)
    np.testing.assert_allclose(
        [one.cofactor for one in transform.columns], 2 * np.array(noise), 0.2
    )
    assert not split_negatives(transform, x)
    assert not of_table(transform.forward(x)).changes.any()


def test_scatter_and_a_channel_that_is_transformed_already_are_left_as_they_are():
    x = dyes([100, 300, 900, 100])
    x[:, 3] = np.arcsinh(x[:, 3] / 200)
    x = np.c_[x, np.random.default_rng(0).normal(9e4, 1e4, len(x))]
    assert of_table(x, names=[*"abcd", "FSC-A"]).changes.tolist() == [1, 1, 1, 0, 0]


def test_a_bounded_column_beside_intensities_is_left_as_it_is():
    ages = np.random.default_rng(0).uniform(20, 80, 4000)
    assert of_table(np.c_[dyes([100, 300, 900]), ages]).changes.tolist() == [1, 1, 1, 0]


def test_positive_channels_that_took_an_arcsinh_take_no_logarithm():
    x = np.random.default_rng(0).lognormal(3, 1.5, (4000, 3))
    x[:, :2] = np.arcsinh(x[:, :2] / 150)
    assert of_table(x, names=["CD3", "CD4", "FSC"]).changes.tolist() == [0, 0, 1]
    assert not of_table(x[:, :2], auto_after_reading(["m0", "m1"], 150)).changes.any()


def test_unstained_channels_are_known_by_the_scatter_beside_them():
    x = np.random.default_rng(0).normal([0, 0, 9e4], [40, 60, 1e4], (4000, 3))
    assert of_table(x, names=["FITC-A", "PE-A", "SSC-A"]).changes.tolist() == [1, 1, 0]
    assert not of_table(x, names=["gain", "loss", "ss_total"]).changes.any()


def test_a_logicle_scale_is_left_as_it_is_and_counts_are_not():
    assert not of_table(
        1000 + 700 * np.arcsinh(dyes([1, 1, 1]) / 2), names=["a", "b", "FSC"]
    ).changes.any()
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(rng.random((4000, 4)) < 0.3, rng.lognormal(5, 0.5, (4000, 4)), 1))
    counts = np.maximum(counts - rng.random(counts.shape), 0)
    assert of_table(counts).changes.all()


def test_a_cofactor_that_splits_the_negatives_is_named():
    x = dyes([60, 150, 1500])
    (problem,) = split_negatives(of_table(x, ("arcsinh", 150)), x)
    assert problem.fields["cofactors"] == {"m2": pytest.approx(3000, 0.1)}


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
    found = detection_limits.with_point_masses("auto", names, x)
    assert 6 <= len(found) <= 10 and set(found.values()) == {(0, None)}
    assert {"m0", "m1", "m2"} <= set(found)
    mixed = detection_limits.with_point_masses({"m0": (1, 2), "m1": "auto"}, names, x)
    assert mixed == {"m0": (1, 2), "m1": (0, None)}
    assert detection_limits.with_point_masses("auto", names, rng.normal(size=(3000, 20))) == {}
