"""`annotate` gives the fitted cells their labels, predicts others, and says what it assumed."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from tests.conftest import brief_fit

IS_HIGH = np.arange(80) >= 40


def cells(seed=0, is_high=IS_HIGH):
    values = np.random.default_rng(seed).normal(10 + 20 * is_high[:, None], size=(80, 2))
    adata = anndata.AnnData(values.astype(np.float32))
    adata.var_names = ["CD3", "CD4"]
    adata.obs["sample"] = list("ab") * 40
    return adata


def written(adata):
    return adata.obs["msal"].astype(int).to_numpy()


@pytest.fixture(scope="module")
def result():
    return brief_fit(cells(), 2)


@pytest.mark.parametrize("change", [np.log1p, lambda x: np.clip((x - x.mean(0)) / x.std(0), -9, 1)])
@pytest.mark.parametrize("order", [np.arange(80), np.arange(70, 10, -1)])
def test_cells_that_were_scaled_since_keep_their_labels(result, change, order):
    adata = cells()
    adata.X = change(adata.X)
    adata = adata[order].copy()
    with pytest.warns(msal.DataWarning, match="scaled or transformed"):
        result.annotate(adata)
    np.testing.assert_array_equal(written(adata), result.labels[order])


def test_other_cells_of_the_same_number_are_not_labelled_by_position(result):
    other = cells(1, ~IS_HIGH)
    with pytest.warns(msal.DataWarning, match="as new rows"):
        result.annotate(other)
    np.testing.assert_array_equal(written(other), result.labels[::-1])
    other.var_names = ["CD3", "CD8"]
    with warnings.catch_warnings(action="ignore"), pytest.raises(msal.InputError, match="CD4"):
        result.annotate(other)


def test_a_fit_of_an_array_is_matched_by_its_values():
    adata = cells()
    adata.obsm["X_pca"] = np.c_[-adata.X, np.zeros(80)]
    of_embedding = brief_fit(adata.obsm["X_pca"][:, :2], 2)
    of_embedding.annotate(adata)
    np.testing.assert_array_equal(written(adata), of_embedding.labels)
    of_x = brief_fit(adata.X, 2)
    other = cells(1, ~IS_HIGH)
    of_x.annotate(other)
    np.testing.assert_array_equal(written(other), of_x.labels[::-1])
    with pytest.warns(msal.DataWarning, match="in their order"):
        of_x.annotate(other[:, :1].copy())


def test_the_groups_are_found_in_obs():
    adata = cells()
    table = adata.to_df().astype(float).round(6).reset_index(drop=True)
    fitted = brief_fit(table, 2, groups=adata.obs["sample"].to_numpy())
    fitted.annotate(adata)
    np.testing.assert_array_equal(adata.obsm["msal_probabilities"], fitted.probabilities)
    other = cells(1)[:50].copy()
    other.obs_names = "new " + other.obs_names
    with pytest.warns(msal.DataWarning, match=r"obs\['sample'\]"):
        fitted.annotate(other)
    expected = fitted.predict_proba(other, groups="sample")
    np.testing.assert_array_equal(other.obsm["msal_probabilities"], expected)


def test_only_its_own_keys_are_replaced(result, tmp_path):
    adata = cells()
    with pytest.raises(msal.InputError, match=r"obs\['sample'\]"):
        result.annotate(adata, "sample")
    adata.uns["notes"] = "mine"
    with pytest.raises(msal.InputError, match=r"uns\['notes'\]"):
        result.annotate(adata, "notes")
    result.annotate(adata)
    adata.obs_names = pd.Index(adata.obs_names, object)
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = anndata.read_h5ad(tmp_path / "cells.h5ad")
    result.annotate(adata)
    adata.obs["msal"] = adata.obs["msal"].cat.rename_categories(["T", "B"])
    with pytest.raises(msal.InputError, match="changed since"):
        result.annotate(adata)
