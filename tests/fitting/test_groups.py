"""Groups of rows with shared components, and AnnData."""

import warnings

import anndata
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import sparse

import msal_numpyro as msal
from tests.conftest import BRIEF

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")

CENTRES = np.array([[0, 0], [8, 0], [0, 3]])


def samples(weights, rows, rng):
    """Return a frame with the column `sample`, and the true components."""
    z = np.concatenate([rng.choice(len(one), rows, p=one) for one in weights])
    frame = pd.DataFrame(CENTRES[z] + rng.normal(size=(len(z), 2)), columns=["a", "b"])
    return frame.assign(sample=np.repeat([f"s{s}" for s in range(len(weights))], rows)), z


@pytest.fixture(scope="module")
def grouped():
    rng = np.random.default_rng(0)
    weights = np.r_[rng.dirichlet([130, 50, 20], 3), rng.dirichlet([50, 60, 90], 3)]
    frame, _ = samples(weights, 250, rng)
    with warnings.catch_warnings(action="ignore", category=msal.ConvergenceWarning):
        clusters = msal.cluster(frame, 3, groups="sample")
    # The clusters are put in the order of `CENTRES`.
    order = clusters.predict(CENTRES)
    return frame, weights, order, clusters


def test_abundances_cover_each_groups_weights(grouped):
    _, weights, order, clusters = grouped
    table = clusters.abundance(0.99)
    assert table.index.names == ["group", "cluster"] and table.index[0] == ("s0", 0)
    estimate, lower, upper = table.to_numpy().T.reshape(3, 6, 3)[..., order]
    np.testing.assert_allclose(estimate.sum(1), 1)
    assert np.mean((lower < weights) & (weights < upper)) > 0.9
    # Two of the clusters overlap, which should cost under half the width for known labels.
    with_known_labels = 2 * 2.576 * np.sqrt(weights * (1 - weights) / 250)
    assert np.mean(upper - lower) < 1.5 * with_known_labels.mean()
    assert clusters.result.idata.posterior["group_pi"].dims[2:] == ("group", "component")
    assert "group_concentration" not in clusters.result.idata.posterior
    of_run = clusters.result.idata.posterior["group_pi"].mean(("chain", "draw")).to_numpy()
    np.testing.assert_allclose(of_run[:, clusters.result.predict(CENTRES)], weights, atol=0.1)


def test_the_comparison_is_the_second_level_over_the_first(grouped):
    _, _, order, clusters = grouped
    conditions = pd.Series(["control"] * 3 + ["treated"] * 3, [f"s{s}" for s in range(6)])
    changes = clusters.compare(conditions).loc[order]
    assert changes["upper"].iloc[0] < 0 < changes["lower"].iloc[2]
    assert changes["lower"].iloc[2] < np.log2(90 / 20) < changes["upper"].iloc[2]
    assert "log2 fold change, treated against control" in str(changes)
    assert clusters.compare(conditions[1:]).attrs["groups"] == [["s1", "s2"], ["s3", "s4", "s5"]]
    with pytest.raises(msal.InputError, match="only one sample"):
        clusters.compare(conditions[:4])
    with pytest.raises(msal.InputError, match="set_index"):
        clusters.compare(conditions.reset_index())


def test_predict_takes_a_known_group_or_a_new_one(grouped, fitted):
    frame, _, order, clusters = grouped
    np.testing.assert_allclose(clusters.predict_proba(frame), clusters.probabilities)
    between = pd.DataFrame({"a": [0.0], "b": [1.5]})
    by_group = [clusters.predict_proba(between, groups=s)[0, order[2]] for s in ("s0", None, "s5")]
    assert by_group[0] + 0.1 < by_group[1] < by_group[2] - 0.1
    new = samples([[0.03, 0.07, 0.9]], 2000, np.random.default_rng(1))[0][["a", "b"]]
    shares = [clusters.predict_proba(new, groups=s)[:, order[2]].mean() for s in (None, "new")]
    assert abs(shares[1] - 0.9) < 0.04 < abs(shares[0] - 0.9)
    with pytest.raises(msal.InputError, match="names no column"):
        clusters.predict(between, groups="sample")
    for call in (fitted.abundance, lambda: fitted.predict(between, groups="s0")):
        with pytest.raises(msal.InputError, match="groups="):
            call()


def test_a_population_that_is_a_little_shifted_in_some_groups_is_one_cluster():
    group = np.arange(4200) % 6
    is_far = np.arange(4200) >= 3600
    x = np.random.default_rng(0).normal(size=(4200, 2)) + 12 * is_far[:, None]
    x[:, 0] += 2.5 * (~is_far & (group < 3))
    with warnings.catch_warnings(action="ignore", category=msal.ConvergenceWarning):
        clusters = msal.cluster(x, groups=group, n_components=3)
    np.testing.assert_array_equal(clusters.labels, is_far)


def test_the_likelihood_has_the_groups_weights(grouped):
    result = msal.fit(grouped[0], 3, groups="sample", num_samples=200)
    idata = result.to_arviz(log_likelihood=True, posterior_predictive=True, thin=50)
    np.testing.assert_allclose(
        idata.log_likelihood["x"].sum("row"), idata.sample_stats["total_log_likelihood"]
    )
    is_high = idata.posterior_predictive["x"].to_numpy()[..., 1] > 1.5
    assert is_high[..., :750].mean() + 0.2 < is_high[..., 750:].mean()


