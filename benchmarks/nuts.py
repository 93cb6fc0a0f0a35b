"""NUTS on the marginal model, given the cores, the compiled code and the start that it needs."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.util import log_density

import msal_numpyro as msal
from benchmarks.studies import scalars
from benchmarks.sweeps import wide_vectors
from msal_numpyro.data.capacity import count_cores
from msal_numpyro.model.numpyro_models import sample_parameters
from msal_numpyro.model.parameters import Parameters, as_dict
from msal_numpyro.model.variant import variant_with
from msal_numpyro.posterior.chain_statistics import r_hat_and_ess


def with_tfp(x: jax.Array, prior: msal.Prior) -> None:
    """The marginal model as one would write it with TensorFlow Probability's Bessel function."""
    from tensorflow_probability.substrates.jax.math import log_bessel_kve

    pi, mu, alpha, sigma, _ = sample_parameters(prior, variant_with(()), None, {})
    p, precision, gap = x.shape[1], jnp.linalg.inv(sigma), x[:, None] - mu
    delta = jnp.einsum("ngi,gij,ngj->ng", gap, precision, gap)
    phi = 2 + jnp.einsum("gi,gij,gj->g", alpha, precision, alpha)
    u, order = jnp.sqrt(phi * delta), 1 - p / 2
    terms = jnp.einsum("ngi,gij,gj->ng", gap, precision, alpha) + order / 2 * jnp.log(delta / phi)
    terms += log_bessel_kve(jnp.asarray(abs(order)), u) - u - jnp.linalg.slogdet(sigma)[1] / 2
    terms += jnp.log(2 * pi) - p / 2 * math.log(2 * math.pi)
    numpyro.factor("x", jax.nn.logsumexp(terms, 1))


WARMUP, DRAWS = 300, 700


@partial(jax.jit, static_argnums=0)
def _chain(model: Callable, key: jax.Array, x: jax.Array, prior: msal.Prior, start: dict) -> tuple:
    """The draws, and the count of gradients, warm-up's included."""
    kernel, arguments = NUTS(model, init_strategy=init_to_value(values=start)), ((x, prior), {})

    def step(state: Any, _: None) -> tuple:
        state = kernel.sample(state, *arguments)
        return state, (kernel.postprocess_fn(*arguments)(state.z), state.num_steps)

    draws, steps = jax.lax.scan(
        step, kernel.init(key, WARMUP, None, *arguments), length=WARMUP + DRAWS
    )[1]
    return {name: value[WARMUP:] for name, value in draws.items()}, steps.sum()


@jax.jit
def _gradient_with_tfp(x: jax.Array, prior: msal.Prior, values: dict) -> dict:
    return jax.grad(lambda at: log_density(with_tfp, (x, prior), {}, at)[0])(values)


def _on_each_core(function: Callable[[int], Any]) -> tuple[list, float]:
    def run(core: int) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(function(core))

    cores, began = min(count_cores(), 4), time.perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(run, range(cores))), time.perf_counter() - began


@jax.enable_x64(True)
def effective_rates(x: np.ndarray, result: msal.Result, seed: int, whole: bool) -> list[float]:
    """Effective draws a second of the worst parameter: with TFP's Bessel function, and with ours.

    The two densities are equal, so NUTS needs as many gradients with either. Unless `whole`, TFP's
    time is that count times the measured time of its gradient, which leaves out NUTS's own work.
    """
    arguments = x, msal.Prior(*map(np.asarray, result.prior)), as_dict(result.params)

    def run(model: Callable) -> tuple[float, float, float]:
        code = _chain.lower(model, jax.random.key(0), *arguments).compile(wide_vectors())
        chains, seconds = _on_each_core(
            lambda core: code(jax.random.key(4 * seed + core), *arguments)
        )
        draws, steps = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        return r_hat_and_ess(scalars(Parameters(**draws)))[1].min(), seconds, steps.mean()

    ess, seconds, gradients = run(msal.marginal_sal_mixture)
    if whole:
        slow_ess, slow_seconds, _ = run(with_tfp)
        return [slow_ess / slow_seconds, ess / seconds]
    code = _gradient_with_tfp.lower(*arguments).compile(wide_vectors())
    _, for_forty = _on_each_core(
        lambda _: [jax.block_until_ready(code(*arguments)) for _ in range(40)]
    )
    return [ess / (gradients * for_forty / 40), ess / seconds]
