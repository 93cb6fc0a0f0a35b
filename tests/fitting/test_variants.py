import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from benchmarks.studies import TRUTH, matched_order, simulate
from msal_numpyro.model.variant import variant_named
from tests.conftest import brief_fit
from tests.io.test_storage import assert_same
from tests.results.test_extension import assert_goes_on


def test_known_classes_keep_their_names_and_identities(study):
    x, z = study
    names = np.array(["upper", "lower"], object)
    labels = np.where(np.arange(500) < 20, names[z], None)
    labels[20] = names[1 - z[20]]  # a known label holds even against the data
    result = brief_fit(x, 2, labels=pd.Series(labels))
    assert (
        result.classes.tolist() == list(result.idata.posterior["component"]) == ["lower", "upper"]
    )
    assert (result.labels[:21] == labels[:21]).all()
    assert np.mean(result.predict(x) == names[z]) > 0.99
    numbered = brief_fit(x, labels=7 - 4 * z)  # with every row labelled, there is nothing to choose
    assert numbered.classes.tolist() == [3, 7]
    np.testing.assert_allclose(numbered.params.mu, TRUTH[1].mu[::-1], atol=0.3)
    partial = brief_fit(x, 2, labels=np.where((z == 0) & (np.arange(500) < 20), 5, -1))
    assert np.mean(partial.labels == 5 * (z == 0)) > 0.99
    with pytest.warns(msal.DataWarning, match="was aligned by it"):
        turned = brief_fit(pd.DataFrame(x), 2, labels=pd.Series(labels)[::-1])
    np.testing.assert_array_equal(turned.labels, result.labels)


@pytest.mark.parametrize(
    ("kind", "scales"), [("full", 18), ("tied", 6), ("diag", 9), ("spherical", 3)]
)
def test_parameter_counts(kind, scales):
    plain, wide = (
        {"covariance": kind} | more for more in ({}, {"contaminated": True, "family": "gal"})
    )
    assert (
        variant_named(plain).count_free(3, 3)
        == variant_named(wide).count_free(3, 3) - 9
        == 2 + 18 + scales
    )


@pytest.mark.integration
def test_selection_finds_spheres_whatever_the_columns_spread():
    truth = type(TRUTH[1])(
        TRUTH[1].pi, TRUTH[1].mu * 5, TRUTH[1].alpha / 2, np.eye(2) * [[[1]], [[4]]]
    )
    choice = msal.select(simulate(truth, 500, 0)[0], 2, covariance=["full", "spherical"])
    assert list(choice.fits) == [(2, "full"), (2, "spherical")]
    assert choice.best.covariance == "spherical"
    sigma = choice.best.params.sigma[matched_order(truth, choice.best.params)]
    np.testing.assert_allclose(sigma, truth.sigma, 0.25)


@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
@pytest.mark.integration
def test_all_variants_together(study, tmp_path):
    truth, z = np.round(study[0] * 2) / 2, study[1]
    x = truth.copy()
    x[10:60:2, 0], x[5], x[70] = np.nan, np.nan, [-40, 30]
    labels = np.where(np.arange(500) < 5, z, -1)
    variants = {"covariance": "tied", "contaminated": True, "labels": labels, "keep_latent": True}
    result = brief_fit(x, 2, num_samples=100, **variants)
    assert result.diagnostics.rounding == pytest.approx((0.5, 0.5))
    assert "27 missing cells" in repr(result)
    assert np.mean(result.labels == z) > 0.98
    np.testing.assert_allclose(result.probabilities[5], result.params.pi, atol=0.01)
    np.testing.assert_array_equal(*result.params.sigma)
    assert result.outlier_probabilities[70] > 0.99 > 0.2 > np.median(result.outlier_probabilities)
    assert result.idata.posterior["outlier"][..., 70].mean() > 0.99
    errors = (result.imputed - truth)[10:60:2, 0]
    assert errors.std() < truth[10:60:2, 0].std()
    assert (np.abs(errors) < 4 * result.imputed_sd[10:60:2, 0]).all()
    np.testing.assert_array_equal(result.imputed[100:], x[100:])
    result.save(tmp_path / "fit.nc")
    assert_same(msal.load(tmp_path / "fit.nc"), result, x)
    assert msal.plots.intervals(result).axes
    assert_goes_on(msal.load(tmp_path / "fit.nc").extend(5), result, 5)


def test_given_resolutions():
    table = msal.datasets.load_faithful()
    result = brief_fit(table, 2, rounding={"eruptions": 1 / 60})
    assert result.diagnostics.rounding == pytest.approx((1 / 60, 1))
