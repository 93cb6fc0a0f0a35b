"""Requests that cannot fit in memory are refused, with the estimate."""

import tracemalloc

import numpy as np
import pytest

import msal_numpyro as msal
from msal_numpyro.data import capacity
from msal_numpyro.fitting import em


@pytest.mark.parametrize("n_components", [50, [50, 60]])
def test_em_is_refused_before_it_starts(frame, n_components, monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 10**6)
    monkeypatch.setattr(em, "estimate", lambda *_: pytest.fail("EM started"))
    with pytest.raises(msal.InputError, match=r"EM on 500 rows.*GB"):
        msal.fit(frame, n_components, method="em")


@pytest.mark.parametrize(("p", "n_components"), [(2, 1), (2, 6), (30, 4)])
def test_the_estimate_for_em_is_near_its_peak(p, n_components, monkeypatch):
    monkeypatch.setattr(em, "MAX_ITERATIONS", 2)
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(5000, p))
    tracemalloc.start()
    try:
        em.estimate(x, n_components, rng)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 < 8 * em.peak_numbers(*x.shape, n_components) / peak < 2.5


def test_questions_to_a_result_are_refused(fitted, monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 10**6)
    for method in (fitted.cdf, fitted.quantile):
        with pytest.raises(msal.InputError, match="1,000 values"):
            method(np.full(1000, 0.5), "a")
    with pytest.raises(msal.InputError, match="20,000 new rows"):
        fitted.predict(np.ones((20_000, 2)))
    with pytest.raises(msal.InputError, match="n is too large"):
        fitted.sample(10**400)


@pytest.mark.parametrize("kind", [msal.Prior, msal.LearnedPrior])
def test_a_prior_for_too_many_components_is_refused(frame, kind):
    with pytest.raises(msal.InputError, match="n_components"):
        kind.from_data(frame, 10**12)
