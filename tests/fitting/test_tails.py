from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, matched_order, simulate, with_tails
from tests.conftest import BRIEF, brief_fit
from tests.io.test_storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")

HINT = 'family="gal"'


@pytest.fixture(scope="module")
def blunt():
    return pd.DataFrame(simulate(with_tails(TRUTH[1], 30), 500, 0)[0], columns=["a", "b"])


@pytest.fixture(scope="module")
def gal(blunt):
    return brief_fit(blunt, 2, family="gal", num_samples=100)


def test_the_data_say_how_peaked_the_clusters_are(gal, frame, fitted):
    peaked = brief_fit(frame, 2, family="gal", num_samples=100)
    assert gal.params.tail_shape.min() > 4 > 1.6 > peaked.params.tail_shape.max()
    assert gal.idata.posterior["tail_shape"].dims == ("chain", "draw", "component")
    assert (gal.family, gal.n_parameters, fitted.params.tail_shape) == ("gal", 17, None)
    assert repr(gal).startswith("GAL mixture")
    assert "Nearly normal: [0, 1]" in repr(gal)
    assert "Nearly normal" not in repr(peaked) + repr(fitted)


def test_only_a_sal_fit_of_blunt_clusters_gives_the_hint(gal, blunt, fitted):
    assert repr(brief_fit(blunt, 2)).count(HINT) == 1
    assert HINT not in repr(gal) + repr(fitted)


def test_it_predicts_samples_plots_and_is_saved(gal, blunt, tmp_path, x64):
    params = gal.params
    law = msal.distributions.GeneralizedAsymmetricLaplace(
        params.mu, params.alpha, params.sigma, params.tail_shape
    )
    expected = np.log(np.exp(law.log_prob(blunt.to_numpy()[:, None])) @ params.pi)
    np.testing.assert_allclose(gal.score_samples(blunt), expected, atol=1e-7)
    assert stats.ks_2samp(gal.sample(5000), blunt).pvalue.min() > 0.001
    assert stats.kstest(gal.sample(100)["b"], lambda x: gal.cdf(x, "b")).pvalue > 0.001
    assert gal.plot().axes
    assert len(msal.plots.intervals(gal).axes) == 5
    gal.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), gal, blunt)


def test_the_estimator_has_the_familys_covariance(gal, blunt):
    model = msal.SALMixture(2, family="gal", random_state=0, **BRIEF).fit(blunt)
    np.testing.assert_allclose(model.covariances_[0], blunt[gal.labels == 0].cov(), atol=0.1)


def test_a_list_chooses_the_family(gal, blunt):
    choice = msal.select(blunt, 2, family=["sal", "gal"], criterion="predictive", **BRIEF)
    assert list(choice.fits) == [(2, "sal"), (2, "gal")]
    assert choice.best.family == "gal"


@cache
def twenty_fits(shape):
    truth = with_tails(TRUTH[1], shape)
    return truth, [msal.fit(simulate(truth, 500, seed)[0], 2, family="gal") for seed in range(20)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize("shape", [1, 3, 30])
def test_intervals_hold_their_level(shape, figures):
    truth, fits = twenty_fits(shape)
    hits = pd.concat([covered(truth, fit) for fit in fits])
    share, own = hits.mean(), hits.filter(like="tail_shape").mean()
    figures(shape=shape, converged=sum(fit.converged for fit in fits), coverage=share, of_shape=own)
    assert min(share, own) >= 0.87


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
def test_a_nearly_normal_clusters_mean_and_covariance_are_covered(figures):
    def moments(params):
        skew = params.alpha / np.sqrt(params.tail_shape)[..., None]
        covariance = params.sigma + skew[..., None] * skew[..., None, :]
        return np.concatenate([params.mu + params.alpha, covariance[..., *np.triu_indices(2)]], -1)

    (truth, fits), hits = twenty_fits(30), []
    for fit in fits:
        ends = np.quantile(moments(fit.partition.fit.draws.params), [0.025, 0.975], (0, 1))
        lower, upper = ends[:, matched_order(truth, fit.params)]
        hits.append((lower <= moments(truth)) & (moments(truth) <= upper))
    warned = sum("Nearly normal" in repr(fit) for fit in fits)
    figures(coverage=np.mean(hits), warned=warned)
    assert np.mean(hits) >= 0.87
