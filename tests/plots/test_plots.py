import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from benchmarks.studies import random_truth, simulate, study_data
from msal_numpyro import plots
from tests.conftest import brief_fit

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.PoleWarning")


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_clusters_show_every_row_with_a_marker_for_each_component(fitted):
    ax = plt.subplots()[1]
    assert fitted.plot(["b", "a"], ax=ax) is ax.figure
    first, second, apexes = ax.lines
    assert first.get_marker() != second.get_marker()
    assert [len(line.get_xdata()) for line in (first, second)] == np.bincount(
        fitted.labels
    ).tolist()
    np.testing.assert_array_equal(apexes.get_xydata(), fitted.params.mu[:, ::-1])
    with pytest.raises(msal.InputError, match="'z'"):
        fitted.plot(["a", "z"])


def test_a_pairs_grid_keeps_names_as_text():
    frame = pd.DataFrame(study_data(4, 0)[0], columns=["$ in $_", "a\\b^", "c"])
    assert len(msal.fit(frame, 2, method="em").plot().axes) == 6


def test_uncertainty_sizes_the_rows_by_doubt(fitted):
    shades = plots.uncertainty(fitted).axes[0].collections[0].get_array()
    np.testing.assert_allclose(shades, np.sort(1 - fitted.probabilities.max(1)))


def test_intervals_mark_the_matching_em_estimates(fitted, frame):
    figure = plots.intervals(fitted, em=msal.fit(frame, 2, method="em"))
    assert [ax.get_title() for ax in figure.axes] == ["pi", "mu", "alpha", "sigma"]
    means, marks = (line.get_xdata() for line in figure.axes[1].lines)
    np.testing.assert_allclose(marks, means, atol=0.5)


def test_the_predictive_check_has_a_histogram_and_all_the_quantiles_of_each_column(fitted, frame):
    axes = plots.predictive_check(fitted).axes
    assert [ax.get_xlabel() for ax in axes] == ["a", "simulated a", "b", "simulated b"]
    simulated, data = axes[3].lines[-1].get_data()
    np.testing.assert_array_equal(data, np.sort(frame["b"]))
    assert np.median(np.abs(simulated - data)) < 0.2


def test_the_predictive_check_counts_the_most_extreme_rows_too(fitted):
    for ax in plots.predictive_check(fitted).axes[::2]:
        (data,) = (stairs for stairs in ax.patches if stairs.get_label() == "data")
        assert data.get_data().values.sum() == len(fitted.labels)


def test_a_consensus_is_drawn_by_its_support_and_stability(frame, fitted):
    clusters = msal.cluster(frame, runs=4)
    left, right = plots.criteria(clusters).axes
    assert [bar.get_height() for bar in left.patches] == clusters.support.tolist()
    stability = clusters.summary().xs("stability", level=1)["estimate"]
    np.testing.assert_array_equal(right.lines[0].get_xdata(), stability)
    with pytest.raises(msal.InputError, match="no runs"):
        plots.stability(fitted)


def test_many_columns_are_projected_and_none_is_left_out_in_silence():
    x, _ = simulate(random_truth(2, 26, 0, separation=14), 600, 0)
    x[:, :5] = np.random.default_rng(0).laplace(size=(600, 5)) * [1e6, 1, 1, 1, 1e-6]
    result = msal.fit(x, 2, method="em", counts=np.ones(600, int))
    (ax,) = result.plot().axes
    first, second = (line.get_xdata() for line in ax.lines[:2])
    assert abs(first.mean() - second.mean()) > 4 * max(first.std(), second.std())
    assert "26 columns" in ax.get_title() == plots.uncertainty(result).axes[0].get_title()
    assert "24 of 26" in plots.predictive_check(result).get_supxlabel()


def test_intervals_in_unlike_units_are_all_visible(in_other_units):
    ax = plots.intervals(in_other_units).axes[1]
    widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    assert min(widths) > 0.01 * np.ptp(ax.get_xlim())
    assert "standard deviations" in ax.get_xlabel()


def test_one_column_may_be_chosen_by_a_numpy_integer(frame):
    result = msal.fit(frame, 1, method="em")
    assert result.plot(np.int64(1)).axes[0].get_xlabel() == "b"


def test_contours_lie_within_the_frame_and_the_legend_beside_it(fitted):
    (ax,) = fitted.plot().axes
    ax.figure.canvas.draw()
    points = np.concatenate([line for lines in ax.collections for line in lines.get_segments()])
    assert all(ax.viewLim.contains(*point) for point in points)
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_a_grid_of_pairs_shares_its_axes():
    first, below, second, corner, beside, _ = (
        msal.fit(study_data(4, 0)[0], 2, method="em").plot().axes
    )
    assert first.get_xlim() == below.get_xlim() == corner.get_xlim()
    assert second.get_xlim() == beside.get_xlim() and corner.get_ylim() == beside.get_ylim()


def test_intervals_are_named_in_words(fitted):
    names = [label.get_text() for label in plots.intervals(fitted).axes[3].get_yticklabels()]
    assert names[:3] == ["component 0: a", "component 0: a with b", "component 0: b"]


def test_the_location_of_a_nearly_normal_component_is_not_drawn():
    rng = np.random.default_rng(0)
    peaked = np.sqrt(rng.exponential(size=(400, 1))) * rng.normal(size=(400, 2))
    result = brief_fit(np.r_[rng.normal(size=(500, 2)) + 20, peaked], 2, family="gal")
    np.testing.assert_array_equal(result.plot().axes[0].lines[2].get_xydata(), result.params.mu[1:])
    shades = plots.heat_map(result).axes[0].images[0].get_array()
    assert shades[0].min() > 0.8 and shades[1].max() < 0.25
