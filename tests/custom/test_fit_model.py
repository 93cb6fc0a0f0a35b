"""`fit_model`. Its agreement with NUTS on marginal models is in sampler/test_extensions.py."""

import pickle
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH, simulate
from msal_numpyro import LearnedPrior, Prior, sal_mixture
from msal_numpyro.custom.user_model import UserModel
from msal_numpyro.distributions import ShiftedAsymmetricLaplace
from msal_numpyro.model.parameters import Parameters, as_dict
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.driver import Driver
from tests.agreement import LIMIT, largest_score
from tests.results.test_extension import assert_goes_on

N = 200
# These components overlap, so that a row's weights and its outcome matter to its label.
OVERLAPPING = Parameters(
    **as_dict(TRUTH[1]) | {"pi": np.array([0.65, 0.35]), "mu": np.array([[0, 1.0], [0, -2]])}
)
X, Z = simulate(OVERLAPPING, N, 0)
RNG = np.random.default_rng(0)
BATCH = np.arange(N)[:, None] % 2
COVARIATE = Z + RNG.normal(size=N)
OUTCOME = 3 * Z + RNG.normal(size=N)
# The batches are much farther apart than the components, so a plain mixture would find them.
SHIFT = np.array([25.0, 8.0])
FRAME = pd.DataFrame(X + BATCH * SHIFT, columns=["a", "b"])
PRIOR = Prior.from_data(X, 2)


def test_rows_with_different_offsets_are_no_copies():
    def copies(offset):
        def model():
            sal_mixture(np.r_[X, X], PRIOR, offset=offset * numpyro.sample("shift", dist.Normal()))

        with jax_settings():
            return UserModel(model).count_repeated_rows()

    assert copies(np.arange(2 * N)[:, None] // N) == 0
    assert copies(np.ones((2 * N, 1))) == N


def extended(x, *, outcome):
    """`level` runs over components outside their plate, and `shift` only has their number."""
    shift = numpyro.sample("shift", dist.Normal(0, 30).expand([2]).to_event(1))
    spread = numpyro.sample("spread", dist.Uniform(0.1, 5))
    level = numpyro.sample("level", dist.Normal(0, 3).expand([2]))
    with numpyro.plate("component", 2):
        slope = numpyro.sample("slope", dist.Normal(0, 1))
    numpyro.deterministic("contrast", level[1] - level[0])
    prior = PRIOR.replace(scale_matrix=spread * PRIOR.scale_matrix)
    weights = jax.nn.softmax(COVARIATE[:, None] * slope)
    z = sal_mixture(x, prior, offset=BATCH * shift, weights=weights)
    numpyro.deterministic("second_count", z.sum())
    numpyro.sample("y", dist.Normal(level[z], 1), obs=outcome)


@pytest.fixture(scope="module")
def result():
    """Labels seldom switch by themselves, so one chain's draws are handed over switched."""
    advance = Driver.advance

    def switching(self, chains, length, schedule):
        chains, draws = advance(self, chains, length, schedule)
        if not schedule.adapting:
            by_component = draws.sites["level"], draws.sites["slope"], draws.counts, draws.nearest
            for values in (*draws.components[:4], *by_component):
                values[1] = values[1, :, ::-1].copy()
        return chains, draws

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Driver, "advance", switching)
        return msal.fit_model(extended, FRAME, outcome=OUTCOME)


def draws_of(result):
    posterior = result.idata.posterior
    return {k: v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.data_vars.items()}


def log_joint(draws):
    """(draws, n, G) under `extended`, written without the package's reading of the model."""
    residual = FRAME.to_numpy() - BATCH * draws["shift"][:, None]

    def log_density(mu, alpha, sigma, x):
        return ShiftedAsymmetricLaplace(mu, alpha, sigma).log_prob(x[:, None])

    with jax.enable_x64(True):
        parameters = draws["mu"], draws["alpha"], draws["sigma"]
        terms = np.array(jax.jit(jax.vmap(log_density))(*parameters, residual))
    terms += special.log_softmax(COVARIATE[:, None] * draws["slope"][:, None], -1)
    return terms + stats.norm.logpdf(OUTCOME[:, None], draws["level"][:, None])


