"""`Result.extend`."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.fitting.candidate import candidate_for
from msal_numpyro.fitting.dataset import prepare, restored_intake, surveyed
from msal_numpyro.fitting.options import Options, options_of
from msal_numpyro.model.parameters import as_dict
from msal_numpyro.posterior.partition import of_components
from msal_numpyro.runtime.driver import Driver
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.mixture_kernel import MixtureKernel
from tests.agreement import LIMIT, largest_score
from tests.conftest import OTHER_UNITS, brief_fit
from tests.io.test_storage import SAVED, assert_same

unconverged = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")


@pytest.fixture(scope="module")
def table(frame):
    """Its units are far from the sampler's, so that a value in the wrong ones would show."""
    return frame * OTHER_UNITS


@pytest.fixture(scope="module")
def short(table):
    return brief_fit(table, 2, seed=1, num_chains=4, num_samples=20)


def assert_goes_on(longer, result, added):
    """The longer fit has the result's draws, and then new ones."""
    length = result.diagnostics.num_samples
    assert longer.diagnostics.num_samples == length + added
    for group in ("posterior", "sample_stats"):
        for name, old in result.idata[group].items():
            np.testing.assert_allclose(longer.idata[group][name][:, :length], old, 1e-9)


def test_it_goes_on_until_it_converges_to_the_same_posterior(short, table, in_other_units):
    before = copy.deepcopy(short)
    longer = short.extend()
    assert (short.converged, longer.converged, longer.diagnostics.problems) == (False, True, ())
    names = ("pi", "mu", "alpha", "sigma", "log_volume")
    assert largest_score(longer.idata, in_other_units.idata, names) < LIMIT
    assert_same(short, before, table)
    assert longer.extend() is longer


def test_it_adds_the_draws_asked_for_and_warns_if_they_are_too_few(short):
    with pytest.warns(msal.ConvergenceWarning, match=r"27 draws.*result\.extend") as heard:
        longer = short.extend(7)
    assert heard[0].filename == __file__
    assert_goes_on(longer, short, 7)
    assert longer.settings == short.settings | {"extensions": 1}
    assert longer.diagnostics.num_warmup == short.diagnostics.num_warmup


@unconverged
def test_each_chain_starts_at_its_last_draw_under_the_same_posterior(table, monkeypatch):
    posteriors, calls = [], []
    init, advance = MixtureKernel.__init__, Driver.advance

    def noting_posterior(self, posterior, *others):
        posteriors.append(posterior)
        init(self, posterior, *others)

    def noting_chains(self, chains, *others):
        ends, draws = advance(self, chains, *others)
        calls.append((chains, ends))
        return ends, draws

    monkeypatch.setattr(MixtureKernel, "__init__", noting_posterior)
    monkeypatch.setattr(Driver, "advance", noting_chains)
    prior = msal.LearnedPrior.from_data(table, 2)._replace(weight_concentration=np.full(2, 9.0))
    result = brief_fit(table, prior=prior, num_samples=5)
    count = len(calls)
    result.extend(1)
    np.testing.assert_equal(posteriors[-1], posteriors[0])
    for end, start in zip(calls[count - 1][1], calls[count][0], strict=True):
        old, new = end.components, start.components
        order = np.argsort(old.pi)[np.argsort(np.argsort(new.pi))]
        for name in ("pi", "mu", "alpha", "whitener"):
            np.testing.assert_allclose(getattr(new, name), getattr(old, name)[order], 1e-9, 1e-9)
        np.testing.assert_allclose(new.hyper.shared_scale, old.hyper.shared_scale)
        np.testing.assert_allclose(new.hyper.log_volume, old.hyper.log_volume[order])


@unconverged
def test_it_is_the_same_after_loading_and_each_extension_has_new_random_numbers(
    short, table, tmp_path
):
    short.save(tmp_path / "fit.nc")
    once = short.extend(5)
    assert_same(msal.load(tmp_path / "fit.nc").extend(5), once, table)
    once.save(tmp_path / "fit.nc")
    assert msal.load(tmp_path / "fit.nc").extend(5).settings["extensions"] == 2
    # The same start, as if it had been reached by an extension.
    later = msal.Result(of_components(replace(short.partition.fit, settings=once.settings)))
    assert (
        later.extend(5).partition.fit.draws.params.mu[:, 20:]
        != once.partition.fit.draws.params.mu[:, 20:]
    ).all()


