"""A fork after JAX has started is refused, and any other fork works."""

import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely."),
]

PRELUDE = """
import multiprocessing, sys, warnings
warnings.simplefilter("ignore")

def fit(n_components=2, **options):
    import msal_numpyro as msal
    return msal.fit(msal.datasets.load_faithful(), n_components, rounding=None, **options)

def use_jax():
    import jax
    return float(jax.numpy.ones(3).sum())

def evaluate(code):
    try:
        eval(code)
    except RuntimeError as error:
        return "refused" if '"spawn"' in str(error) else repr(error)
    return "works"

def in_fork(code):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(evaluate, [code]).get(90))
"""


def outcomes(script, *arguments):
    command = [sys.executable, "-c", PRELUDE + script, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()


def test_after_a_fit_only_what_needs_jax_is_refused(tmp_path):
    script = """
import msal_numpyro as msal
result = fit(num_samples=10)
result.save(sys.argv[1])
in_fork("fit()")
in_fork("msal.select(msal.datasets.load_faithful())")
in_fork("fit(method='em')")
in_fork("msal.load(sys.argv[1]).predict([[2, 60]], limits={0: (3, None)})")
in_fork("result.impute([[2, None]]), result.quantile(0.5, 0), result.summary(), result.sample(2)")
"""
    assert outcomes(script, str(tmp_path / "fit.nc")) == ["refused"] * 2 + ["works"] * 3


def test_a_fork_before_jax_has_started_works():
    script = """
import jax
in_fork("use_jax(), fit(num_samples=10), fit(num_samples=10)")
"""
    assert outcomes(script) == ["works"]