def test_groups_survive_saving_extending_and_a_checkpoint(grouped, tmp_path):
    frame, _, _, clusters = grouped
    clusters.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.abundance(), clusters.abundance())
    np.testing.assert_allclose(loaded.extend(4).abundance(), clusters.abundance(), atol=0.02)
    options = {"runs": 4, "groups": "sample", "checkpoint": tmp_path / "state"}
    first, resumed = (msal.cluster(frame, 3, **options) for _ in range(2))
    pd.testing.assert_frame_equal(first.abundance(), resumed.abundance())


def test_a_cluster_of_one_group_is_reported():
    frame, _ = samples([[1, 0], [1, 0], [0.5, 0.5]], 100, np.random.default_rng(0))
    with pytest.warns(msal.DataWarning, match="Component 1 lies almost wholly .* 's2'"):
        msal.fit(frame, 2, groups="sample", family="gal", **BRIEF)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "one entry for each"),
        ({"groups": [None] + [1] * 499}, "missing in row 0"),
        ({"groups": np.arange(500) % 2, "method": "em"}, "does not support groups"),
        ({"groups": np.arange(500)}, "500 different values"),
        ({"layer": "counts"}, "for an AnnData"),
        ({"variables": ["z"]}, "'z'"),
    ],
)
def test_bad_arguments_are_refused(frame, options, message):
    with pytest.raises(msal.InputError, match=message):
        msal.fit(frame, 2, **options)


@pytest.mark.parametrize("storage", [np.array, sparse.csr_matrix, sparse.csc_array, "on disk"])
def test_an_anndata_is_fitted_and_annotated(grouped, storage, tmp_path):
    frame = grouped[0].iloc[::5].set_axis([f"cell {i}" for i in range(300)])
    values = np.c_[frame["b"], np.ones(300), frame["a"]]
    adata = anndata.AnnData(np.zeros((300, 3)), frame[["sample"]].astype("category"))
    adata.var_names = ["b", "unused", "a"]
    layer = None if storage == "on disk" else "scaled"
    if layer:
        adata.layers[layer] = storage(values)
    else:
        adata.X = sparse.csr_matrix(values)
        adata.write_h5ad(tmp_path / "in.h5ad")
        adata = anndata.read_h5ad(tmp_path / "in.h5ad", backed="r")
    options = {"groups": "sample", "n_clusters": 2, "runs": 4}
    clusters = msal.cluster(adata, layer=layer, variables=["a", "b"], **options)
    np.testing.assert_array_equal(
        clusters.probabilities, msal.cluster(frame, **options).probabilities
    )

    clusters.annotate(adata, key="kind")
    assert adata.obs["kind"].cat.categories.tolist() == ["0", "1"]
    np.testing.assert_array_equal(adata.obs["kind"].astype(int), clusters.labels)
    np.testing.assert_array_equal(adata.obsm["kind_probabilities"], clusters.probabilities)
    # Other rows under the same names are predicted, and not given the fitted rows' labels.
    other = adata.to_memory()[::-1].copy()
    other.obs_names = adata.obs_names
    with pytest.warns(msal.DataWarning, match="as new rows"):
        clusters.annotate(other)
    np.testing.assert_array_equal(other.obs["msal"].astype(int), clusters.labels[::-1])
    other.write_h5ad(tmp_path / "out.h5ad")


@pytest.mark.integration
def test_the_kernel_samples_a_model_with_groups(x64):
    frame, z = samples([[0.8, 0.2], [0.7, 0.3], [0.2, 0.8]], 100, np.random.default_rng(0))
    x = frame[["a", "b"]].to_numpy()
    mcmc = MCMC(
        msal.SALGibbs(msal.sal_mixture), num_warmup=100, num_samples=200, progress_bar=False
    )
    mcmc.run(jax.random.key(0), x, msal.Prior.from_data(x, 2), groups=np.arange(300) // 100)
    idata = msal.to_arviz(mcmc, log_likelihood=True)
    means = idata.posterior["group_pi"].mean(("chain", "draw")).to_numpy()
    np.testing.assert_allclose(
        np.sort(means), np.sort(np.eye(2)[z].reshape(3, 100, 2).mean(1)), atol=0.04
    )
    assert idata.log_likelihood["x"].sum("row").mean() == pytest.approx(
        idata.sample_stats["total_log_likelihood"].mean().item()
    )


def test_predict_aligns_groups_and_knows_a_number_in_text():
    frame = samples([[0.8, 0, 0.2], [0.2, 0, 0.8]], 150, np.random.default_rng(0))[0]
    frame["sample"] = np.repeat([1, 2], 150)
    result = msal.fit(frame, 2, groups=frame["sample"], **BRIEF)
    assert result.feature_names == ("a", "b")
    x = frame[["a", "b"]]
    found = result.predict_proba(x, groups=frame["sample"].astype(str))
    np.testing.assert_allclose(found, result.probabilities)
    with pytest.warns(msal.DataWarning, match="aligned"):
        found = result.predict_proba(x, groups=frame["sample"].sample(frac=1, random_state=0))
    np.testing.assert_allclose(found, result.probabilities)
    with pytest.warns(msal.DataWarning, match="'001' was taken as new, though the fit has 1"):
        result.predict(x, groups="001")
    with pytest.warns(msal.DataWarning) as caught:
        msal.fit(frame[["a", "sample"]].to_numpy(), 1, groups=frame["sample"].to_numpy(), **BRIEF)
    assert any("'x2' has the same values as groups" in str(one.message) for one in caught)