@unconverged
def test_a_run_that_cannot_converge_stops_and_says_why(study):
    result = brief_fit(study[0][:30], 6, num_chains=4)
    with pytest.warns(msal.ConvergenceWarning, match="Lower n_components.*unlikely to help"):
        longer = result.extend()
    assert 50 < longer.diagnostics.num_samples <= 2000


@pytest.mark.integration
@unconverged
def test_a_fixed_prior_and_the_tables_problems_last(frame):
    counts = pd.Series(1, frame.index[::-1])
    with pytest.warns(msal.DataWarning):
        result = msal.fit(frame, prior=msal.Prior.from_data(frame, 2), counts=counts, num_samples=1)
    with pytest.warns(msal.DataWarning, match="another order"):
        longer = result.extend(9)
    assert_goes_on(longer, result, 9)
    np.testing.assert_equal(longer.prior, result.prior)


@unconverged
def test_a_screened_candidates_draws_only_give_the_start(frame):
    choice = msal.select(frame[:100], [1, 2], criterion="predictive", num_samples=10)
    screened = choice.fits[1]
    longer = screened.extend(4)
    assert longer.partition.fit.draws.params.mu.shape[:2] == (
        4,
        screened.diagnostics.num_samples + 4,
    )
    assert not np.isin(
        longer.partition.fit.draws.params.mu, screened.partition.fit.draws.params.mu
    ).any()
    assert choice.best.extend(4).selection.equals(choice.table)


@pytest.mark.parametrize(
    "options",
    [
        {"rounding": None},
        {"rounding": {"eruptions": 0, "waiting": 2}, "limits": {"waiting": (50, 85)}},
        {"counts": np.arange(272) % 7},
        {"labels": [None, 5, None, None] * 68},
        {"labels": [None, "b", "a", None] * 68, "counts": np.arange(272) % 3},
    ],
    ids=["exact", "censored", "counted", "one class", "two classes"],
)
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_the_table_is_rebuilt_as_the_fit_had_it(options, tmp_path):
    table = msal.datasets.load_faithful()
    msal.fit(table, 3, num_warmup=0, num_samples=1, **options).save(tmp_path / "fit.nc")
    fit = msal.load(tmp_path / "fit.nc").partition.fit
    rebuilt = surveyed(restored_intake(fit.table, [0, 1, 2]), options_of(fit, None), Peers(None))
    original = prepare(table, Options(**options), Peers(None))
    original = candidate_for(original, Options(), 3, fit.variant).data
    np.testing.assert_equal(rebuilt.overview[1:], original.overview[1:])
    for name in ("local", "sample", "centre", "scale", "rounding"):
        np.testing.assert_equal(getattr(rebuilt, name), getattr(original, name))
    np.testing.assert_equal(rebuilt.table.rows, original.table.rows)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("format_1_arviz_0.nc", marks=pytest.mark.slow),
        pytest.param("format_2.nc", marks=pytest.mark.integration),
    ],
)
def test_a_file_of_an_earlier_format_starts_from_its_draws(name):
    result = msal.load(SAVED / name)
    with warnings.catch_warnings(action="ignore", category=msal.MSALWarning):
        longer = result.extend(40)
        assert_goes_on(longer.extend(3), longer, 3)
    assert longer.partition.fit.draws.params.mu.shape[:2] == (2, 50)
    assert set(longer.idata.posterior) == set(result.idata.posterior)
    assert np.mean(longer.labels == result.labels) > 0.9
    assert all(np.isfinite(value).all() for value in as_dict(longer.params).values())
    for field in ("x", "known", "censored", "counts"):
        np.testing.assert_equal(
            getattr(longer.partition.fit.table.rows, field),
            getattr(result.partition.fit.table.rows, field),
        )
    assert longer.diagnostics.repeated_rows == result.diagnostics.repeated_rows


@pytest.mark.parametrize("num_samples", [0, 2.5, True, "9", 10**12])
def test_a_senseless_length_is_refused(short, num_samples):
    with pytest.raises(msal.InputError, match="num_samples"):
        short.extend(num_samples)


def test_em_is_refused():
    with pytest.raises(msal.InputError, match="EM has no chains"):
        msal.load(SAVED / "format_2_labels.nc").extend()
