"""pandas' labels, on the way in and out."""

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.data.known_labels import component_names
from tests.conftest import brief_fit


def test_imputed_cells_go_back_to_their_own_rows_also_after_loading(frame, tmp_path):
    table = frame.set_axis([2020, ("b", 1)], axis=1).sort_values(2020)[50:]
    table.iloc[::7, 1] = np.nan
    result = brief_fit(table, 2)
    result.save(tmp_path / "fit.nc")
    for fit in (result, msal.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(fit.imputed.where(table.notna()), table)
        pd.testing.assert_frame_equal(fit.imputed_sd > 0, table.isna())


def test_a_series_in_another_order_is_aligned_with_a_warning(frame):
    counts = pd.Series(np.arange(500) < 400, frame.index[::-1]).astype(int)
    with pytest.warns(msal.MSALWarning) as heard:
        result = msal.fit(frame, 2, counts=counts, method="em")
    assert "was aligned by it" in str(heard[0].message)
    np.testing.assert_array_equal(result.partition.fit.table.rows.counts, counts[frame.index])


def test_a_list_of_series_is_matched_by_name(fitted, frame):
    rows = [frame.iloc[0][["b", "a"]], frame.iloc[1], frame.assign(note="text").iloc[2]]
    np.testing.assert_allclose(fitted.predict_proba(rows), fitted.probabilities[:3])
    np.testing.assert_allclose(fitted.score_samples(rows[0]), fitted.score_samples(frame[:1]))


@pytest.mark.parametrize("known", [False, True])
def test_one_known_truth_value_implies_the_other(known):
    assert component_names([known], 2) == [False, True]
