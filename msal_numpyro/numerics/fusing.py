"""Have XLA compile a whole step of the sweep, with its loops, as one function of machine code.

Otherwise XLA's runtime for the CPU schedules each small operation on its own. On a table of a few
hundred rows, that takes three quarters of a sweep's time. The results are the same either way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from msal_numpyro.numerics.platform import is_on_cpu

# XLA puts these marks on any loop that it finds small enough to compile as one function.
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
# The marks are no public interface, so releases of JAX that have not been tested do without them.
_LAST_TESTED_JAX = (0, 12)
# Operations whose names begin like these need XLA's runtime, and cannot be inside such a function.
_NEED_RUNTIME = (
    *("cholesky", "triangular", "lu", "eig", "qr", "svd"),
    *("sort", "scatter", "random", "psum", "pmin", "axis"),
)

_Arguments = ParamSpec("_Arguments")
_Tree = TypeVar("_Tree")
_is_allowed = ContextVar("is_allowed", default=False)


@contextmanager
def fusing_allowed() -> Iterator[None]:
    """Let `fused` act on what this thread traces, which must then get `compiler_options`.

    Under its default options, as in a user's own `MCMC`, XLA hands large sums to a library. That
    needs the runtime, and so fails inside a function that is compiled whole.
    """
    token = _is_allowed.set(True)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def fused(
    step: Callable[_Arguments, _Tree], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> _Tree:
    """Return `step(*args, **kwargs)`, compiled as one function where that is allowed and possible.

    The arguments may be any objects. The step must return only arrays, in any nesting.
    """
    is_tested = jax.__version_info__[:2] <= _LAST_TESTED_JAX
    if not _is_allowed.get() or not is_tested or not is_on_cpu():
        return step(*args, **kwargs)
    # Traced without arguments, the step has every array that it uses among its `consts`.
    traced, shapes = jax.make_jaxpr(lambda: step(*args, **kwargs), return_shape=True)()
    jaxpr = traced.jaxpr

    def run(inputs: list[Array]) -> tuple[list[Array], Array]:
        # XLA aborts if such a function has an input that it never reads, so read them all.
        firsts = [value[(0,) * value.ndim].astype(float) for value in inputs if value.size]
        return jax.core.eval_jaxpr(jaxpr, inputs), sum(firsts, jnp.zeros(()))

    if not jaxpr.eqns or _needs_runtime(jaxpr):
        outputs = jax.core.eval_jaxpr(jaxpr, traced.consts)
    else:
        run.__name__ = getattr(step, "__name__", "step")  # A profile then shows this name.
        outputs, checksum = jax.jit(run)(traced.consts)
        # An input that is returned unchanged need not be copied through the function.
        inputs = dict(zip(map(id, jaxpr.constvars), traced.consts, strict=True))
        outputs = [inputs.get(id(v), new) for v, new in zip(jaxpr.outvars, outputs, strict=True)]
        # Marking one result marks the call that made it. The barrier keeps XLA from dropping the
        # checksum, which nothing uses.
        outputs, _ = lax.optimization_barrier((outputs, set_xla_metadata(checksum, **_MARKS)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _needs_runtime(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name.startswith(_NEED_RUNTIME)
        or any(map(_needs_runtime, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
