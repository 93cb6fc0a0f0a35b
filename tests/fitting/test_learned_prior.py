"""Tables that a fixed prior gets wrong."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, simulate, study_data
from msal_numpyro.model.parameters import Parameters
from msal_numpyro.model.variants.scales import FULL
from msal_numpyro.posterior.evidence import ModeEstimate, log_occam_factor
from tests.conftest import BRIEF, OTHER_UNITS, brief_fit, fit_and_listen

slow = pytest.mark.slow


def peaks(sizes, apexes, deviations, seed):
    """Symmetric SAL clusters, with a row of apexes and of deviations for each."""
    rng, z = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    apexes, deviations = (np.array(value, float)[z] for value in (apexes, deviations))
    noise = np.sqrt(rng.exponential(size=(len(z), 1))) * rng.normal(size=apexes.shape)
    return apexes + deviations * noise, z


@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
@pytest.mark.parametrize(
    ("narrow", "count"),
    [
        pytest.param([1e-3, 1e-3], 4, marks=pytest.mark.integration),
        *(pytest.param([1 / r], 30, marks=slow) for r in (1, 10, 30, 1000)),
        *(pytest.param(narrow, 30, marks=slow) for narrow in ([1e-3] * 3, [1e-3, 1, 1])),
    ],
    ids=str,
)
def test_a_narrow_clusters_sigma_is_covered(narrow, count, figures):
    p, covered = len(narrow), []
    for seed in range(count):
        x, _ = peaks([120, 180], [[0] * p, [20] * p], [narrow, [1] * p], seed)
        sigma = msal.fit(x, 2, num_samples=250).partition.fit.draws.params.sigma[:, :, 1, 0, 0]
        lower, upper = np.quantile(sigma, [0.025, 0.975])
        covered.append(lower < narrow[0] ** 2 < upper)
    deviations = ", ".join(f"{sd:.2g}" for sd in narrow)
    figures(p=p, narrowest=min(narrow), deviations=deviations, count=count, covered=sum(covered))
    assert stats.binomtest(sum(covered), count, 0.95, "less").pvalue > 0.01


@pytest.mark.parametrize("p", [2, 1])
def test_two_narrow_peaks_beside_a_broad_one(p):
    x, z = peaks([150] * 3, np.outer([0, 0.4, 50], [1] * p), np.outer([0.02, 0.02, 5], [1] * p), 0)
    result = brief_fit(x, 3)
    assert adjusted_rand_score(z, result.labels) > 0.99
    # This is the Laplace distribution's maximum-likelihood variance of each narrow peak's rows.
    own = [2 * np.mean(np.abs(x[z == g, 0] - np.median(x[z == g, 0]))) ** 2 for g in (0, 1)]
    np.testing.assert_allclose(np.sort(result.params.sigma[:, 0, 0])[:2], np.sort(own), 0.25)


@pytest.mark.parametrize(("length", "degrees"), [(100, 45), (1000, 0), (1000, 45)])
def test_long_parallel_clusters_are_found_at_any_angle(length, degrees):
    x, z = peaks([200, 200], [[0, 0], [0, 12]], [[length, 1]] * 2, 0)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    result = brief_fit(x @ [[cos, sin], [-sin, cos]], 2)
    assert adjusted_rand_score(z, result.labels) > 0.97
    np.testing.assert_allclose(np.linalg.eigvalsh(result.params.sigma)[:, 0], 1, 0.35)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=pytest.mark.integration),
        *(pytest.param(seed, marks=slow) for seed in range(1, 5)),
    ],
)
def test_percentages_that_sum_to_100(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.dirichlet(weights, 150) for weights in ([20, 6, 4], [6, 14, 10])])
    result, _ = fit_and_listen(np.round(100 * x, 1), 2, num_samples=200)
    assert adjusted_rand_score(np.arange(300) // 150, result.labels) > 0.9


def scores_with_equal_pairs(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(600, 100, (400, 1)) + rng.laplace(0, 50, (400, 2))
    x[:120, 1] = x[:120, 0]
    return np.where(rng.random(x.shape) < 0.04, x.round(), x.round(-1))


def test_a_component_on_a_line_of_equal_scores_has_not_converged():
    result, heard = fit_and_listen(scores_with_equal_pairs(0), 2, **BRIEF)
    assert result.diagnostics.cause == "collapsed component" and "on to a line" in heard
    assert result.diagnostics.rounding == pytest.approx((10, 10))


@pytest.mark.parametrize("fraction", [0.35, 0.75])
def test_a_column_that_was_converted_from_another_collapses_a_component_too(fraction):
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(400, 2))
    x[:, 1] = np.where(rng.random(400) < fraction, 2.2046 * x[:, 0], x[:, 1])
    assert fit_and_listen(x.round(3), 2, **BRIEF)[0].diagnostics.cause == "collapsed component"


@pytest.mark.integration
def test_a_collapsed_component_is_not_chosen():
    assert fit_and_listen(scores_with_equal_pairs(1), None)[0].n_components == 1


def test_the_copies_in_one_column_are_not_blurred():
    x = np.random.default_rng(0).laplace(size=100)
    result, heard = fit_and_listen(np.r_[x, x[:20]], 1, **BRIEF)
    assert "20 rows repeat" in heard and "blurred" not in heard
    assert result.partition.fit.table.rows.resolution is None


def test_counts_are_not_taken_for_copies():
    rng = np.random.default_rng(0)
    x = rng.poisson(np.repeat([[0.4, 0.3], [9, 14]], 200, 0))
    x[:80] = 0
    heard = fit_and_listen(x, 2, **BRIEF)[1]
    assert "natural in counts" in heard
    assert "remove" not in heard


@pytest.mark.integration
def test_a_given_prior_that_swamps_a_component_is_named_and_the_learned_one_is_harmless():
    x, _ = peaks([120, 180], [[0, 0], [20, 20]], [[0.03] * 2, [1] * 2], 0)
    with pytest.warns(msal.PriorWarning, match=r"for component 1 \(\d+%\)\. Leave prior out"):
        swamped = brief_fit(x, 2, prior=msal.Prior.from_data(x, 2))
    learned = brief_fit(x, 2, num_samples=200)
    assert swamped.params.sigma[1, 0, 0] > 2 * learned.params.sigma[1, 0, 0]
    assert "pooling" not in swamped.idata.posterior
    assert type(learned.prior) is msal.Prior
    again = brief_fit(x, prior=learned.prior, num_samples=200)
    assert (
        np.abs(again.params.sigma - learned.params.sigma)
        < learned.partition.fit.draws.params.sigma.std((0, 1))
    ).all()


def test_the_hierarchy_is_in_arviz_in_the_datas_units(fitted, in_other_units):
    ours, scaled = fitted.idata.posterior, in_other_units.idata.posterior
    assert ours["log_volume"].dims == ("chain", "draw", "component")
    assert 1 <= ours["pooling"].min() < ours["pooling"].max() <= 3
    ratio = scaled["shared_scale"].median(("chain", "draw")) / ours["shared_scale"].median(
        ("chain", "draw")
    )
    np.testing.assert_allclose(np.diag(ratio), np.square(OTHER_UNITS), 0.3)


def test_a_modes_mass_follows_the_normal_evidence():
    """With alpha held at 0 by its prior, that evidence has a closed form."""
    p, truth = 3, Parameters(np.ones(1), np.zeros((1, 3)), np.zeros((1, 3)), np.eye(3)[None])
    gaps = []
    for rows, freedom, spread in ((20, 5, 1), (200, 5, 1), (200, 30, 40), (60, 8, 0.1)):
        x, scale = simulate(truth, rows, 0)[0], spread * np.eye(p)
        prior = msal.Prior(
            np.ones(1), freedom, scale, x.mean(0), np.zeros(p), np.diag([0.01, 1e12])
        )
        after = scale + rows * np.cov(x.T, ddof=0)
        evidence = special.multigammaln((freedom + rows) / 2, p) - special.multigammaln(
            freedom / 2, p
        )
        evidence += (
            freedom * np.linalg.slogdet(scale)[1] - (freedom + rows) * np.linalg.slogdet(after)[1]
        ) / 2
        evidence -= rows * p / 2 * np.log(np.pi) + p / 2 * np.log(
            1 + 2 * rows / 0.01
        )  # SAL tells mu twice as well
        sigma = after / (freedom + rows - p - 1)
        params = Parameters(np.ones(1), x.mean(0)[None], np.zeros((1, p)), sigma[None])
        mass = stats.multivariate_normal.logpdf(x, x.mean(0), sigma).sum()
        gaps.append(
            mass + log_occam_factor(ModeEstimate(params, None, prior, FULL, rows)) - evidence
        )
    np.testing.assert_allclose(gaps, 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("study", [3, 4])
def test_every_parameter_is_covered_beside_a_large_skewness(study):
    """The paper's tables have the first 100 data sets, so these are others."""
    truth = TRUTH[study]
    found = []
    for replicate in range(300, 400):
        x = study_data(study, replicate)[0]
        found.append(covered(truth, fit_and_listen(x, len(truth.pi), num_samples=200)[0]))
    assert np.mean(found, 0).min() >= 0.87
