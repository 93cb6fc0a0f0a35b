import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from msal_numpyro.numerics import fusing
from msal_numpyro.numerics.fusing import fused, fusing_allowed

pytestmark = pytest.mark.usefixtures("x64")

VALUES = np.array([3.0, 1.0, 2.0])
# Under a JAX too new for `fused`, these tests fail, so that the loss of speed is noticed.
FUSES = jax.default_backend() == "cpu"


@fusing_allowed()
def check_against_plain_call(step, *args):
    """Assert that both calls give the same results, and return whether the step was fused."""
    program = jax.jit(lambda *args: fused(step, *args)).lower(*args)
    found = program.compile()(*args)
    expected = jax.jit(step)(*args)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-14, strict=True), found, expected)
    return "xla_cpu_small_call" in program.as_text()


def test_a_loop_with_nested_results():
    def step(x, count):
        total = lax.fori_loop(0, count, lambda i, total: total + jnp.sqrt(x + i), x)
        return {"total": total, "others": (total.argmax(), None, x)}

    assert check_against_plain_call(step, VALUES, 4) == FUSES


@fusing_allowed()
def test_arguments_need_not_be_arrays():
    def step(x, function, *, name):
        return {name: function(x)}

    found = jax.jit(lambda x: fused(step, x, jnp.square, name="squares"))(VALUES)
    assert found["squares"].tolist() == [9, 1, 4]


def test_inputs_that_no_result_depends_on():
    def step(x, ignored, discarded, empty):
        return lax.fori_loop(0, 3, lambda _, s: (2 * s[0], *s[1:]), (x, discarded + 1, empty))[0]

    assert check_against_plain_call(step, VALUES, VALUES, VALUES, np.zeros((0, 2))) == FUSES


def test_a_step_that_computes_nothing_is_left_alone():
    assert not check_against_plain_call(lambda x: x, VALUES)


@pytest.mark.parametrize(
    "step",
    [
        jnp.sort,
        lambda x: x.at[x.astype(int) - 1].add(x),
        lambda x: jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x, x)),
        lambda x: jnp.linalg.slogdet(jnp.eye(3) + jnp.outer(x, x)).logabsdet,
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
        lambda x: jnp.linalg.qr(jnp.diag(x)).R,
        lambda x: jnp.linalg.svdvals(jnp.diag(x)),
        lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.sort(-y), x),
    ],
    ids=["sort", "scatter", "cholesky", "lu", "eigh", "qr", "svd", "within a loop"],
)
def test_a_step_that_needs_the_runtime_is_left_alone(step):
    assert not check_against_plain_call(step, VALUES)


def test_a_program_that_a_user_compiles_is_left_alone():
    program = jax.jit(lambda x: fused(jnp.square, x)).lower(VALUES)
    assert "xla_cpu_small_call" not in program.as_text()


def test_an_untested_release_of_jax_takes_the_plain_call(monkeypatch):
    monkeypatch.setattr(fusing, "_LAST_TESTED_JAX", (0, 0))
    assert not check_against_plain_call(jnp.square, VALUES)
