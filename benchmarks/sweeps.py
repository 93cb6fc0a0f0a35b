"""The time of one step over 100,000 rows, ours and the peers', in nanoseconds a row."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from benchmarks.studies import random_truth, simulate
from msal_numpyro.distributions import log_bessel_k
from msal_numpyro.numerics.fusing import fusing_allowed
from msal_numpyro.runtime.compiling import compiler_options

ROWS, SWEEPS = 100_000, 60
_BAYESM = """
suppressMessages(library(bayesm))
y <- as.matrix(read.table(commandArgs(TRUE)[1]))
run <- function(R) system.time(capture.output(
  rnmixGibbs(list(y = y), list(ncomp = 2), list(R = R, keep = R, nprint = 0))))[["elapsed"]]
cat(min(replicate(3, run(%d))) - min(replicate(3, run(10))))
"""


def fastest(function: Callable[[], object], repeats: int = 3) -> float:
    """Seconds, after one call that is not counted."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def wide_vectors() -> dict[str, object]:
    """Return `fit`'s option for the width of vectors, which its peers in JAX get too."""
    return {name: value for name, value in compiler_options().items() if "vector_width" in name}


def _rows(p: int, size: int) -> np.ndarray:
    return simulate(random_truth(size, p, 0), ROWS, 0)[0]


@jax.enable_x64(True)
def ours(p: int, size: int, as_in_fit: bool = True) -> float:
    """The plain sweep in NumPyro's driver, with every draw stored."""
    x = _rows(p, size)
    prior, kernel = msal.Prior.from_data(x, size), msal.SALGibbs(msal.sal_mixture)
    state = kernel.init(jax.random.key(0), 0, None, (x, prior), {})

    @jax.jit(compiler_options=compiler_options() if as_in_fit else None)
    def run(state: object, x: jax.Array) -> dict:
        mcmc = MCMC(kernel, num_warmup=0, num_samples=SWEEPS, progress_bar=False)
        mcmc.post_warmup_state = state
        with fusing_allowed() if as_in_fit else nullcontext():
            mcmc.run(jax.random.key(1), x, prior)
        return mcmc.get_samples()

    return fastest(lambda: run(state, x)) / SWEEPS / ROWS * 1e9


def bayesm() -> float | None:
    """`rnmixGibbs` for p = 2 and G = 2; None where R or the package is absent."""
    with tempfile.TemporaryDirectory() as directory:
        np.savetxt(path := Path(directory, "rows.txt"), _rows(2, 2))
        command = ["Rscript", "-e", (_BAYESM % (SWEEPS + 10)), str(path)]
        run = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not run or run.returncode:
        print("Skipped bayesm: install R and the package (Debian: r-cran-bayesm).")
        return None
    return float(run.stdout) / SWEEPS / ROWS * 1e9


def scikit_learn(p: int, size: int) -> float:
    """One EM iteration of `GaussianMixture`."""
    x = _rows(p, size)

    def seconds(iterations: int) -> float:
        options = {"max_iter": iterations, "tol": 0, "init_params": "random_from_data"}
        with warnings.catch_warnings(action="ignore"):
            return fastest(lambda: GaussianMixture(size, random_state=0, **options).fit(x), 2)

    return (seconds(7) - seconds(1)) / 6 / ROWS * 1e9


@jax.enable_x64(True)
def bessel(order: float | None) -> list[float]:
    """Nanoseconds a value: ours, and TensorFlow Probability's. None gives each its own order."""
    from tensorflow_probability.substrates.jax.math import log_bessel_kve

    u = jax.device_put(np.random.default_rng(0).exponential(3, ROWS))
    orders = jax.device_put(
        np.random.default_rng(1).uniform(0, 20, ROWS) if order is None else np.full(ROWS, order)
    )
    functions = (
        jax.jit(
            lambda v, u: log_bessel_k(v if order is None else order, u),
            compiler_options=compiler_options(),
        ),
        jax.jit(log_bessel_kve, compiler_options=wide_vectors()),
    )
    return [fastest(lambda f=function: f(orders, u), 10) / ROWS * 1e9 for function in functions]