@pytest.mark.integration
def test_the_truth_is_found_behind_a_large_offset_and_switched_labels(result):
    assert result.converged
    assert result.feature_names == ("a", "b")
    order = [0, 1] if np.mean(result.labels == Z) > 0.5 else [1, 0]
    assert np.mean(np.take(order, result.labels) == Z) > 0.9
    draws = draws_of(result)
    truth = {"shift": SHIFT, "level": np.array([0, 3])[order], "mu": OVERLAPPING.mu[order]}
    for name, value in truth.items():
        assert draws[name].std(0).max() < 0.4
        assert np.max(abs(draws[name].mean(0) - value) / draws[name].std(0)) < 4
    np.testing.assert_allclose(draws["contrast"], draws["level"][:, 1] - draws["level"][:, 0])
    assert "second_count" not in draws  # It needs z, which was not kept.
    assert result.idata.posterior["level"].dims[2:] == ("component",)
    assert result.idata.posterior["shift"].dims[2:] == ("shift_dim_0",)
    assert draws["mu"].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.integration
def test_the_rule_and_the_summary_cover_the_users_sites(result):
    summary = result.summary()
    assert {"shift[1]", "spread", "level[0]", "slope[1]"} < set(summary.index)
    assert result.diagnostics.min_ess == pytest.approx(summary["ess"].min(), rel=0.02)
    assert result.diagnostics.max_r_hat == pytest.approx(summary["r_hat"].max(), rel=1e-4)


@pytest.mark.integration
def test_probabilities_and_likelihoods_are_those_of_the_users_model(result):
    draws = draws_of(result)
    terms = log_joint(draws)
    # The result averages 128 draws, in which a probability has a deviation of at most 0.25.
    expected = special.softmax(terms, -1).mean(0)
    np.testing.assert_allclose(result.probabilities, expected, atol=3 * 0.25 / 128**0.5)
    by_row = special.logsumexp(terms, -1)
    total = result.idata.sample_stats["total_log_likelihood"].to_numpy()
    np.testing.assert_allclose(total.ravel(), by_row.sum(1), 1e-7)
    found = result.to_arviz(log_likelihood=True, thin=50).log_likelihood["x"]
    np.testing.assert_allclose(found, by_row.reshape(*total.shape, N)[:, ::50], 1e-6)

    at_mean = log_joint({name: value.mean(0, keepdims=True) for name, value in draws.items()})
    assert result.log_likelihood == pytest.approx(special.logsumexp(at_mean, -1).sum())
    assert result.n_parameters == 2 * (2 + 2 + 3) + 2 + 2 + 2
    assert result.bic == pytest.approx(2 * result.log_likelihood - 20 * np.log(N))
    weights = special.softmax(COVARIATE[:, None] * draws["slope"][:, None], -1)
    np.testing.assert_allclose(draws["pi"], weights.mean(1))


