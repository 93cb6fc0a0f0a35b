import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from msal_numpyro import SALMixture
from tests.conftest import BRIEF, brief_fit

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")


@pytest.mark.integration
@pytest.mark.parametrize(
    "estimator",
    [
        SALMixture(num_chains=2, num_warmup=10, num_samples=10, rounding=None),
        SALMixture(method="em"),
    ],
    ids=["gibbs", "em"],
)
def test_scikit_learns_checks(estimator):
    checks = check_estimator(estimator, on_skip=None, on_fail=None)
    assert len(checks) > 30
    assert {
        c["check_name"]: str(c["exception"])[:300] for c in checks if c["status"] == "failed"
    } == {}


def test_it_matches_fit_and_turns_the_sign_of_bic(frame):
    fitted = brief_fit(frame, 2)
    model = SALMixture(2, random_state=0, **BRIEF)
    np.testing.assert_array_equal(model.fit_predict(frame), fitted.labels)
    np.testing.assert_array_equal(model.means_, fitted.params.mu + fitted.params.alpha)
    assert model.bic(frame) == pytest.approx(-fitted.bic)
    assert model.aic(frame) == pytest.approx(30 - 2 * 500 * model.score(frame))
    np.testing.assert_allclose(model.precisions_ @ model.covariances_, [np.eye(2)] * 2, atol=1e-12)
    assert model.lower_bound_ == pytest.approx(model.score(frame))
    assert [part.shape for part in model.sample(4)] == [(4, 2), (4,)]


@pytest.mark.integration
def test_a_parallel_grid_search_over_a_pipeline(study):
    x, z = study
    pipeline = make_pipeline(StandardScaler(), SALMixture(num_samples=100, random_state=0))
    rows = np.arange(500)
    folds = [(rows[40:], rows[:40]), (rows[:-40], rows[-40:])]
    search = GridSearchCV(pipeline, {"salmixture__n_components": [1, 2]}, cv=folds, n_jobs=2).fit(x)
    assert search.best_params_ == {"salmixture__n_components": 2}
    assert adjusted_rand_score(z, search.predict(x)) > 0.95
