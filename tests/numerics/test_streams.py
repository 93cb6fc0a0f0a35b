import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from msal_numpyro.numerics import streams

SIZE = 50_000


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def stream(request):
    with jax.enable_x64(request.param):
        yield streams.from_key(jax.random.key(0))


def test_uniform_normal_and_exponential(stream):
    laws = [(streams.uniform, "uniform"), (streams.normal, "norm"), (streams.exponential, "expon")]
    for draw, name in laws:
        assert stats.kstest(np.asarray(draw(stream, (SIZE,)), float), name).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.2, 1.0, 2.5, 300.0])
def test_gamma(stream, shape):
    draws = np.asarray(streams.gamma(stream, jnp.full(SIZE, shape)), float)
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_branches_are_unrelated(stream):
    children = streams.split(stream, 4)
    family = [stream, *children, *streams.split(children[0], 2), *streams.split(children[1], 2)]
    draws = np.array([streams.uniform(member, (SIZE,)) for member in family], float)
    correlation = np.corrcoef(np.r_[draws[:, 1:], draws[:, :-1]]) - np.eye(2 * len(family))
    assert np.abs(correlation).max() < 4.5 / np.sqrt(SIZE)