@pytest.mark.integration
def test_a_saved_fit_keeps_the_users_sites_and_refuses_the_same(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    for copy in (loaded, pickle.loads(pickle.dumps(result))):
        assert copy.idata.posterior.equals(result.idata.posterior)
        assert repr(copy) == repr(result)
        np.testing.assert_array_equal(copy.probabilities, result.probabilities)
        with pytest.raises(msal.InputError, match="once it has been saved"):
            copy.to_arviz(log_likelihood=True)
    meaningless = [
        lambda fit: fit.predict(FRAME),
        lambda fit: fit.score_samples(FRAME),
        lambda fit: fit.impute(FRAME),
        lambda fit: fit.sample(3),
        lambda fit: fit.cdf(0, "a"),
        lambda fit: fit.quantile(0.5, "a", component=0),
        lambda fit: fit.merge().predict(FRAME),
        msal.plots.projection,
    ]
    for fit in (result, loaded):
        for call in meaningless:
            with pytest.raises(msal.InputError, match="its model has an offset"):
                call(fit)
        assert not fit.plot().axes[0].collections
        assert "shift" in [ax.get_title() for ax in msal.plots.intervals(fit).axes]
    with pytest.raises(msal.InputError, match="fit_model again"):
        loaded.extend(5)


def reference_category():
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
    logits = COVARIATE[:, None] * jnp.append(0, slopes)
    sal_mixture(X, Prior.from_data(X[:20], 3), weights=jax.nn.softmax(logits))


def square_table_of_slopes():
    slopes = numpyro.sample("slopes", dist.Normal().expand([2, 2]))
    sal_mixture(X, PRIOR, weights=jax.nn.softmax(X @ slopes))


@pytest.mark.parametrize(
    ("model", "axes"), [(reference_category, None), (square_table_of_slopes, {"slopes": 1})]
)
def test_sites_are_relabelled_only_as_the_density_allows(model, axes):
    with jax_settings():
        read = UserModel(model)
        assert read.find_symmetry() == axes
    assert (read.has_offset, read.has_row_weights, read.has_outcome) == (False, True, False)


def with_site(name, distribution):
    numpyro.sample(name, distribution)
    sal_mixture(X, PRIOR)


def seeded(seed=3):
    raise RuntimeError(f"The model got {seed}.")


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((X, 2), {}, "To fit a table, use fit"),
        ((sal_mixture, X), {}, "missing a required argument: 'prior'"),
        ((sal_mixture, X, 2), {}, "prior must be a Prior"),
        ((sal_mixture, X, PRIOR), {"chains": 2}, "'chains'.*num_chains"),
        ((sal_mixture, X, PRIOR), {"num_chains": 0}, "num_chains"),
        ((sal_mixture, X[:, :1], PRIOR), {}, "prior is for 2 columns"),
        ((sal_mixture, X, PRIOR), {"labels": Z + 1}, "label outside -1 to 1"),
        ((sal_mixture, X, PRIOR), {"offset": np.where(BATCH, np.nan, 0)}, "row 1 .*NaN"),
        ((seeded,), {"seed": 1}, "keeps the keyword seed="),
    ],
)
def test_a_mistaken_call_is_refused(arguments, keywords, message):
    with pytest.raises(msal.InputError, match=message):
        msal.fit_model(*arguments, **keywords)


@pytest.mark.parametrize("arguments", [(partial(seeded, seed=7),), (seeded, 7)])
def test_a_model_can_have_its_own_seed(arguments):
    with pytest.raises(RuntimeError, match="got 7"):
        msal.fit_model(*arguments, seed=1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: None, "calls sal_mixture once"),
        (partial(sal_mixture, None, PRIOR, num_rows=5), "with its data"),
        (partial(with_site, "coin", dist.Bernoulli(0.5)), "'coin' is discrete"),
        (partial(with_site, "draw", dist.Normal()), "named 'draw'"),
        (lambda: sal_mixture(X, PRIOR, offset=numpyro.param("shift", 0.0)), "numpyro.param"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(model, message):
    with pytest.raises(msal.ModelStructureError, match=message):
        msal.fit_model(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.PriorWarning")
@pytest.mark.parametrize(
    "variant",
    [{}, {"family": "skew_t", "covariance": "diag"}, {"contaminated": True, "covariance": "tied"}],
    ids=["sal", "skew_t", "contaminated"],
)
def test_the_plain_model_agrees_with_fit(variant):
    """The table has rounded, censored and missing cells, and labels for the lighter class only."""
    x, z = simulate(Parameters(**as_dict(TRUTH[1]) | {"pi": np.array([0.3, 0.7])}), 300, 0)
    x = np.minimum(x.round(1), [8, np.inf])
    x[::17, 1] = np.nan
    labels = np.where((np.arange(300) < 30) & (z == 0), 0, -1)
    prior = LearnedPrior.from_data(x, 2)
    common = {"labels": labels, "rounding": 0.1, "num_samples": 5000, **variant}
    ours = msal.fit_model(sal_mixture, x, prior, limits=(None, np.array([8, np.nan])), **common)
    theirs = msal.fit(x, prior=prior, limits={0: (None, 8)}, **common)
    assert largest_score(ours.idata, theirs.idata, list(theirs.idata.posterior)) < LIMIT
    np.testing.assert_allclose(ours.probabilities, theirs.probabilities, atol=0.07)
    np.testing.assert_allclose(ours.predict_proba(x + 1), theirs.predict_proba(x + 1), atol=0.07)
    assert ours.bic == pytest.approx(theirs.bic, abs=1)
    assert ours.diagnostics.censored_cells == theirs.diagnostics.censored_cells > 0


@pytest.mark.slow
def test_a_model_that_tells_its_components_apart_keeps_its_numbers():
    """Only one of the six ways to number the clusters suits the fixed weights."""
    z = np.repeat(np.arange(3), [60, 30, 150])
    x = np.random.default_rng(0).laplace(size=(240, 2)) + np.array([[0, 15], [15, 0], [0, 0]])[z]
    mask = np.arange(240) != 5
    weights = np.array([0.25, 0.125, 0.625])
    result = msal.fit_model(
        sal_mixture, x, Prior.from_data(x, 3), weights=weights, mask=mask, keep_latent=True
    )
    assert result.converged
    assert result.settings["relabel"] == "none"
    np.testing.assert_array_equal(result.labels[mask], z[mask])
    np.testing.assert_allclose(result.probabilities[5], weights)
    np.testing.assert_array_equal(result.predict(x[:3]), 0)
    assert np.mean(result.idata.posterior["z"].to_numpy() == z) > 0.98


@pytest.mark.slow
def test_a_site_that_does_not_mix_fails_the_rule():
    def model():
        modes = dist.Normal(np.array([-50.0, 50.0]), 1)
        numpyro.sample("stuck", dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), modes))
        sal_mixture(simulate(TRUTH[1], N, 0)[0], PRIOR)

    def splitting(self, chains, length, schedule):
        if not schedule.adapting:
            chains[0] = chains[0].with_sites({"stuck": -chains[1].blocks[1].z["stuck"]})
        return advance(self, chains, length, schedule)

    advance = Driver.advance
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        patch.setattr(Driver, "advance", splitting)
        result = msal.fit_model(model, num_samples=500)
    assert not result.converged
    (message,) = [str(one.message) for one in heard if one.category is msal.ConvergenceWarning]
    assert "stuck" in message


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
def test_it_has_the_groups_checkpoints_and_extension_of_fit(tmp_path, monkeypatch):
    def grouped(x):
        shift = numpyro.sample("shift", dist.Normal(0, 1).expand([2]).to_event(1))
        # The gradient gives no sign of this wall, so a path that meets it diverges.
        free = numpyro.sample("free", dist.Normal(0, 1))
        numpyro.factor("wall", -1e4 * (free > 0))
        sal_mixture(x, PRIOR, offset=BATCH * shift, groups=(np.arange(N) < 80) * Z)

    options = {"num_chains": 2, "num_warmup": 20, "num_samples": 50, "checkpoint": tmp_path / "c"}
    with warnings.catch_warnings(action="ignore"):
        first = msal.fit_model(grouped, X, **options)
        longer = first.extend(10)
    assert_goes_on(longer, first, 10)
    assert first.idata.posterior["group_pi"][:, :, 1].max("component").mean() > 0.8
    diverging = first.idata.sample_stats["diverging"]
    (problem,) = [one for one in first.diagnostics.problems if one.code == "divergences"]
    assert problem.fields["fraction"] == diverging.mean()

    monkeypatch.setattr(Driver, "_segments", lambda *_: pytest.fail("sampled again"))
    with warnings.catch_warnings(action="ignore"):
        assert msal.fit_model(grouped, X, **options).idata.posterior.equals(first.idata.posterior)
    with pytest.raises(msal.InputError, match="other model"):
        msal.fit_model(grouped, X + 1, **options)
